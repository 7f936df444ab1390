"""Spectra with a polynomial, a template with errors, other profiles, dips, or bumps in the null."""

import warnings

import hist
import numpy as np
import pytest
from scipy import optimize, special, stats

import tohm
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
Counts = tohm.BumpHunt.from_counts
EDGES = np.linspace(0, 10, 31)
MEAN = 2000 * np.exp(-0.3 * EDGES[1:])
PLACES = np.array([0, 2.2, 5, 7.7, 10])


def line(at, width=0.35, edges=EDGES, law=stats.norm):
    masses = np.diff(law.cdf((edges - at) / width))
    return masses / masses.sum()


def signed_root(counts, background, signal, start):
    """Poisson fits by SciPy, of `background(x)` with and without any amount of a signal."""

    def loss(x):
        return special.kl_div(
            counts, np.maximum(background(x[1:]) + x[0] * 30 * signal, 1e-9)
        ).sum()

    null = optimize.minimize(lambda x: loss(np.append(0, x)), start, jac="3-point")
    best = optimize.minimize(loss, np.append(0, null.x), jac="3-point")
    return np.sign(best.x[0]) * np.sqrt(2 * max(null.fun - best.fun, 0))


def polynomial(edges, times=1):
    nodes, weights = np.polynomial.legendre.leggauss(5)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2) / 5 - 1
    return lambda x: times * np.exp(np.polynomial.polynomial.polyval(u, x)) @ weights / 2


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.cauchy(), stats.skewnorm(4), stats.uniform(-1, 2)]
)
def test_a_polynomial_with_any_profile_and_sign_equals_plain_fits(law, rng):
    counts, shape = rng.poisson(MEAN), 1 + 0.1 * np.sin(EDGES[1:])
    background = tohm.LogPolynomial(2, times=shape)
    model = Counts(counts, EDGES, background, 0.35, profile=law, alternative="two-sided")
    mean = polynomial(EDGES, shape[:, None])
    places = PLACES[:-1]
    expected = [signed_root(counts, mean, line(at, law=law), [6, -1.5, 0]) for at in places]
    assert model.scan({"location": places}) == pytest.approx(expected, abs=3e-3)
    assert min(expected) < -0.5 < 0.5 < max(expected)


@pytest.mark.parametrize(("n", "scale"), [(600, 1.0), (30_000, 1e9)])
def test_unbinned_events_equal_very_narrow_bins(n, scale, rng):
    edges = np.linspace(0, 10, 2001)
    counts = rng.multinomial(n, line(1, 4, edges))
    events = np.repeat(edges[1:] - 0.0025, counts) * scale
    model = tohm.BumpHunt(
        events, tohm.LogPolynomial(2), 0.35 * scale, (0, 10 * scale), alternative="less"
    )
    start = [np.log(n / 2000), -1, -1]
    expected = [
        signed_root(counts, polynomial(edges), line(at, edges=edges), start) for at in PLACES[:4]
    ]
    assert model.scan({"location": PLACES[:4] * scale}) == pytest.approx(expected, abs=2e-3)


def test_condensed_events_give_the_field_of_all(rng):
    events = np.append(rng.uniform(0, 10, 40_000), rng.normal(5, 0.35, 3000))
    field = tohm.BumpHunt(events, "uniform", 0.35, (0, 10)).scan({"location": [4, 4.5, 5]})
    expected = [plain.share_lrt(10 * stats.norm.pdf(events, at, 0.35)) for at in (4, 4.5, 5)]
    assert field == pytest.approx(expected, rel=1e-7, abs=1e-6)


def test_a_template_with_errors_equals_a_fit_of_every_bin(rng):
    edges, weight = EDGES[::2], np.linspace(0.5, 3, 15)
    simulated = rng.poisson(60 * np.exp(-0.3 * edges[1:]) / weight) * (np.arange(15) != 11)
    counts = rng.poisson(100 * np.exp(-0.3 * edges[1:]))
    weight[simulated == 0] = np.interp(
        *map(np.flatnonzero, (simulated == 0, simulated)), weight[simulated > 0]
    )
    template = tohm.Template(weight * simulated, weight**2 * simulated)
    model = Counts(counts, edges, template, 0.5, alternative="two-sided")
    both, start = np.append(counts, simulated), np.append(np.log(simulated + 1), 0)

    def mean(x):
        return np.append(weight * np.exp(x[:-1] + x[-1]), np.exp(x[:-1]))

    expected = [
        signed_root(both, mean, np.pad(line(at, 0.5, edges), (0, 15)), start) for at in PLACES
    ]
    assert counts[11] > 0 and model.scan({"location": PLACES}) == pytest.approx(expected, abs=2e-3)


