import numba
import numpy as np
import pytest
from scipy import optimize

from tohm.numerics import newton, vecmath


@numba.njit
def _both(x, y):
    return np.array([vecmath.exp(v) for v in x]), np.array([vecmath.log(v) for v in y])


def test_exp_and_log_match_numpy(rng):
    x = np.append(rng.uniform(-700, 700, 5000), rng.normal(size=5000))
    y = np.exp(np.append(x.clip(-690), 1e-9 * x))
    found = _both(x, y)
    np.testing.assert_allclose(found[0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(found[1], np.log(y), rtol=1e-15)


def test_bounded_maxima_match_scipy(rng):
    def evaluate(problems, x):
        functions = (optimize.rosen, optimize.rosen_der, optimize.rosen_hess)
        return tuple(-np.array([f(row) for row in x]) for f in functions)

    low, high = np.array([-2, -1, 0.3]), np.array([0.7, 2, 2])
    best = newton.maximize(evaluate, rng.uniform(0.3, 0.7, (20, 3)), low, high, np.ones(3))
    expected = optimize.minimize(optimize.rosen, [0.5] * 3, bounds=list(zip(low, high)), tol=1e-14)
    assert -best.value == pytest.approx(expected.fun, abs=1e-7)
    assert not best.stalled.any()
