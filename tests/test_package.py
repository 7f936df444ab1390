import ast
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import tohm
from tohm import _jit
from tohm.__main__ import main

LAYERS = ["geometry", "inference", "results", "models", "datasets"]
PROBE = """
import sys, tohm
from numba.core.dispatcher import Dispatcher
modules = [module for name, module in sys.modules.items() if name.startswith("tohm")]
loops = [v for module in modules for v in vars(module).values() if isinstance(v, Dispatcher)]
assert loops and not any(loop.signatures for loop in loops)
assert not {"matplotlib", "statsmodels", "networkx", "scipy.stats", "dask"} & set(sys.modules)
"""


def test_importing_compiles_nothing_and_defers_heavy_libraries():
    assert subprocess.run([sys.executable, "-c", PROBE]).returncode == 0


def test_loops_compile_where_no_cache_can_be_written():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # without a source file, nothing can be cached
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(namespace["double"])
    assert _jit.kernel(namespace["double"])(2) == 4


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_each_folder_imports_only_from_those_above_it(layer):
    below = tuple(f"tohm.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (Path(tohm.__file__).parent / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith(below), path


def test_the_command_line(capsys):
    main([])
    text = capsys.readouterr().out
    assert "Engel" in text and "ra=175, dec=38" in text and "11.839415" in text


def test_the_command_line_names_a_missing_file(capsys, tmp_path):
    with pytest.raises(SystemExit):
        main(["--maize", str(tmp_path / "absent.csv")])
    assert "absent.csv" in capsys.readouterr().err
