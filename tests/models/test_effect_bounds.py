"""The bounds of sources and bumps: their intervals, the range of a grid, and the deepest dips."""

import numpy as np
import pytest
from scipy import optimize, stats

import tohm

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
Counts = tohm.BumpHunt.from_counts
EDGES = np.linspace(0, 10, 41)
MEAN = 2000 * np.exp(-0.3 * EDGES[1:])
QUICK = {"n_sim": 20, "rng": 0}


def line(at, width=0.35):
    return np.diff(stats.norm.cdf(EDGES, at, width))


def text_of(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize(("sign", "alternative"), [(1, "greater"), (-1, "less")])
def test_the_intervals_of_a_faint_line_stop_at_its_bounds(sign, alternative, tmp_path):
    counts = np.rint(MEAN + sign * 20 * line(9, 0.4))
    res = Counts(counts, EDGES, MEAN, (0.2, 0.8), alternative=alternative).fit(**QUICK)
    res.save(tmp_path / "faint.tohm")
    for fit in (res, res.refined, tohm.load(tmp_path / "faint.tohm").refined):
        reach = 1.959964 * fit.bse["eta"]
        assert reach > abs(fit.params["eta"])
        expected = sorted([0, fit.params["eta"] + sign * reach])
        assert fit.conf_int().loc["eta"].tolist() == pytest.approx(expected)

    assert res.refined.params["width"] < 1.96 * res.refined.bse["width"]
    intervals = res.refined.theta_conf_int()
    assert intervals.loc["width"].tolist() == pytest.approx([0.2, 0.8])
    assert res.refined.conf_int(1e-4).loc["location", 1] == 10


def test_a_two_sided_share_may_change_its_sign():
    counts = np.rint(MEAN + 20 * line(9))
    res = Counts(counts, EDGES, MEAN, 0.35, alternative="two-sided").fit(**QUICK)
    assert res.conf_int().loc["eta", 0] < 0


def test_held_bumps_have_their_bounds_too():
    counts = np.random.default_rng(0).poisson(MEAN + 400 * line(3) - 200 * line(7))
    model = Counts(counts, EDGES, tohm.LogPolynomial(2), (0.2, 0.8), alternative="two-sided")
    found = model.fit_sequential(max_effects=2, simulate="gaussian", **QUICK)
    for fit in (found.refined, found.steps[-1]):
        widths = fit.conf_int(1e-15).filter(like="width", axis=0).dropna()
        assert widths[0].min() == pytest.approx(0.2) and widths[1].max() <= 0.8 + 1e-6


def test_a_refined_bump_stays_within_a_grid_that_was_given():
    counts = np.rint(MEAN + 1000 * line(5))
    model = Counts(counts, EDGES, MEAN, 0.35)
    refined = model.fit({"location": np.linspace(5.3, 8, 10)}, **QUICK).refined

    def loss(x):
        return -stats.poisson.logpmf(counts, x[0] * MEAN + 1000 * x[1] * line(5.3)).sum()

    assert refined.theta["location"] == pytest.approx(5.3)
    assert refined.llf == pytest.approx(-optimize.minimize(loss, [1, 1]).fun)
    assert "fits better outside" in text_of(refined)

    inside = model.fit({"location": np.linspace(4.98, 8, 10)}, **QUICK).refined
    assert inside.theta["location"] == pytest.approx(5, abs=0.005)
    assert inside.theta_conf_int().loc["location", 0] == pytest.approx(4.98)
    assert "outside" not in text_of(inside)


def test_a_bump_outside_the_grid_is_found_only_once():
    model = Counts(np.rint(MEAN + 3000 * line(5) + 300 * line(8)), EDGES, MEAN, 0.35)
    found = model.fit_sequential({"location": np.linspace(5.3, 9.5, 25)}, **QUICK)
    assert sorted(found.effects["location"]) == pytest.approx([5.3, 8], abs=0.05)


def events_with_source(region, x, y, n_source, rng):
    distances = 0.2 * np.sqrt(rng.chisquare(2, n_source))
    source = region.move(x, y, distances, rng.uniform(0, 2 * np.pi, n_source))
    events = np.hstack([region.from_unit(*rng.random((2, 1500))), source])
    return events[:, region.contains(*events)].T


@pytest.mark.parametrize(
    ("region", "x", "y"), [(tohm.Disc((0, 0), 2), 0, 0), (tohm.SkyDisc((100, 60), 2), 100, 60)]
)
def test_a_refined_source_stays_within_a_grid_that_was_given(region, x, y, rng):
    model = tohm.DarkMatterMixture(events_with_source(region, x, y, 200, rng), region, 0.2)
    x_name, y_name = model.default_grid().names
    for x_start, y_start in [(0.15, -0.7), (-0.7, 0.15)]:
        steps = np.linspace(0, 1, 5)
        grid = {x_name: x + x_start + steps, y_name: y + y_start + steps}
        refined = model.fit(grid, **QUICK).refined
        offsets = refined.theta.to_numpy() - [x, y]
        assert offsets.max() == pytest.approx(0.15, abs=1e-4)
        assert offsets.max() >= 0.15 - 1e-12 and abs(offsets.min()) < 0.08
        assert "fits better outside" in text_of(refined)


def test_a_source_that_leaves_the_default_grid_says_so(rng):
    region = tohm.Disc((0, 0), 2.15)  # The grid's last column is at 2.
    events = events_with_source(region, 2.08, 0, 1000, rng)
    refined = tohm.DarkMatterMixture(events, region, 0.2).fit(**QUICK).refined
    assert refined.theta["x"] == pytest.approx(2.08, abs=0.04)
    assert "outside the range of the default grid" in text_of(refined)


def test_the_intervals_of_a_faint_source_stop_at_its_bounds(rng):
    region = tohm.Disc((0, 0), 2)
    model = tohm.DarkMatterMixture(events_with_source(region, 0, 0, 40, rng), region, (0.1, 0.4))
    res = model.fit(**QUICK)
    assert res.conf_int(1e-15).loc["eta", 0] == 0
    intervals = res.refined.conf_int(1e-15)
    assert intervals.loc["eta", 0] == 0
    assert intervals.loc["width", 0] == pytest.approx(0.1)


def test_a_search_goes_on_beside_a_dip_that_absorbs_everything():
    events = np.random.default_rng(1).exponential(4, 500) % 10
    events = events[np.abs(events - 5) > 0.6]
    model = tohm.BumpHunt(events, "exponential", 0.35, (0, 10), alternative="two-sided")
    found = model.fit_sequential(n_sim=8, rng=0, max_effects=2, alpha=0.3)
    assert found.effects["location"].iloc[0] == pytest.approx(5, abs=0.2)
    assert [step.n_failed for step in found.steps] == [0, 0]
