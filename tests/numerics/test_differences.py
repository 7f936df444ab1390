import numpy as np
import pytest

from tohm.numerics.differences import central_difference, derivatives, stencil

SLOPES = np.array([0.5, -1.0, 2.0])


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_quadratic_has_exact_derivatives_at_any_step(size, mirrored, rng):
    linear = rng.normal(size=size)
    root = rng.normal(size=(size, size))
    quadratic = root + root.T
    points = 0.7 * stencil(size, mirrored=mirrored)
    values = 3 + points @ linear + ((points @ quadratic) * points).sum(axis=1) / 2
    gradient, hessian = derivatives(values, size, step=0.7)
    assert gradient == pytest.approx(linear)
    assert hessian == pytest.approx(quadratic)


@pytest.mark.parametrize(("mirrored", "order"), [(False, 1), (True, 2)])
def test_the_error_of_a_cross_derivative_has_the_stated_order(mirrored, order):
    def error(step):
        values = np.exp(step * stencil(3, mirrored=mirrored) @ SLOPES)
        _, hessian = derivatives(values, 3, step)
        return hessian[2, 0] - SLOPES[2] * SLOPES[0]

    assert error(0.01) / error(0.005) == pytest.approx(2**order, rel=0.02)


def test_further_axes_are_other_functions():
    rates = np.array([1.0, -0.5])
    values = np.exp(np.outer(1e-3 * stencil(3, mirrored=True) @ SLOPES, rates))
    gradient, hessian = derivatives(values, 3, step=1e-3)
    assert gradient == pytest.approx(np.outer(SLOPES, rates), rel=1e-5)
    assert hessian == pytest.approx(np.outer(SLOPES, SLOPES)[..., None] * rates**2, rel=1e-5)


def test_central_differences_have_a_row_for_each_coordinate():
    def function(points):
        x, y = points.T
        return np.column_stack([np.sin(x) * y, x + y**3, np.exp(x)])

    expected = np.array([[2 * np.cos(0.3), 1, np.exp(0.3)], [np.sin(0.3), 12, 0]])
    assert central_difference(function, np.array([0.3, 2.0]), 1e-5) == pytest.approx(expected)
