import numpy as np
import pytest
from scipy import optimize

from tohm.numerics.principal_axes import maximize_one


def poisson_regression(size, rng):
    """The log-likelihood of some counts, with its gradient and Hessian."""
    design = rng.normal(size=(10 * size + 50, size)) / np.sqrt(size)
    counts = rng.poisson(5 * np.exp(design @ rng.normal(0, 0.5, size)))

    def evaluate(x):
        predictor = design @ x
        mean = 5 * np.exp(predictor)
        value = counts @ predictor - mean.sum()
        return value, (counts - mean) @ design, -(design.T * mean) @ design

    return evaluate


@pytest.mark.parametrize("bound", [np.inf, 0.2])
@pytest.mark.parametrize("size", [4, 80])
def test_one_maximum_matches_scipy(size, bound, rng):
    evaluate = poisson_regression(size, rng)
    high = np.full(size, bound)
    best = maximize_one(evaluate, np.zeros(size), -high, high)
    expected = optimize.minimize(
        lambda x: -evaluate(x)[0],
        np.zeros(size),
        jac=lambda x: -evaluate(x)[1],
        bounds=optimize.Bounds(-high, high),
        method="L-BFGS-B",
        tol=1e-14,
    )
    assert not best.stalled
    assert best.value == pytest.approx(-expected.fun, rel=0, abs=1e-6)
    assert best.x == pytest.approx(expected.x, abs=1e-4)
    assert best.hessian == pytest.approx(evaluate(best.x)[2])
    assert best.free.tolist() == (np.abs(expected.x) < bound).tolist()
    assert best.free.all() == np.isinf(bound)


def test_it_climbs_where_the_function_is_not_concave():
    def evaluate(x):
        return -optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x)

    open_end = np.full(2, np.inf)
    best = maximize_one(evaluate, np.array([0.0, 1.0]), -open_end, open_end)
    assert not best.stalled
    assert best.x == pytest.approx([1, 1], abs=1e-3)


def test_a_function_that_is_never_finite_has_stalled():
    def evaluate(x):
        return np.nan, np.zeros(1), -np.eye(1)

    assert maximize_one(evaluate, np.zeros(1), -np.ones(1), np.ones(1)).stalled
