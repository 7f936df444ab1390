import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import tohm
from tests import plain

pytestmark = pytest.mark.filterwarnings(
    "ignore::tohm.TOHMWarning", "ignore::statsmodels.tools.sm_exceptions.DomainWarning"
)
_rng = np.random.default_rng(10)
EVENTS = np.append(10 + _rng.exponential(25, 800) % 90, _rng.normal(55, 2, 30))
EDGES = np.geomspace(10, 100, 41)
COUNTS = np.histogram(EVENTS, EDGES)[0]
LOCATIONS = np.array([10, 30, 54, 55.5, 99])
CDFS = {
    "uniform": lambda x, p: x + 0 * p,
    "exponential": lambda x, p: -np.exp(-p / 25 * x),
    "powerlaw": lambda x, p: x ** (0.4567 - p) / (0.4567 - p),
}


def plain_lrt(name, edges, weights, location, width):
    """A multinomial fit on intervals between pairs of edges."""
    signal = np.diff(
        stats.truncnorm.cdf(
            edges, (10 - location) / width, (100 - location) / width, location, width
        )
    )

    def loss(x):
        null = np.diff(CDFS[name](edges, x[1])) / np.diff(CDFS[name](np.array([10, 100]), x[1]))
        return -(weights * np.log((1 - x[0]) * null + x[0] * signal + 1e-300)[:, 0]).sum()

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-9}}
    null = optimize.minimize(lambda p: loss([0, p[0]]), [1.0], **options)
    best = optimize.minimize(loss, [0.02, null.x[0]], bounds=[(0, 0.9), (0.1, 5)], **options)
    return max(2 * (null.fun - best.fun), 0)


@pytest.mark.parametrize("name", list(CDFS))
def test_fields_equal_plain_fits(name):
    def width(location):
        return 1 + location / 50

    bins, narrow = np.c_[EDGES[:-1], EDGES[1:]], EVENTS[:, None] + [-2e-4, 2e-4]
    for model, intervals, weights in [
        (tohm.BumpHunt.from_counts(COUNTS, EDGES, name, width), bins, COUNTS),
        (tohm.BumpHunt(EVENTS, name, width, (10, 100)), narrow, 1),
    ]:
        expected = [plain_lrt(name, intervals, weights, at, width(at)) for at in LOCATIONS]
        assert model.scan({"location": LOCATIONS}) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda x, k: np.exp(-k * x), {"k": 0.1}),
        (lambda x, size, tau: size * np.exp(-x / tau), [1e3, 10]),
        (lambda x, k, level: np.exp(-math.fabs(k) * x + level), {"level": 0, "k": 0.01}),
    ],
)
def test_a_users_function_equals_the_named_background(function, start):
    named = tohm.BumpHunt(EVENTS, "exponential", 2, (10, 100))
    own = tohm.BumpHunt(EVENTS, function, 2, (10, 100), start=start)
    np.testing.assert_allclose(own.scan(), named.scan(), atol=1e-6)
    assert len(own.exog_names) == 2


def test_a_template_with_a_gap():
    template = np.diff(-np.exp(-EDGES / 25))
    template[20] = 0
    counts, live = COUNTS * (template > 0), template > 0
    res = tohm.BumpHunt.from_counts(counts, EDGES, template, 2).fit(n_sim=20, rng=0)
    signal = np.diff(stats.norm.cdf(EDGES, res.theta_hat["location"], 2))[live]
    ratio = signal / signal.sum() / (template[live] / template.sum())
    assert res.statistic == pytest.approx(plain.share_lrt(ratio.repeat(counts[live])))
    poisson = sm.families.Poisson()
    assert res.llf == pytest.approx(poisson.loglike(counts[live], res.fittedvalues[live]))
    assert res.predict(EDGES) == pytest.approx(res.fittedvalues) and res.resid[20] == 0
    with pytest.raises(ValueError, match="not positive under the data"):
        tohm.BumpHunt.from_counts(COUNTS, EDGES, template, 2)
    events = EVENTS[(EDGES[20] > EVENTS) | (EDGES[21] < EVENTS)]
    unbinned = tohm.BumpHunt(events, (template, EDGES), 2, (10, 100))
    draws = unbinned._search(None).draw(np.random.default_rng(0))
    found = np.histogram(draws, EDGES)[0]
    assert (
        found[20] == 0
        and stats.chisquare(found[live], len(draws) * template[live] / template.sum())[1] > 0.01
    )


