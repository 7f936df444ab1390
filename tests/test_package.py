import re
import subprocess
import sys

import numba
import pytest

from tohm.__main__ import main
from tohm.numerics import jit as _jit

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


HELPER = "from tohm.numerics.jit import scalar\n@scalar\ndef step(x): return x + {}\n"
MIDDLE = "from helper import step\nfrom tohm.numerics.jit import kernel\n"
MIDDLE += "@kernel\ndef twice(x): return step(step(x))\n"
LOOP = "import middle\nfrom tohm.numerics.jit import kernel\n"
LOOP += "@kernel\ndef loop(x): return middle.twice(x)\n"
CALL = "from loop import loop; print(loop(0), len(loop.stats.cache_hits))"


@pytest.mark.slow
def test_editing_a_helper_recompiles_the_loops_that_use_it(tmp_path):
    (tmp_path / "middle.py").write_text(MIDDLE)
    (tmp_path / "loop.py").write_text(LOOP)

    def value_and_cache_hits(step):
        (tmp_path / "helper.py").write_text(HELPER.format(step))
        return subprocess.check_output(
            [sys.executable, "-c", CALL], cwd=tmp_path, text=True
        ).split()

    assert [value_and_cache_hits(k) for k in (1, 1, 50)] == [["2", "0"], ["2", "1"], ["100", "0"]]


@pytest.mark.slow
def test_the_command_line(capsys):
    main([])
    text = capsys.readouterr().out
    assert re.findall(r"^Example (\d)", text, re.M) == ["1", "2", "3"]
    assert re.search(r"Does the gamma fail to fit\? +yes", text)
    assert "Engel" in text and "ra=175, dec=38" in text and "11.839415" in text
    assert re.search(r"A break in the risk with age\? +yes +1.\de-30 +11.4 +age 31.3, a kink", text)


def test_the_command_line_names_a_missing_file(capsys, tmp_path):
    with pytest.raises(SystemExit):
        main(["--maize", str(tmp_path / "absent.csv")])
    assert "absent.csv" in capsys.readouterr().err
