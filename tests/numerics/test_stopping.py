"""The optimiser with a gradient that is slightly wrong, as finite differences give."""

import numpy as np

from tohm.numerics.principal_axes import maximize_one


def evaluations_at_the_maximum(gradient_error):
    """Start at the maximum of a parabola, where the wrong gradient still promises a gain."""
    points = []

    def evaluate(x):
        points.append(x[0])
        return -(x[0] ** 2) / 2, gradient_error - x, -np.eye(1)

    unbounded = np.array([np.inf])
    best = maximize_one(evaluate, np.zeros(1), -unbounded, unbounded)
    assert best.x[0] == 0
    return len(points)


def test_one_failed_step_ends_a_search_whose_gain_is_noise():
    assert evaluations_at_the_maximum(gradient_error=1e-3) == 2


def test_a_larger_gain_is_tried_with_shorter_steps():
    assert evaluations_at_the_maximum(gradient_error=0.1) > 5
