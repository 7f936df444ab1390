"""The rules of docs/architecture.md, checked on the source."""

import ast
import graphlib
from pathlib import Path

import pytest

import tohm

LAYERS = ["exceptions", "inputs", "numerics", "geometry", "runtime", "inference", "results"]
LAYERS += ["scans", "models", "datasets", "", "__main__"]
KINDS = ["breakpoint", "custom", "mixture.source", "mixture.bump", "mixture.nonnested"]
ROOT = Path(tohm.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imports(sources):
    """What each module imports from the package: anywhere in it, for type checking too."""
    graph = {name: set() for name in sources}
    for name, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & set(sources)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    graph[name] |= {inner if inner in sources else node.module} & set(sources)
    return graph


def upward(graph):
    def layer(name):
        return LAYERS.index([*name.split("."), ""][1])

    def kind(name):
        """The folder of one kind of search, if the module is in one."""
        return next((kind for kind in KINDS if name.startswith(f"tohm.models.{kind}.")), None)

    def shared_by_mixtures(name):
        return name.startswith("tohm.models.mixture.") and not kind(name)

    def crosses(name, other):
        """Whether one kind of search, or what the mixtures share, reaches into another kind."""
        if shared_by_mixtures(name):
            return kind(other) is not None
        if kind(name) and shared_by_mixtures(other):
            return not kind(name).startswith("mixture")
        return kind(name) and kind(other) not in (None, kind(name))

    return [
        (name, other)
        for name, others in graph.items()
        for other in others
        if layer(other) > layer(name) or crosses(name, other)
    ]


def private_reads(text):
    """Private attributes read from outside the file's own classes, and private imports."""
    nodes = list(ast.walk(ast.parse(text)))
    reads = [n for n in nodes if isinstance(n, ast.Attribute)]
    own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    own |= {n.attr for n in reads if isinstance(n.ctx, ast.Store)}
    own |= {"_replace", "_getframe"}  # public, despite their names
    names = [n.attr for n in reads if getattr(n.value, "id", "") != "self" and n.attr not in own]
    names += [a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names]
    return [name for name in names if name.startswith("_") and not name.endswith("__")]


def test_no_files_import_each_other_in_a_circle():
    order = list(graphlib.TopologicalSorter(imports(SOURCES)).static_order())
    assert len(order) == len(SOURCES)


def test_each_folder_imports_only_from_those_above_it():
    assert upward(imports(SOURCES)) == []


def test_no_file_reads_anothers_private_names():
    assert {name: found for name, text in SOURCES.items() if (found := private_reads(text))} == {}


def test_these_checks_see_hidden_faults():
    hidden = "if TYPE_CHECKING:\n    from tohm.models.base import TOHMModel\n"
    graph = imports(SOURCES | {"tohm.results.summary": hidden})
    assert upward(graph) == [("tohm.results.summary", "tohm.models.base")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
    assert private_reads("def f(res): return res._analysis") == ["_analysis"]
