"""The running sums that stand in for written-out break columns, against least squares."""

import numpy as np
import pytest

import tohm
from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.estimates.neighbours import NeighbourFits
from tohm.models.breakpoint.solvers.columns import Columns, Hinges
from tohm.models.breakpoint.solvers.every_gap import step_scores
from tohm.numerics.linear import orthonormal


def residuals(design, y, weights):
    root = np.sqrt(weights)
    return y - np.linalg.lstsq((design * root).T, y * root)[0] @ design


def drop(design, added, y, weights):
    before = residuals(design, y, weights)
    after = residuals(np.vstack([design, added]), y, weights)
    return weights @ (before**2 - after**2)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_step_at_every_row(intercept, rng):
    n = 60
    rows = np.arange(n)
    weights = rng.uniform(0.5, 2, n)
    y = rng.normal(size=n)
    design = np.vstack([np.ones(n) if intercept else rows, rng.normal(size=n), rows >= 25])
    basis, _ = orthonormal(design, weights)
    scores = weights * residuals(design, y, weights)

    anchors = np.array([0, 25] if intercept else [25])
    found = step_scores(rows[1:], anchors, np.ones((1, n)), basis, weights, scores)
    for first, statistic, score in zip(rows[1:], *found):
        if first == 25:
            assert statistic == -np.inf
        else:
            assert statistic == pytest.approx(drop(design, rows >= first, y, weights), abs=1e-9)
            assert score == pytest.approx(scores[first:].sum())


def test_a_change_of_trend_keeps_its_digits_beside_an_end_or_another_change(rng):
    n = 50_000
    t = np.arange(n) / n
    y = rng.normal(size=n)
    weights = np.ones(n)
    line = np.vstack([weights, t])
    design = np.vstack([line, line * (np.arange(n) >= 30_000)])
    basis, _ = orthonormal(design, weights)

    first = np.array([1, 5, 200, 14_000, 16_000, 29_995, 30_005, 45_000, n - 5])
    scores = residuals(design, y, weights)
    found = step_scores(first, np.array([0, 30_000]), basis[:2], basis, weights, scores).statistics

    def sum_of_squares(*cuts):
        parts = np.split(np.arange(n), sorted(cuts))
        return sum(np.polyfit(part - part[0], y[part], 1, full=True)[1][0] for part in parts)

    expected = [sum_of_squares(30_000) - sum_of_squares(30_000, cut) for cut in first[1:]]
    assert found[0] == -np.inf  # one row cannot fix a line
    np.testing.assert_allclose(found[1:], expected, rtol=1e-4)


@pytest.mark.parametrize(("powers", "width"), [([0, 1, 2], 1), ([0], 3), ([0.5], 1)])
def test_long_segments_give_the_products_of_written_out_columns(powers, width, rng):
    n = 8000
    x = np.sort(rng.uniform(size=n))
    weights = rng.uniform(0.5, 2, n)
    design = np.vstack([np.ones(n), x, rng.normal(size=n)])
    y = rng.normal(size=n)
    theta, alpha = (axis.ravel() for axis in np.meshgrid([0.3, 0.3 + 1e-9, 0.7], powers))
    hinges = Hinges(x, theta, alpha.astype(float), strict=False)
    multipliers = design if width > 1 else None
    columns = Columns(hinges, multipliers, orthonormal(design, weights).basis, weights)

    drops = (columns.products(weights * y) ** 2).sum(axis=0)
    for point, found in enumerate(drops):
        added = hinges.column(point) * (design if width > 1 else 1)
        assert found == pytest.approx(drop(design, added, y, weights), abs=1e-8)
    if hinges.whole:
        written = np.stack([columns.at(point) for point in range(columns.count)], 1).reshape(-1, n)
        np.testing.assert_allclose(columns.correlations(), written * weights @ written.T, atol=1e-9)


@pytest.mark.parametrize("options", [{"shape": "kink"}, {"changes": "all", "side": "left"}])
def test_fits_by_exchange_are_those_made_afresh(options, rng):
    x = np.arange(200.0)
    problem = tohm.BreakpointGLM(rng.normal(size=200), np.vander(x, 2), x, **options).problem
    breaks = [Break(20.5 * k, problem.alphas[0], f"xi_{k}") for k in range(1, 9)]
    fits = NeighbourFits(problem)
    for left_out in breaks:
        others = [each for each in breaks if each != left_out]
        afresh, _ = problem.fit_with_shifts(others)
        np.testing.assert_allclose(fits.fit_with(others, may_shift=True).eta, afresh.eta, atol=1e-9)