def test_width_as_a_second_axis():
    res = tohm.BumpHunt(EVENTS, "exponential", (1, 5), (10, 100)).fit(n_sim=20, rng=0)
    fixed = tohm.BumpHunt(EVENTS, "exponential", res.theta_hat["width"], (10, 100))
    assert abs(res.theta_hat["location"] - 55) < 2 and len(res.lkc) == 3
    assert fixed.scan({"location": [res.theta_hat["location"]]})[0] == pytest.approx(res.statistic)


def test_the_score_field_matches_refits_for_large_counts(rng):
    model = tohm.BumpHunt.from_counts(
        rng.poisson(100 * (EDGES[1:] / 100) ** -2), EDGES, "powerlaw", 4
    )
    refit, limit = (model.fit(n_sim=300, simulate=how, rng=0) for how in ("parametric", "gaussian"))
    assert limit.lkc[1] == pytest.approx(refit.lkc[1], rel=0.08)


def test_a_background_that_does_not_fit_warns():
    with pytest.warns(tohm.OverdispersionWarning):
        tohm.BumpHunt.from_counts(COUNTS, EDGES, "uniform", 2).fit(n_sim=10, rng=0)
    with pytest.warns(tohm.OverdispersionWarning):
        tohm.BumpHunt(EVENTS, "uniform", 2, (10, 100)).fit(n_sim=10, rng=0)


