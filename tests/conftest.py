import os

import matplotlib
import numpy as np
import pytest
import statsmodels.formula
from hypothesis import settings

import tohm
from tests import plain

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for pytest's workers, which fill the cores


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
