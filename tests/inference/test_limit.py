import numpy as np
import pytest

from tohm.inference.limit import NuisanceProjection


def least_squares_residual(rows, nuisance):
    coefficients = np.linalg.lstsq(nuisance.T, rows.T)[0]
    return rows - coefficients.T @ nuisance


def test_the_projection_leaves_the_residual_of_least_squares(rng):
    nuisance = rng.normal(size=(3, 40))
    rows = rng.normal(size=(5, 40))
    expected = least_squares_residual(rows, nuisance)
    projection = NuisanceProjection(nuisance)
    assert projection.residual(rows) == pytest.approx(expected)
    lengths = np.linalg.norm(expected, axis=1, keepdims=True)
    assert projection.unit_residual(rows) == pytest.approx(expected / lengths)


def test_dependent_and_zero_nuisances_remove_nothing_more(rng):
    nuisance = rng.normal(size=(2, 40))
    rows = rng.normal(size=(5, 40))
    redundant = np.vstack([nuisance, nuisance[0] - 3 * nuisance[1], np.zeros(40)])
    projection = NuisanceProjection(redundant)
    assert len(projection.basis) == 2
    assert projection.residual(rows) == pytest.approx(least_squares_residual(rows, nuisance))


def test_the_units_of_a_nuisance_do_not_matter(rng):
    nuisance = rng.normal(size=(3, 40))
    rows = rng.normal(size=(5, 40))
    projection = NuisanceProjection(nuisance * np.array([[1e-12], [1], [1e12]]))
    assert projection.residual(rows) == pytest.approx(least_squares_residual(rows, nuisance))


def test_a_score_that_the_nuisances_span_has_no_loading(rng):
    nuisance = rng.normal(size=(3, 40))
    rows = np.vstack([nuisance[0] + 2 * nuisance[2], rng.normal(size=40)])
    loadings = NuisanceProjection(nuisance).unit_residual(rows)
    assert not loadings[0].any()
    assert np.linalg.norm(loadings[1]) == pytest.approx(1)
