"""Run the examples in the README and the manual.

The python blocks of a page run in order. A text block right after one is its expected output, in
which ... matches anything. `python -m tests.test_docs` rewrites the outputs that differ.
"""

import contextlib
import doctest
import inspect
import io
import re
import tempfile
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import tohm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.S)


def with_real_output(page):
    """The page with each output that does not match replaced by the real one."""
    namespace = {"__name__": "__main__"}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[1], str(page), "exec"), namespace)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        if doctest.OutputChecker().check_output(match[2] or "", output, flags):
            return match[0]
        return f"```python\n{match[1]}```\n\n```text\n{output}```\n"

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore", category=tohm.TOHMWarning),
    ):
        text = EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
    plt.close("all")
    return text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_print_what_the_page_shows(page):
    assert with_real_output(page) == page.read_text(encoding="utf-8")


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in tohm.__all__:
        assert re.search(rf"\btohm\.{name}\b", reference) and inspect.getdoc(getattr(tohm, name))


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(with_real_output(path), encoding="utf-8")
