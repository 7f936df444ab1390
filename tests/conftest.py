import os

import matplotlib
import numpy as np
import pytest
import statsmodels.formula
from hypothesis import settings

import tohm
from tests import plain

APPROX_ABS = 1e-12  # pytest's default absolute tolerance

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for pytest's workers, which fill the cores


@pytest.fixture(autouse=True)
def no_vacuous_approx(monkeypatch):
    """Refuse a `pytest.approx` of a number so small that its default tolerance accepts zero."""
    approx = pytest.approx

    def checked(expected, rel=None, abs=None, **options):
        values = list(expected.values()) if isinstance(expected, dict) else expected
        sizes = np.abs(np.asarray(values, dtype=float))
        sizes = sizes[sizes > 0]
        if abs is None and len(sizes) and (rel or 1e-6) * sizes.max() < APPROX_ABS:
            pytest.fail(f"approx({expected}) is looser than it says: pass abs=0, or compare logs")
        return approx(expected, rel, abs, **options)

    monkeypatch.setattr(pytest, "approx", checked)


@pytest.fixture
def rng():
    return np.random.default_rng(2018)


@pytest.fixture(scope="session")
def shared():
    if not plain.SHARED.is_dir():
        pytest.skip("needs the third-party data in ../shared/data, which cannot be bundled")
    return plain.SHARED


@pytest.fixture(scope="session")
def maize(shared):
    return tohm.datasets.load_maize(shared / "maize.csv")["cstrength"]


@pytest.fixture(scope="session")
def atlas(shared):
    return plain.atlas_model()


@pytest.fixture(scope="session")
def down():
    """The paper's Example 3."""
    return plain.down_model().fit(plain.DOWN_GRID, rng=0)


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    """Each of statsmodels' formula engines."""
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("statsmodels 0.14 has only patsy")
