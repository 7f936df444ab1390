"""Maps with a fitted background, another profile, or sources in the null."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tohm
from tests import plain
from tests.studies.maps_and_spectra import falling, flat_disc, holding, with_sources

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
DISC, BOX = tohm.Disc((0, 0), 2), tohm.Box((-2, 2), (-1, 1))


def mesh(region, size=160):
    """A plain product rule over a region."""
    r, w = np.polynomial.legendre.leggauss(size)
    if region is BOX:
        return np.repeat(2 * r, size), np.tile(r, size), 2 * np.outer(w, w).ravel()
    angle = np.pi * r
    x, y = (np.outer(r + 1, f(angle)).ravel() for f in (np.cos, np.sin))
    return x, y, np.pi * np.outer(w * (r + 1), w).ravel()


class Plain:
    """The extended likelihood of all the events, maximised by SciPy."""

    def __init__(self, events, region, degree, shape=None, times=lambda x, y: 1 + 0 * x):
        self.events, (*self.nodes, self.w) = events.T, mesh(region)
        self.shape = shape or (lambda d: np.exp(-d * d / 2))
        powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
        terms = [np.array([x**i * y**j for i, j in powers]) for x, y in (self.events, self.nodes)]
        self.known = [len(events) / region.area * times(*at) for at in (self.events, self.nodes)]
        self.w = self.w * (self.known[1] > 0)
        white = np.linalg.inv(np.linalg.cholesky(terms[0] @ terms[0].T))
        self.terms = [white @ part for part in terms]
        self.null = self.fit(0 * self.events[0], np.zeros(len(powers)))

    def source(self, at, width):
        own, over = (
            self.shape(np.hypot(x - at[0], y - at[1]) / width) for x, y in (self.events, self.nodes)
        )
        return own / (over @ self.w)

    def fit(self, signal, beta):
        def loss(x):
            own, over = (k * np.exp(x[1:] @ t) for k, t in zip(self.known, self.terms))
            rate, count = own + 10 * x[0] * signal, 10 * x[0]
            slope = self.terms[1] @ (over * self.w) - self.terms[0] @ (own / rate)
            value = over @ self.w + count - np.log(rate).sum()
            return value, np.append(10 - 10 * (signal / rate).sum(), slope)

        bounds = [(0, None)] + [(None, None)] * len(beta)
        options = {"ftol": 1e-14, "gtol": 1e-6}
        return optimize.minimize(loss, np.append(0, beta), jac=True, bounds=bounds, options=options)

    def lrt(self, at, width):
        return 2 * (self.null.fun - self.fit(self.source(at, width), self.null.x[1:]).fun)


def compare(model, reference, width, most=25):
    field = model.scan()
    field, points = field[~np.isnan(field)], model._search(None).grid.to_frame().to_numpy()
    chosen = np.union1d(
        np.argsort(field)[-most // 2 :], np.arange(0, len(field), len(field) // most)
    )
    expected = [reference.lrt(points[k], width) for k in chosen]
    assert field[chosen] == pytest.approx(expected, rel=0.01, abs=0.02) and max(expected) > 2


@pytest.mark.parametrize(
    ("degree", "n", "width", "signal"), [(2, 3000, 0.4, 0), (4, 3000, 0.4, 300), (4, 300, 0.15, 0)]
)
def test_a_fitted_background_equals_plain_fits(degree, n, width, signal, rng):
    events = with_sources(falling(rng, n), DISC, width, [(1.5, 0.6, signal)], rng)
    model = tohm.DarkMatterMixture(events, DISC, width, background=tohm.LogPolynomial(degree))
    compare(model, Plain(events, DISC, degree), width)


def test_a_polynomial_times_an_exposure_with_a_gap(rng):
    def times(x, y):
        return (3 + x) * (x > 0)

    events = rng.uniform((0, -1), (2, 1), (1500, 2))
    model = tohm.DarkMatterMixture(events, BOX, 0.2, background=tohm.LogPolynomial(2, times))
    half = Plain(events * [2, 1] - [2, 0], BOX, 2, times=lambda x, y: 8 + x)
    half.source = lambda at, width: (
        stats.truncnorm.pdf(events, ((0, -1) - at) / width, ((2, 1) - at) / width, at, width).prod(
            axis=1
        )
        / 2
    )
    points = model._search(None).grid.to_frame().to_numpy()
    field = model.scan()
    field, far = field[~np.isnan(field)], points[:, 0] > 0.7  # the gap's edge is good to 0.1%
    expected = [half.lrt(at, 0.2) for at in points[far][::3]]
    assert field[far][::3] == pytest.approx(expected, rel=0.01, abs=0.02)


@pytest.mark.parametrize(("region", "degree"), [(DISC, 0), (BOX, 0), (DISC, 2)])
def test_a_king_profile_equals_plain_fits(region, degree, rng):
    def king(d):
        return (1 + d * d / 3.4) ** -1.7

    events = np.transpose(region.from_unit(*rng.random((2, 2000))))
    events = with_sources(events, region, 0.15, [(1.8, 0.3, 60)], rng, 1.7)
    background = tohm.LogPolynomial(degree) if degree else None
    model = tohm.DarkMatterMixture(
        events, region, 0.15, background=background, profile=tohm.King(1.7)
    )
    compare(model, Plain(events, region, degree, king), 0.15)


def test_a_callable_gaussian_equals_the_default_on_the_sky(rng):
    sky = tohm.SkyDisc((0, 70), 25)
    events = tohm.datasets.simulate_dark_matter(
        2000, 90, source=(3, 47), psf=2, region=sky, rng=rng
    )
    fields = [
        tohm.DarkMatterMixture(events, sky, 2, profile=profile).scan(sky.grid(2, ("ra", "dec")))
        for profile in (None, lambda d: 7 * np.exp(-d * d / 2))
    ]
    np.testing.assert_allclose(*fields, rtol=0.003, atol=0.02)


def test_the_refined_fit_equals_a_plain_one(rng):
    events = with_sources(falling(rng, 2000), DISC, 0.2, [(1.83, 0.31, 300)], rng)
    model = tohm.DarkMatterMixture(events, DISC, (0.1, 0.4), background=tohm.LogPolynomial(2))
    refined, reference = model.fit(n_sim=3, rng=0).refined, Plain(events, DISC, 2)
    best = refined.theta.to_numpy()
    top = reference.lrt(best[:2], best[2])
    assert 2 * (refined.llf - refined.llnull) == pytest.approx(top, abs=1e-3)
    for name, step in zip(
        refined.theta.index,
        refined.cov_params().loc[["x", "y", "width"], ["x", "y", "width"]].to_numpy(),
    ):
        # One standard error along a column of the covariance lowers the profile by 1.
        moved = [best + sign * step / refined.bse[name] for sign in (1, -1)]
        falls = [top - reference.lrt(at[:2], at[2]) for at in moved]
        assert np.mean(falls) == pytest.approx(1, abs=0.06) and min(falls) > 0.7


def test_sources_are_found_in_turn_and_refitted_under_the_null(rng):
    truth = [(0.53, 0.22, 3000), (0.95, 0.3, 150)]
    events = with_sources(falling(rng, 2000), DISC, 0.15, truth, rng)
    model = tohm.DarkMatterMixture(events, DISC, 0.15, background=tohm.LogPolynomial(2))
    res = model.fit_sequential(n_sim=20, rng=0)
    np.testing.assert_allclose(res.effects[["x", "y"]], np.array(truth)[:, :2], atol=0.06)
    assert not any(note.startswith("Even with") for note in res.notes)
    second, reference = res.steps[1], Plain(events, DISC, 2)
    new, beta = reference.source(second.theta_hat.to_numpy(), 0.15), reference.null.x[1:]

    def least(weight):
        def loss(x):
            own, over = (k * np.exp(x[4:] @ t) for k, t in zip(reference.known, reference.terms))
            held = 50 * x[0] * reference.source(x[2:4] / 300, 0.15)
            rate = own + held + weight * x[1] * new
            return over @ reference.w + 50 * x[0] + weight * x[1] - np.log(rate).sum()

        with np.errstate(invalid="ignore"):
            return optimize.minimize(loss, [60, 10, 160, 66, *beta], options={"gtol": 1e-3}).fun

    assert second.statistic == pytest.approx(2 * (least(0) - least(10)), rel=0.01)
    assert second.statistic == pytest.approx(2 * (second.llf - second.llnull), rel=0.01)
    assert list(second.params.index) == second.model.exog_names


@pytest.mark.parametrize("profile", [None, tohm.King(2)])
def test_the_limit_has_the_correlations_of_the_scores(profile, rng):
    events = with_sources(falling(rng, 20_000), DISC, 0.25, [(0.5, 0.2, 2000)], rng)
    model = tohm.DarkMatterMixture(
        events, DISC, 0.25, background=tohm.LogPolynomial(3), profile=profile
    )
    fit = model.fit(n_sim=3, rng=0).refined
    held = model._with_effects_in_null(fit._refinement)
    search = held._search(DISC.grid(0.5))
    limit, points = search.limit(), search.grid.to_frame().to_numpy()
    loadings = np.array([limit.loading(k)[0] for k in range(len(points))])
    found = np.array([limit.scores(row)[0] for row in loadings])
    np.testing.assert_allclose(found, loadings @ loadings.T, atol=1e-9)
    x, y, w = mesh(DISC, 100)
    rate, shape = fit.predict(np.c_[x, y]), profile or (lambda d: np.exp(-d * d / 2))

    def source(u, v):
        return shape(np.hypot(x - u, y - v) / 0.25)

    u, v = fit.theta
    own = source(u, v) / (source(u, v) @ w) * fit.params["eta"]
    nuisance = [(rate - own) * x**i * y**j for i in range(4) for j in range(4 - i)]
    nuisance += [own, source(u + 1e-4, v) - source(u, v), source(u, v + 1e-4) - source(u, v)]
    basis = np.linalg.qr((nuisance * np.sqrt(w / rate)).T)[0]
    rows = np.array([source(*at) for at in points]) * np.sqrt(w / rate)
    rows -= rows @ basis @ basis.T
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    assert np.diag(found) == pytest.approx(1) and np.abs(found - rows @ rows.T).mean() < 0.01


def test_importance_sampling_agrees_with_counting(rng):
    model = tohm.DarkMatterMixture(falling(rng, 500), DISC, 0.4, background=tohm.LogPolynomial(2))
    grid = DISC.grid(0.8)
    maxima = model.fit(grid, method="mc", n_sim=400, rng=0).null_maxima
    tail = model.null_tail(np.quantile(maxima, 0.85), grid, n_sim=200, rng=0)
    assert tail.pvalue == pytest.approx(0.15, abs=0.05)
    assert model.null_tail(40, grid, n_sim=100, rng=0).ess > 8


def test_no_fit_runs_away_beside_a_held_source_at_the_edge(rng):
    events = with_sources(falling(rng, 1500), DISC, 0.15, [(1.8, 0.4, 500)], rng, 1.7)
    options = {"background": tohm.LogPolynomial(4), "profile": tohm.King(1.7)}
    model = tohm.DarkMatterMixture(events, DISC, 0.15, **options)
    grid = {"x": np.arange(1, 2, 0.2), "y": np.arange(-0.4, 1.2, 0.2)}
    second = model.fit_sequential(grid, n_sim=10, simulate="parametric", rng=0).steps[1]
    assert second.statistic == pytest.approx(2 * (second.llf - second.llnull), abs=0.01)
    assert second.pvalues[["eta_1", "x_1"]].isna().all() and second.pvalues["poly[1,0]"] > 0
    assert second.null_maxima.max() < 20


@pytest.mark.slow
def test_replicates_converge_beside_faint_held_sources():
    rng = np.random.default_rng(3)
    model = tohm.DarkMatterMixture(flat_disc(rng, 400), DISC, (0.1, 0.2), profile=tohm.King(2))
    held, _ = holding(model, 3)
    search = held._search({"x": [0.0], "y": [0.0], "width": [0.1, 0.2]})
    # A scan raises an error if the fit of its null stalls.
    scans = [search.scan(search.draw(rng)) for _ in range(14)]
    assert all(np.isfinite(scan.values).all() for scan in scans)


def misfits(model):
    with warnings.catch_warnings(record=True, action="always") as raised:
        model.fit(n_sim=3, rng=0)
    return [str(w.message) for w in raised if w.category is tohm.MisspecificationWarning]


def test_the_check_names_the_cause_and_the_option(rng):
    events, fitted = falling(rng, 3000), {"background": tohm.LogPolynomial(2)}
    (text,) = misfits(tohm.DarkMatterMixture(events, DISC, 0.4))
    assert "wider than the source" in text and "LogPolynomial" in text
    bright = with_sources(events, DISC, 0.1, [(0.55, 0.25, 50_000)], rng)
    assert not misfits(tohm.DarkMatterMixture(bright, DISC, 0.1, **fitted))
    two = with_sources(bright, DISC, 0.1, [(-1, -1, 150)], rng)
    (text,) = misfits(tohm.DarkMatterMixture(two, DISC, 0.1, **fitted))
    assert "may be a second source: use fit_sequential" in text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"background": tohm.LogPolynomial(4)}, "degree=4 is too high"),
        (lambda: {"background": tohm.LogPolynomial(1.5)}, "degree must be a whole"),
        (lambda: {"background": tohm.Template([1, 2])}, "Template is for a spectrum"),
        (lambda: {"profile": tohm.King(1)}, "gamma must be above 1"),
        (lambda: {"profile": stats.norm()}, "profile for a bump"),
        (lambda: {"profile": "king"}, "profile must be"),
        (lambda: {"profile": lambda d: 1 - d}, "non-negative"),
        (lambda: {"profile": np.ones_like}, "fall away"),
    ],
)
def test_bad_input_is_named(make, message, rng):
    with pytest.raises(ValueError, match=message):
        tohm.DarkMatterMixture(falling(rng, 50), DISC, 0.4, **make())


def test_a_profile_with_a_jump_is_searched_but_not_refined(rng):
    events = with_sources(falling(rng, 500), DISC, 0.1, [(0, 0, 40)], rng)
    res = tohm.DarkMatterMixture(events, DISC, 0.3, profile=lambda d: d < 1).fit(n_sim=5, rng=0)
    inside = np.hypot(*(events - res.theta_hat.to_numpy()).T) < 0.3
    assert res.statistic == pytest.approx(plain.share_lrt(inside * 4 / 0.09), rel=0.01)
    with pytest.raises(ValueError, match="without jumps"):
        res.refined.summary()


@pytest.mark.slow
def test_the_crab_and_then_txs(shared):
    events, sky = (
        pd.read_csv(shared / "fermi_3fhl_crab.csv"),
        tohm.SkyDisc((83.633212, 22.01446), 10),
    )
    options = {"background": tohm.LogPolynomial(4), "profile": tohm.King(1.72)}
    model = tohm.DarkMatterMixture(events, sky, 0.034, **options)
    grid = {"ra": np.arange(79.3, 84.8, 0.05), "dec": np.arange(20.2, 23.1, 0.05)}
    res = model.fit_sequential(grid, n_sim=5, rng=0, max_effects=3)
    known = np.array([(83.635, 22.019), (80.442, 21.213)])
    np.testing.assert_allclose(res.effects[["ra", "dec"]][:2], known, atol=0.015)
    assert res.steps[0].refined.params["eta"] * len(events) == pytest.approx(2536, rel=0.01)
    # TXS against the first fit held fixed; the polynomial then makes room, and adds a little.
    distance = plain.great_circle(events.ra, events.dec, *res.steps[1].theta_hat).to_numpy()
    king = 0.72 / (2 * np.pi * 1.72 * 0.034**2) * tohm.King(1.72)(distance / 0.034)
    least = plain.share_lrt(king / res.steps[0].refined.fittedvalues.to_numpy())
    assert 2300 < least < res.steps[1].statistic < 1.05 * least
    last = res.steps[2].to_frame()
    for at in known:
        assert last.value[plain.great_circle(last.ra, last.dec, *at) < 1].max() < 16