def test_a_template_may_come_in_any_form(rng):
    x, weights, counts = rng.exponential(3.3, 9000), rng.uniform(1, 3, 9000), rng.poisson(MEAN)
    values, variances = (np.histogram(x, EDGES, weights=weights**k)[0] for k in (1, 2))
    expected = Counts(counts, EDGES, tohm.Template(values, variances), 0.35).scan()
    finer = hist.Hist.new.Reg(72, 0, 12).Weight().fill(x, weight=weights)
    for model in (
        Counts(counts, EDGES, finer, 0.35),
        Counts(counts, EDGES, tohm.LogPolynomial(0, tohm.Template(finer)), 0.35),
        Counts(counts[::-1], EDGES[::-1], tohm.Template(values[::-1], variances[::-1]), 0.35),
    ):
        np.testing.assert_allclose(model.scan(), expected, atol=1e-5)
    exact = (
        Counts(counts, EDGES, b, 0.35).scan() for b in (tohm.Template(values, 0 * values), values)
    )
    np.testing.assert_allclose(*exact, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.slow
def test_every_method_gives_the_same_tail(noisy, rng):
    times = tohm.Template(rng.poisson(MEAN)) if noisy else None
    model = Counts(
        rng.poisson(MEAN), EDGES, tohm.LogPolynomial(1, times), 0.7, alternative="two-sided"
    )
    grid = {"location": np.linspace(0, 10, 11)}
    limit = model.fit(grid, method="mc", simulate="gaussian", n_sim=4000, rng=0).null_maxima
    refits = model.fit(grid, method="mc", n_sim=150, rng=0).null_maxima
    assert stats.ks_2samp(limit, refits).pvalue > 0.01
    tail = model.null_tail(np.quantile(limit, 0.97), grid, n_sim=200, rng=0)
    assert abs(tail.pvalue - 0.03) < 3 * np.hypot(tail.pvalue_se, (0.03 / 4000) ** 0.5)


def test_the_second_bump_beside_a_larger_one():
    edges = np.linspace(0, 10, 51)
    counts = np.rint(100 + 20_000 * line(3, 0.2, edges) + 400 * line(7, 0.2, edges))
    res = Counts(counts, edges, "exponential", 0.2).fit_sequential(n_sim=20, rng=0)
    assert res.effects.location.tolist() == pytest.approx([3, 7], abs=0.002)

    def first(x):
        return polynomial(edges)(x[:2]) + 2e4 * x[2] * line(x[3], 0.2, edges)

    expected = signed_root(counts, first, line(7, 0.2, edges), [4.6, 0, 1, 3])
    assert res.steps[1].sigma_local == pytest.approx(expected, abs=0.01) and expected > 15
    shares = res.refined.params[["eta_1", "eta_2"]] * counts.sum()
    assert shares.tolist() == pytest.approx([20_000, 400], abs=3)
    assert list(res.steps[1].params.index) == res.steps[1].model.exog_names


def test_the_refined_fit_equals_a_plain_one(rng):
    counts = rng.poisson(MEAN + 900 * line(3.1, 0.3) + 500 * line(7, 0.5))
    fit = (
        Counts(counts, EDGES, "exponential", (0.2, 0.8))
        .fit_sequential(n_sim=5, rng=0, max_effects=2)
        .refined
    )

    def mean(x):
        rest = np.diff(-np.exp(-x[6] * EDGES))
        return counts.sum() * (
            x[0] * line(*x[1:3]) + x[3] * line(*x[4:6]) + (1 - x[0] - x[3]) * rest / rest.sum()
        )

    def loglike(x):
        return stats.poisson.logpmf(counts, mean(x)).sum()

    x, cov = fit.params.to_numpy(), fit.cov_params().to_numpy()
    assert fit.llf == pytest.approx(loglike(x)) and fit.predict() == pytest.approx(mean(x))
    for step in 0.1 * cov / np.sqrt(np.diag(cov))[:, None]:
        falls = [2 * (fit.llf - loglike(x + sign * step)) for sign in (1, -1)]
        assert falls == pytest.approx([0.01, 0.01], rel=0.05)


def test_an_absorption_line(rng):
    counts = rng.poisson(MEAN - 500 * line(4.4))
    less, both = (
        Counts(counts, EDGES, "exponential", 0.35, alternative=a).fit(n_sim=50, rng=0)
        for a in ("less", "two-sided")
    )
    expected = signed_root(counts, polynomial(EDGES), line(less.theta_hat["location"]), [6, -1.5])
    assert less.statistic == both.statistic == pytest.approx(-expected, abs=1e-3) and less.sigma > 9
    assert np.log(both.pvalue_local) == pytest.approx(np.log(2) + stats.norm.logsf(less.statistic))
    assert np.log(less.pvalue_local) == pytest.approx(stats.norm.logsf(less.statistic))
    assert abs(less.refined.params["location"] - 4.4) < 3 * less.refined.bse["location"]
    assert abs(less.refined.params["eta"] * less.nobs + 500) < 3 * less.bse["eta"] * less.nobs


def test_a_dip_absorbs_no_more_events_than_there_are(rng):
    events = rng.exponential(8, 1500)
    events = events[(events < 10) & (np.abs(events - 5) > 0.6)]
    res = tohm.BumpHunt(events, "exponential", 0.35, (0, 10), alternative="less").fit(
        n_sim=5, rng=0
    )
    x = np.linspace(0, 10, 4001)
    for fit in (res, res.refined):
        density = fit.predict(x)
        assert density.min() < 1e-3 and np.trapezoid(density, x) == pytest.approx(1, abs=1e-4)


def misfits(model):
    with warnings.catch_warnings(record=True, action="always") as raised:
        model.fit(n_sim=3, rng=0)
    return [str(w.message) for w in raised if w.category is tohm.MisspecificationWarning]


def test_the_check_names_the_cause_and_the_option(rng):
    for mean, background, words in [
        (MEAN, rng.poisson(MEAN / 3), ("visibly noisy", "Template(")),
        (
            MEAN * np.exp(0.02 * (EDGES[1:] - 5) ** 2),
            "exponential",
            ("wider than", "LogPolynomial"),
        ),
        (MEAN + 5000 * line(3) + 200 * line(8), MEAN, ("second bump: use fit_sequential",)),
    ]:
        (text,) = misfits(Counts(rng.poisson(mean), EDGES, background, 0.35))
        assert all(word in text for word in words), text
    assert not misfits(Counts(rng.poisson(MEAN + 1e6 * line(3.08)), EDGES, "exponential", 0.35))
    peaked = MEAN + 3000 * line(6, 0.2)  # a real feature is no noise
    assert not misfits(Counts(rng.poisson(peaked), EDGES, peaked, 0.35))


def test_a_noisy_template_is_named_whatever_the_draw(rng):
    models = [Counts(rng.poisson(MEAN), EDGES, rng.poisson(MEAN / 3), 0.35) for _ in range(12)]
    assert sum("visibly noisy" in "".join(misfits(model)) for model in models) >= 10


@pytest.mark.parametrize("size", [1e6, 1e8])
def test_a_bump_that_dwarfs_its_background_leaves_it_right(size):
    counts = np.rint(MEAN + size * line(3.08))
    res = Counts(counts, EDGES, "exponential", 0.35).fit({"location": [3.08]}, n_sim=3, rng=0)
    assert res.params["rate"] == pytest.approx(0.3, abs=0.01)
    assert res.params["eta"] * res.nobs == pytest.approx(size, rel=1e-4)
    fit = Counts(counts, EDGES, "exponential", 0.35).fit(n_sim=3, rng=0).refined
    assert fit.params[["location", "rate"]].tolist() == pytest.approx([3.08, 0.3], abs=0.01)


def test_a_templates_replicates_have_the_size_of_the_data_and_of_the_template(rng):
    counts, simulated = rng.poisson(MEAN / 100), rng.poisson(MEAN)
    search = Counts(counts, EDGES, tohm.Template(simulated), 0.35)._search(None)
    sizes = np.mean([search.draw(rng).reshape(2, -1).sum(axis=1) for _ in range(50)], axis=0)
    assert sizes == pytest.approx([counts.sum(), simulated.sum()], rel=0.05)


ONES = np.ones(30)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tohm.Template(ONES, -ONES), "'variances' is negative"),
        (lambda: tohm.Template(ONES, ONES[1:]), "30 values but 29 variances"),
        (lambda: tohm.Template(ONES / 3), "Give the variances"),
        (lambda: tohm.Template(np.ma.masked_equal(ONES, 1)), "masked"),
        (lambda: Counts(ONES, EDGES, tohm.Template((ONES, EDGES + 0.1)), 1), "must include"),
        (lambda: tohm.BumpHunt(EDGES, tohm.Template((ONES, EDGES)), 1, (0, 10)), "binned data"),
        (lambda: Counts(ONES, EDGES, tohm.LogPolynomial(7), 1), "degree=7 is too high"),
        (lambda: Counts([90] * 5, EDGES[:6], tohm.LogPolynomial(3), 1), "degree=3 is too high"),
        (lambda: Counts(ONES, EDGES, tohm.LogPolynomial(1, "exponential"), 1), "known shape"),
        (lambda: Counts(ONES, EDGES, "uniform", 1, alternative="dip"), "alternative must be"),
        (lambda: Counts(ONES, EDGES, "uniform", 1, profile=stats.norm(125, 2)), "peak near 0"),
        (lambda: Counts(ONES, EDGES, "uniform", 1, profile=stats.poisson(1)), "discrete"),
        (lambda: Counts(ONES, EDGES, "uniform", 1, profile=stats.t), "profile must take"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
