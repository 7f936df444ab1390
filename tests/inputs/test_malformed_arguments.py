"""A malformed argument gets an error that names it, and never one from deep inside a library."""

import numpy as np
import pytest
from scipy import sparse

import tohm

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B = tohm.BreakpointGLM
X = np.arange(30.0)
Y = np.random.default_rng(0).gamma(3, size=30)
BOX = tohm.Box((0, 1), (0, 1))


def user_model(**attributes):
    return type("Mine", (tohm.TOHMModel,), attributes)(Y).scan({"a": X})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tohm.Box([[1, 2], [3, 4]], (0, 1)), "pair .low, high. of single numbers"),
        (lambda: tohm.Grid({"a": sparse.csr_array(np.eye(3))}), "'a' must be one column"),
        (lambda: tohm.Grid({"a": X}, periodic=True), "periodic must be a list"),
        (lambda: tohm.Grid({"a": [{"b": 1}, {"b": 2}]}), "'a' must hold numbers, not a dict"),
        (lambda: tohm.Grid({"a": [1, 2j]}), "'a' must hold real numbers"),
        (lambda: tohm.King(10**400), "gamma must be a positive finite number"),
        (lambda: BOX.grid(0.5, names="ra"), "two different names"),
        (lambda: BOX.contains([0, 1], [0, 1, 2]), "x and y differ in shape"),
        (lambda: B(Y, [], X), "covariates have no rows"),
        (lambda: B(Y, None, X, changes=1), "changes must be a list"),
        (lambda: B.from_formula("y ~ 1", "data.csv", "x"), "data must be a table"),
        (lambda: B.from_formula("y ~ 1", {"y": Y}, None), "x must be the variable"),
        (lambda: B(Y, None, X).fit(rng=0.5), "rng must be"),
        (lambda: B(Y, None, X).fit(checkpoint=True), "checkpoint must be the name of a file"),
        (lambda: B(Y, None, X).fit(progress=X), "progress must be"),
        (lambda: B(Y, None, X).fit(method=X), "method must be one of"),
        (lambda: tohm.compare(Y, "gamma", "weibull", grids=X), "grids must be a dict"),
        (lambda: tohm.global_pvalue(Y, len), "null_fields must be"),
        (lambda: tohm.global_pvalue(Y, [Y], separate=X), "separate must name"),
        (lambda: tohm.ChiBarSquare(dfs=1), "2 weights but 1 dfs"),
        (lambda: tohm.load(0), "path must be the name of a file"),
        (lambda: user_model(start=[0.0]), "start must be a dict"),
        (lambda: user_model(bounds=[(0, 1)]), "bounds must be a dict"),
        (lambda: user_model(discrete=True), "discrete must be a list"),
        (lambda: B(Y, None, X).fit(n_sim=2, rng=0).plot_field(ax=[1, 2]), "ax must be one Axes"),
        (lambda: tohm.merge(None), "merge needs"),
        (lambda: tohm.summary_table({"a": 0.05}), "takes results of fit"),
        (lambda: tohm.datasets.simulate_dark_matter(region=(0, 1)), "region must be"),
    ],
)
def test_the_error_names_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
