import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import tohm
from tests import plain

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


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
    table = pd.read_csv(shared / "atlas_diphoton_750.csv")
    return tohm.BumpHunt.from_counts(
        table["count"],
        np.append(table.m_low, table.m_high.iloc[-1]),
        lambda m, n, b, a: n * (1 - (m / 13000) ** (1 / 3)) ** b * (m / 13000) ** a,
        lambda m: 0.00611 * m + 0.7778,
        start={"n": 1, "b": 10, "a": -2},
    )


@pytest.fixture(scope="session")
def down():
    """The paper's Example 3."""
    return plain.down_model().fit(plain.DOWN_GRID, rng=0)