@pytest.mark.slow
def test_the_atlas_diphoton_excess(atlas):
    res = atlas.fit(rng=0)
    assert (res.llnull, res.sigma_local) == pytest.approx((-81.89, 3.39), abs=0.006)
    assert res.theta_hat["location"] == pytest.approx(748, abs=2)
    assert res.params["eta"] * res.nobs == pytest.approx(13.2, abs=0.1)
    assert 0.5 < res.pvalue / np.mean(res.null_maxima >= res.statistic) < 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tohm.BumpHunt(EVENTS, "uniform", 2, (20, 100)), "outside the support"),
        (lambda: tohm.BumpHunt(EVENTS, "uniform", 2, (0, None)), "finite"),
        (lambda: tohm.BumpHunt(EVENTS, "powerlaw", 2, (0, 100)), "positive support"),
        (lambda: tohm.BumpHunt(EVENTS, "flat", 2, (0, 100)), "'uniform'"),
        (lambda: tohm.BumpHunt(EVENTS, "uniform", -2, (0, 100)), "width"),
        (lambda: tohm.BumpHunt(EVENTS, "uniform", lambda x: x - 50, (0, 100)).scan(), "positive"),
        (lambda: tohm.BumpHunt(EVENTS, lambda x, a: x**a, 2, (10, 100)), "start"),
        (lambda: tohm.BumpHunt(EVENTS, "uniform", 1e-9, (0, 100)).scan(), "limits.grid_points"),
        (lambda: tohm.BumpHunt.from_counts(COUNTS, EDGES[1:], "uniform", 2), "41 edges"),
        (lambda: tohm.BumpHunt.from_counts(COUNTS, np.roll(EDGES, 1), "uniform", 2), "sorted"),
        (lambda: tohm.BumpHunt.from_counts(-COUNTS, EDGES, "uniform", 2), "negative"),
        (lambda: tohm.BumpHunt.from_counts(COUNTS / 7, EDGES, "uniform", 2), "whole number"),
        (lambda: tohm.BumpHunt.from_counts(0 * COUNTS, EDGES, "uniform", 2), "too few"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_template_may_be_contents_or_a_density():
    fields = [
        tohm.BumpHunt(EVENTS, np.histogram(EVENTS, EDGES[::5], density=flag), 2, (10, 100)).scan()
        for flag in (False, True)
    ]
    np.testing.assert_allclose(*fields, atol=1e-9)


@pytest.mark.parametrize("start", [(1, 1, 1), (1, 0, 0.3)])
def test_a_degenerate_start_hides_no_parameter(start, rng):
    x = np.append(rng.exponential(1, 4000), rng.exponential(4, 1000) % 20)

    def field(start):
        model = tohm.BumpHunt.from_counts(
            *np.histogram(x, 40, (0, 20)),
            lambda x, a, w, b: np.exp(-a * x) + w * np.exp(-b * x),
            0.5,
            start=start,
        )
        return model.scan({"location": [1, 4, 9]})

    np.testing.assert_allclose(field(start), field((1, 0.1, 0.3)), atol=1e-5)


@pytest.mark.parametrize("start", [(1, 0, 0), (1, 0.1, 0), (1, 1, 1)])
def test_a_polynomial_equals_a_poisson_regression_from_any_start(start, rng):
    edges = np.linspace(0, 100, 26)
    design = np.diff(edges[:, None] ** [1, 2, 3] / [1, 2, 3], axis=0)
    counts = rng.poisson(design @ [50, -0.6, 0.003])
    model = tohm.BumpHunt.from_counts(
        counts, edges, lambda x, a, b, c: a + b * x + c * x * x, 4, start=start
    )
    res = model.fit({"location": [50]}, n_sim=5, rng=0)
    glm = sm.GLM(counts, design, sm.families.Poisson(sm.families.links.Identity())).fit()
    assert res.llnull == pytest.approx(glm.llf) and "Held:" in str(res.summary())


@pytest.mark.parametrize("law", [stats.norm(70, 0.7), stats.powerlaw(0.5, scale=1000)])
def test_a_narrow_peak_or_a_pole_in_the_background_is_integrated(law, rng):
    x = np.concatenate([rng.uniform(0, 1000, 500), law.rvs(500, rng), rng.normal(500, 20, 25)])
    model = tohm.BumpHunt(x, lambda x: 0.0005 + 0.5 * law.pdf(x), 20, (0, 1000))
    expected = plain.share_lrt(stats.norm.pdf(x, 500, 20) / (0.0005 + 0.5 * law.pdf(x)))
    assert expected > 1 and model.scan({"location": [500]})[0] == pytest.approx(expected, abs=1e-5)


def test_a_function_gets_its_parameters_by_name(rng):
    events = rng.normal(0, 1.3, 3000)
    events = events[np.abs(events) < 3]

    def field(background, start):
        return tohm.BumpHunt(events, background, 0.3, (-3, 3), start=start).scan()

    expected = field(lambda x, s: np.exp(-0.5 * (x / s) ** 2), [1])
    for background, start in [
        (stats.norm.pdf, {"scale": 1}),
        (stats.norm, {"scale": 1}),
        (lambda x, loc=0, scale=5: stats.norm.pdf(x, loc, scale), {"scale": 1}),
        (lambda x, *, s: stats.norm.pdf(x, 0, s), pd.Series({"s": 1})),
        (lambda x, s: stats.norm.pdf(x, 0, s), {"a label": 1}),
    ]:
        np.testing.assert_allclose(field(background, start), expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"start names \['sd'\]"):
        field(lambda x, m, s: stats.norm.pdf(x, m, s), {"sd": 1, "m": 0})


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
@pytest.mark.parametrize("binned", [True, False])
def test_a_polynomial_in_raw_mass_fits_like_a_rescaled_one(degree, binned, rng):
    mass = 105 + rng.exponential(35, 6000)
    counts, edges = np.histogram(mass := mass[mass < 160], np.arange(105, 161))

    def field(axis):
        start = np.polyfit(axis(edges[1:] - 0.5), counts, degree)

        def shape(m, *p):
            return sum(a * axis(m) ** k for k, a in enumerate(p[::-1]))

        if binned:
            return tohm.BumpHunt.from_counts(counts, edges, shape, 2, start=start).scan()
        return tohm.BumpHunt(mass[:1500], shape, 2, (105, 160), start=start).scan()

    np.testing.assert_allclose(field(lambda m: m), field(lambda m: (m - 130) / 30), 2e-3, 2e-3)
