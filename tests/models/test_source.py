import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import tohm
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
simulate = tohm.datasets.simulate_dark_matter
SMALL = tohm.Disc((0, 0), 3)


def test_the_papers_example():
    events = simulate(rng=0)
    res = tohm.DarkMatterMixture(events, plain.DISC, 0.5).fit(plain.SKY_GRID, n_sim=30, rng=0)
    assert res.pvalue_method == "ec-grid" and "does not resolve" in " ".join(res.notes)
    assert res.theta_hat.to_dict() == {"ra": 175, "dec": 38} and res.grid.size == 2821
    table = res.to_frame()
    for ra, dec, value in pd.concat(
        [table.nlargest(5, "value"), table[::70], table[:8]]
    ).to_numpy():
        expected = plain.disc_source_lrt(*events.to_numpy().T, (ra, dec))
        assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("background", "signal"), [(3, 0), (200, 0), (2000, 3000), (0, 50)])
def test_the_whole_field_equals_plain_fits(background, signal, rng):
    events = simulate(background, signal, source=(2.6, 0.2), region=SMALL, rng=rng)
    model = tohm.DarkMatterMixture(events, SMALL, 0.5)
    points = model.default_grid().to_frame().to_numpy()
    expected = [plain.disc_source_lrt(*events.to_numpy().T, point, SMALL) for point in points]
    field = model.scan()
    assert field[~np.isnan(field)] == pytest.approx(expected, abs=1e-5)


def test_a_box_with_a_gradient_and_a_third_axis(rng):
    x, y = np.sqrt(rng.uniform(1, 25, 400)), rng.uniform(0, 2, 400)
    model = tohm.DarkMatterMixture(
        np.c_[x, y], tohm.Box((1, 5), (0, 2)), 0.3, background=lambda x, y: x
    )
    grid = {"width": [0.2, 0.6], "y": [0, 0.7, 1.3, 2], "x": [1, 2.5, 4, 5]}
    for (width, b, a), value in zip(
        tohm.Grid(grid).to_frame().to_numpy(), model.scan(grid).ravel()
    ):
        density = stats.truncnorm.pdf(x, (1 - a) / width, (5 - a) / width, a, width)
        density *= stats.truncnorm.pdf(y, -b / width, (2 - b) / width, b, width)
        assert value == pytest.approx(plain.share_lrt(density / (x / 24)), abs=1e-6)


def test_a_map_that_is_zero_in_places_acts_as_an_edge(rng):
    events = np.c_[rng.uniform(0, 2, 500), rng.uniform(0, 4, 500)]
    half = tohm.DarkMatterMixture(events, tohm.Box((0, 2), (0, 4)), 0.4)
    gap = ([[7.0], [0.0]], [0, 2, 4], [0, 4])
    mapped = tohm.DarkMatterMixture(events, tohm.Box((0, 4), (0, 4)), 0.4, background=gap)
    grid = {"x": [0.5, 1.5, 1.9, 3], "y": np.linspace(0, 4, 9)}
    np.testing.assert_allclose(mapped.scan(grid), half.scan(grid), atol=0.1)
    with pytest.raises(ValueError, match="background is zero"):
        tohm.DarkMatterMixture(events + 1e-1, tohm.Box((0, 4), (0, 5)), 0.4, background=gap)


def test_replicates_follow_the_background(rng):
    events = np.full((5000, 2), 0.5)
    model = tohm.DarkMatterMixture(
        events, tohm.Disc((0, 0), 1), 0.2, background=lambda x, y: x**2 + y**2
    )
    x, y = model._search(None).draw(rng)
    assert stats.kstest(np.hypot(x, y) ** 4, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("centre", "source", "psf"),
    [
        ((0.2, 30), (359.5, 30.4), 0.3),
        ((40, 89), (220, 89.7), 0.3),
        ((0, -90), (10, -89), 0.3),
        ((9, 5), (0, 9), 9),
    ],
)
def test_the_sky_across_zero_and_at_the_poles(centre, source, psf, rng):
    region = tohm.SkyDisc(centre, 12 * psf)
    events = simulate(1500, 100, source=source, psf=psf, region=region, rng=rng)
    res = tohm.DarkMatterMixture(events, region, psf).fit(n_sim=20, rng=0)
    assert 0 <= res.theta_hat["ra"] < 360 and plain.great_circle(*res.theta_hat, *source) < psf

    def ring(r):
        return np.exp(-0.5 * (r / psf) ** 2) * 360 * np.sin(np.radians(r))

    shape = np.exp(-0.5 * (plain.great_circle(events.ra, events.dec, *res.theta_hat) / psf) ** 2)
    ratio = shape.to_numpy() * region.area / integrate.quad(ring, 0, 9 * psf)[0]
    assert res.statistic == pytest.approx(plain.share_lrt(ratio), abs=1e-5)
    assert res.fittedvalues.tolist() == pytest.approx(
        (1 + res.params["eta"] * (ratio - 1)) / region.area
    )


