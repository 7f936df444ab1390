"""The degree of a spectrum's background: its choice, and the warnings of a wrong background."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

import tohm
from tohm.models.mixture.cell_fit import CellCounts, CellEffects, CellModel
from tohm.models.mixture.degree import choose_degree

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
Counts = tohm.BumpHunt.from_counts
generator = np.random.default_rng

EDGES = np.linspace(0, 10, 41)
FALLING = 2000 * np.exp(-0.3 * EDGES[1:])
MASS = np.linspace(1760, 7000, 51)


def line(at, width=0.35):
    return np.diff(stats.norm.cdf(EDGES, at, width))


def dijets(n_events, seed, degree=None):
    u = (MASS[1:] + MASS[:-1]) / 26000
    shape = (1 - u) ** 8.2 / u ** (6.2 + 0.23 * np.log(u))
    counts = generator(seed).poisson(n_events * shape / shape.sum())
    return Counts(counts, MASS, tohm.LogPolynomial(degree), lambda mass: 0.05 * mass)


def degree_of(model):
    return sum(name.startswith("poly") for name in model.exog_names)


def misfits(call, **options):
    with warnings.catch_warnings(record=True, action="always") as raised:
        call(rng=0, **options)
    return " ".join(str(w.message) for w in raised if w.category is tohm.MisspecificationWarning)


@pytest.mark.parametrize("true_degree", [0, 1, 2, 4, 6])
def test_the_degree_is_one_more_than_that_of_an_exact_polynomial(true_degree):
    u = (EDGES[1:] + EDGES[:-1]) / 10 - 1
    counts = np.rint(5000 * np.exp(0.3 * np.polynomial.Legendre.basis(true_degree)(u)))
    assert degree_of(Counts(counts, EDGES, tohm.LogPolynomial(), 0.2)) == true_degree + 1


@pytest.mark.parametrize(
    ("signal", "options"),
    [
        (300 * line(5), {}),
        (1e7 * line(3.08), {}),
        (1e5 * line(3.08, width=0.4), {}),
        (600 * line(2) + 400 * line(5) + 300 * line(8), {}),
        (400 * line(3) - 400 * line(7), {"alternative": "two-sided"}),
        (-600 * line(4), {"alternative": "less"}),
        (1e5 * line(4.1, width=0.55), {"width": (0.2, 0.8)}),
    ],
    ids=["one", "huge", "too wide", "three", "both signs", "dip", "unknown width"],
)
def test_real_effects_do_not_raise_the_degree(signal, options):
    options = {"width": 0.35} | options
    model = Counts(np.rint(FALLING + signal), EDGES, tohm.LogPolynomial(), **options)
    assert degree_of(model) == 2


def test_the_choice_is_named_and_is_then_like_a_fixed_degree():
    chosen = dijets(1.1e6, seed=4)
    degree = degree_of(chosen)
    fixed = dijets(1.1e6, seed=4, degree=degree)
    assert degree >= 4
    np.testing.assert_array_equal(chosen.scan(), fixed.scan())

    null = dijets(1.1e6, seed=4).simulate_null(n_sim=100, simulate="gaussian", rng=0)
    res = chosen.fit(null=null)
    assert res.sigma < 2
    assert f"degree {degree}, chosen from the data" in " ".join(str(res.summary()).split())


def test_events_get_the_degree_of_their_law():
    quantiles = (np.arange(20_000) + 0.5) / 20_000
    events = stats.truncnorm(-1, 3).ppf(quantiles)
    events = np.append(events, stats.norm(1.5, 0.08).ppf(quantiles[25::50]))
    assert degree_of(tohm.BumpHunt(events, tohm.LogPolynomial(), 0.08, (-1, 3))) == 3


def test_a_known_shape_leaves_the_polynomial_only_the_rest():
    wavy = FALLING * (2 + np.sin(2 * EDGES[1:]))
    counts = np.rint(wavy * np.exp(0.05 * EDGES[1:]))
    assert degree_of(Counts(counts, EDGES, tohm.LogPolynomial(times=wavy), 0.35)) == 2


def test_the_noise_of_a_template_with_errors_does_not_raise_the_degree():
    rng = generator(0)
    degrees = []
    for _ in range(9):
        background = tohm.LogPolynomial(times=tohm.Template(rng.poisson(FALLING / 20)))
        degrees.append(degree_of(Counts(rng.poisson(FALLING), EDGES, background, 0.35)))
    assert np.median(degrees) == 1


@pytest.mark.parametrize(
    ("counts", "degree"),
    [([900, 100, 500], 0), ([900, 300, 100, 30], 1), ([1, 0, 1, 0, 1, 1], 0), ([3, 2, 1, 1, 1], 1)],
)
def test_few_bins_or_events_get_a_degree_that_they_bear(counts, degree):
    model = Counts(counts, np.arange(len(counts) + 1), tohm.LogPolynomial(), 0.5)
    assert degree_of(model) == degree
    assert np.isfinite(model.scan()).all()


def test_several_bumps_are_found_against_the_chosen_degree():
    counts = generator(1).poisson(FALLING + 600 * line(2.5) + 300 * line(7))
    found = Counts(counts, EDGES, tohm.LogPolynomial(), 0.35).fit_sequential(rng=0)
    assert sorted(found.effects["location"]) == pytest.approx([2.5, 7], abs=0.2)


def test_an_effect_of_too_low_a_degree_warns():
    model = dijets(1.1e6, seed=4, degree=3)
    assert "degree 3 may be too low" in misfits(model.fit, n_sim=100)
    assert "degree 3 may be too low" in misfits(model.fit_sequential, n_sim=100)


@pytest.mark.parametrize(("size", "alternative"), [(400, "greater"), (-400, "two-sided")])
def test_a_real_effect_on_the_right_degree_does_not_warn(size, alternative):
    counts = np.rint(FALLING + size * line(5))
    model = Counts(counts, EDGES, tohm.LogPolynomial(1), 0.35, alternative=alternative)
    assert not misfits(model.fit_sequential, n_sim=100)


def test_an_effect_on_the_highest_degree_warns():
    u = (EDGES[1:] + EDGES[:-1]) / 10 - 1
    mean = 5000 * np.exp(0.3 * np.polynomial.Legendre.basis(12)(u)) + 2000 * line(5, 0.1)
    model = Counts(np.rint(mean), EDGES, tohm.LogPolynomial(), 0.1)
    text = misfits(model.fit, grid={"location": [4.9, 5, 5.1]}, n_sim=20, simulate="gaussian")
    assert "its highest degree, 12" in text


def test_a_fit_that_finds_nothing_chooses_no_degree(monkeypatch):
    monkeypatch.delattr("tohm.models.mixture.bump.degree.choose_degree")
    res = Counts(np.rint(FALLING), EDGES, tohm.LogPolynomial(1), 0.35).fit(n_sim=20, rng=0)
    assert res.pvalue > 0.5


@pytest.mark.parametrize(("spread", "warns"), [(1.5, True), (0.4, False)])
def test_a_template_with_uneven_weights_warns(spread, warns):
    rng = generator(8)
    bins = np.repeat(np.arange(40), rng.poisson(FALLING))
    weights = rng.lognormal(0, spread, bins.size)
    template = tohm.Template(np.bincount(bins, weights), np.bincount(bins, weights**2))
    model = Counts(rng.poisson(FALLING), EDGES, template, 0.35)
    assert ("too uneven" in misfits(model.fit, n_sim=20)) == warns


def test_samples_with_different_weights_that_meet_do_not_warn():
    weights = np.where(EDGES[1:] < 4, 20, 0.5)
    simulated = generator(0).poisson(FALLING / weights)
    template = tohm.Template(weights * simulated, weights**2 * simulated)
    model = Counts(np.rint(FALLING), EDGES, template, 0.35)
    assert "too uneven" not in misfits(model.fit, n_sim=20)


def pixels(mean_at):
    """A square of 400 cells with one node each, and a Gaussian candidate on each."""
    axis = np.linspace(-0.95, 0.95, 20)
    nodes = np.reshape(np.meshgrid(axis, axis), (2, -1))

    def moved(candidates, moves):
        centres = nodes.T[candidates] + 0.1 * moves
        return stats.norm.pdf(centres[:, :, None], nodes, 0.1).prod(axis=1) / 100

    table = moved(np.arange(400), np.zeros((400, 2)))
    effects = CellEffects(table=sparse.csr_array(table * (table > 1e-9)), moved=moved, n_moves=2)
    counts = mean_at(*nodes)
    cells = CellCounts(counts=counts, nodes=nodes, weights=np.ones(400), first_nodes=np.arange(400))
    return cells, effects


def test_the_quick_fit_has_the_deviance_of_a_poisson_regression():
    cells, effects = pixels(lambda u, v: generator(0).poisson(30 * np.exp(u - v * v)))
    model = CellModel(cells, effects, degree=2)
    u, v = cells.nodes
    design = np.column_stack([u**0, u, v, u * u, u * v, v * v])
    expected = sm.GLM(cells.counts, design, sm.families.Poisson()).fit().deviance
    assert model.with_degree(model.flat_fit(), 2).deviance == pytest.approx(expected, abs=0.05)


def test_the_rule_serves_two_axes():
    def mean_at(u, v):
        source = stats.norm.pdf(u, 0.31, 0.1) * stats.norm.pdf(v, -0.2, 0.1)
        return np.rint(300 * np.exp(u - v * v) + 1000 * source)

    assert choose_degree(*pixels(mean_at), "greater") == 4  # the next even degree