def test_the_crab(shared):
    events = pd.read_csv(shared / "fermi_3fhl_crab.csv")
    res = tohm.DarkMatterMixture(events, tohm.SkyDisc((83.633212, 22.01446), 10), 0.1).fit(
        n_sim=20, rng=0
    )
    assert plain.great_circle(*res.theta_hat, 83.635, 22.019) < 0.1 and 100 < res.sigma < 200
    peaks = res.peaks(1e-9)
    assert plain.great_circle(peaks.ra, peaks.dec, 80.442, 21.213).min() < 0.1  # TXS 0518+211


def test_the_score_field_has_the_closed_form_area(rng):
    region = tohm.Disc((0, 0), 12)
    model = tohm.DarkMatterMixture(simulate(40_000, 0, region=region, rng=rng), region, 0.5)
    res = model.fit(
        region.grid(0.1, ("ra", "dec")),
        simulate="gaussian",
        n_sim=100,
        thresholds=[0.25, 1, 4, 9],
        rng=0,
    )
    assert res.lkc[2] == pytest.approx(region.area / (2 * 0.5**2), rel=0.08)


def test_the_score_field_is_not_trusted_with_few_events(rng):
    model = tohm.DarkMatterMixture(simulate(100, 0, region=SMALL, rng=rng), SMALL, 0.5)
    with pytest.warns(tohm.ApproximationWarning):
        model.fit(simulate="gaussian", n_sim=20, rng=0)


@pytest.mark.slow
def test_a_search_over_position_and_width_agrees_with_simulation(rng):
    model = tohm.DarkMatterMixture(simulate(600, 0, region=SMALL, rng=rng), SMALL, (0.5, 1.0))
    res = model.fit(n_sim=3000, rng=0)
    assert len(res.lkc) == 4
    assert 0.6 < res.pvalue_at(np.quantile(res.null_maxima, 0.99)) / 0.01 < 1.7


def test_replicates_of_another_size(rng):
    model = tohm.DarkMatterMixture(simulate(50, 0, region=SMALL, rng=rng), SMALL, 0.5, sim_size=400)
    other = tohm.DarkMatterMixture(simulate(400, 0, region=SMALL, rng=rng), SMALL, 0.5)
    res = model.fit(n_sim=20, rng=0)
    assert res.null_maxima.tolist() == other.fit(n_sim=20, rng=0).null_maxima.tolist()
    assert res.nobs == 50 and "400 observations in each" in str(res.summary())


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ([[0, 0], [1, np.nan]], {}, "'y' is missing"),
        ([[0, 0], [np.inf, 0]], {}, "'x' is infinite"),
        ([[0, 0], [4, 0]], {}, "outside the region"),
        ([[0, 0]], {}, "too few events"),
        ([0, 1, 2], {}, "shape"),
        (pd.DataFrame(np.zeros((3, 3))), {}, "exactly two columns"),
        ([[0, 0], [1, 0]], {"psf": 0}, "psf"),
        ([[0, 0], [1, 0]], {"background": lambda x, y: x}, "non-negative"),
        ([[0, 0], [1, 0]], {"grid": {"ra": [0], "dec": [0]}}, r"needs \['x', 'y'\]"),
        ([[0, 0], [1, 0]], {"grid": {"x": [9], "y": [0]}}, "outside"),
    ],
)
def test_bad_input_is_named(events, options, message):
    options = {"psf": 0.5} | options
    grid = options.pop("grid", None)
    with pytest.raises(ValueError, match=message):
        tohm.DarkMatterMixture(events, SMALL, **options).scan(grid)


def test_a_pole_is_no_edge(rng):
    region = tohm.SkyDisc((0, 90), 3)
    events = simulate(300, 200, source=(0, 90), psf=0.3, region=region, rng=rng)
    res = tohm.DarkMatterMixture(events, region, 0.3).fit(n_sim=20, rng=0)
    assert res.theta_hat["dec"] == 90 and not any("edge" in note for note in res.notes)
    assert 89.9 < res.theta_conf_int().loc["dec", 0] < res.theta_conf_int().loc["dec", 1] == 90


def test_a_grid_of_all_longitudes_is_joined_at_zero(rng):
    region = tohm.SkyDisc((0, 0), 3)
    events = simulate(500, 80, source=(359.9, 0), region=region, rng=rng)
    model = tohm.DarkMatterMixture(events, region, 0.5)
    whole = model.fit(
        {"ra": np.arange(0, 360, 0.5), "dec": np.arange(-3, 3.1, 0.5)}, n_sim=20, rng=0
    )
    assert whole.lkc[0] == 1 and len(whole.peaks(1e-4)) == 1
    assert model.fit(n_sim=20, rng=0).peaks().ra.between(0, 360).all()


def test_masked_events_are_missing():
    events = np.ma.masked_greater([[0.0, 0], [1, 1], [2, 0]], 1.5)
    assert tohm.DarkMatterMixture(events, SMALL, 0.5, missing="drop").n_dropped == 1
