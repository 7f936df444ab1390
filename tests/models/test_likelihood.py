import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import tohm
from tests.user_models import Line, Wave

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
NOISE = np.random.default_rng(11).normal(size=100)
WAVES = np.sin(np.outer(np.linspace(0.2, 0.4, 21), Wave.t))
ROOTS = WAVES @ NOISE / np.linalg.norm(WAVES, axis=1)


def variant(base=Wave, **attributes):
    return type("Variant", (base,), attributes)


def test_a_mixture_equals_the_built_in_model(rng):
    events = np.append(rng.exponential(40, 600) % 100, rng.normal(70, 4, 30))
    grid = {"location": np.linspace(0, 100, 26)}
    own = Line(events).fit(grid, n_sim=10, rng=0)
    built_in = tohm.BumpHunt(events, "exponential", 4, (0, 100)).fit(grid, n_sim=10, rng=0)
    np.testing.assert_allclose(own.field, built_in.field, atol=1e-5)
    np.testing.assert_allclose([own.params, own.bse], [built_in.params, built_in.bse], rtol=1e-3)
    assert own.law == tohm.ChiBarSquare()
    assert own.n_failed == 0
    limits = [res.model.fit(grid, simulate="gaussian", n_sim=400, rng=0) for res in (own, built_in)]
    assert limits[0].lkc[1] == pytest.approx(limits[1].lkc[1], rel=0.1)


@pytest.mark.parametrize(
    ("attributes", "law", "expected"),
    [
        ({}, tohm.ChiSquare(1), ROOTS**2),
        ({"law": tohm.Gaussian()}, tohm.Gaussian(), ROOTS),
        ({"bounds": {"amplitude": (None, 0)}}, tohm.ChiBarSquare(), np.minimum(ROOTS, 0) ** 2),
        ({"start": {"amplitude": 300.0}}, tohm.ChiSquare(1), ROOTS**2),
    ],
)
def test_the_law_follows_the_hypothesis(attributes, law, expected):
    res = variant(**attributes)(NOISE).fit(n_sim=10, rng=0)
    assert res.law == law
    assert res.field == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_two_tested_parameters_and_a_nuisance_of_any_scale(unit):
    class Phase(Wave):
        start = {"a": 0.0, "b": 0.0, "sd": 2 * unit}
        null = {"a": 0, "b": 0}
        bounds = {"sd": (0, None)}

        def loglike(self, params, theta, data):
            angle = theta["frequency"] * self.t
            mean = params["a"] * np.sin(angle) + params["b"] * np.cos(angle)
            return -0.5 * ((data - mean) / params["sd"]) ** 2 - np.log(params["sd"])

    angles = np.outer([0.2, 0.3], Wave.t)
    left = [np.linalg.lstsq(np.c_[np.sin(a), np.cos(a)], NOISE)[1][0] for a in angles]
    field = Phase(unit * NOISE).scan({"frequency": [0.2, 0.3]})
    assert field == pytest.approx(100 * np.log(NOISE @ NOISE / left), abs=1e-5)


def test_a_likelihood_that_is_not_smooth():
    def loglike(self, params, theta, data):
        return -np.abs(data - params["amplitude"] * (self.t > theta["at"]))

    after = NOISE[51:] + 1
    expected = 2 * (np.abs(after).sum() - np.abs(after - np.median(after)).sum())
    assert variant(loglike=loglike)(NOISE + 1).scan({"at": [50]})[0] == pytest.approx(
        expected, abs=1e-3
    )


def test_your_own_statistic():
    def local_statistic(self, theta, data):
        return stats.ttest_ind(data[: int(theta["cut"])], data[int(theta["cut"]) :]).statistic

    model = variant(
        tohm.TOHMModel,
        law=tohm.StudentT(98),
        local_statistic=local_statistic,
        t=Wave.t,
        simulate=Wave.simulate,
    )
    res = model(NOISE).fit({"cut": [30, 40, 50]}, n_sim=20, rng=0)
    assert res.pvalue_local == pytest.approx(2 * stats.t.sf(np.abs(res.field).max(), 98))
    assert "Global" in str(res.summary())


def test_points_where_the_fit_fails_are_left_out():
    def loglike(self, params, theta, data):
        return Wave.loglike(self, params, theta, data) * (
            np.nan if theta["frequency"] > 0.375 else 1
        )

    with pytest.warns(tohm.OptimizerWarning, match="3 grid points"):
        res = variant(loglike=loglike)(NOISE).fit(n_sim=20, rng=0)
    assert res.grid.size == 18
    assert res.n_failed == 0


@pytest.mark.parametrize(
    ("attributes", "options", "error", "message"),
    [
        ({"null": {}}, {}, ValueError, "must set start"),
        ({"null": {"size": 0}}, {}, ValueError, "'size'"),
        ({"bounds": {"amplitude": (1, 2)}}, {}, ValueError, "out of bounds"),
        ({"null": {"amplitude": 1}}, {}, ValueError, "depends on theta"),
        ({}, {"grid": {"f": [1]}}, ValueError, r"axes are \['f'\]"),
        ({"law": tohm.Gaussian}, {}, TypeError, "instance"),
        ({"law": tohm.StudentT(5)}, {}, ValueError, "local_statistic"),
        ({"law": tohm.F(1, 5)}, {}, ValueError, "local_statistic"),
        ({"default_grid": tohm.TOHMModel.default_grid}, {}, ValueError, "no default grid"),
        ({"simulate": tohm.TOHMModel.simulate}, {}, tohm.SimulationError, "must define simulate"),
        (
            {"simulate_alternative": tohm.TOHMModel.simulate_alternative},
            {"method": "importance"},
            NotImplementedError,
            "simulate_alternative",
        ),
    ],
)
def test_an_incomplete_model_is_explained(attributes, options, error, message):
    with pytest.raises(error, match=message):
        variant(**attributes)(NOISE).fit(n_sim=10, rng=0, **options)


def test_one_side_of_an_unbounded_parameter():
    res = variant(alternative="less")(NOISE).fit(n_sim=10, rng=0)
    assert res.statistic == pytest.approx(-ROOTS.min())
    with pytest.raises(ValueError, match="needs the signed root"):
        variant(alternative="greater", law=tohm.ChiSquare(1))(NOISE).scan()


def test_a_huge_constant_in_the_log_likelihood():
    def shifted(constant):
        return variant(loglike=lambda *arguments: Wave.loglike(*arguments) + constant)(NOISE)

    assert shifted(2e10).scan() == pytest.approx(ROOTS**2, abs=0.01)
    with pytest.raises(ValueError, match="rounding"):
        shifted(1e13).scan()


@pytest.mark.slow
def test_the_score_and_the_tilts_allow_for_a_nuisance():
    class Shelf(Wave):
        start = {"amplitude": 0.0, "level": 0.0}

        def mean(self, params, theta):
            return params["level"] + params["amplitude"] * (self.t >= theta["edge"])

        def simulate(self, params, rng):
            return params["level"] + rng.normal(size=100)

    tail = Shelf(NOISE).null_tail(36, {"edge": [20]}, rng=0)
    assert tail.pvalue == pytest.approx(stats.chi2.sf(36, 1), rel=0.3, abs=0)
    assert tail.n_sim < 2000
    grid = {"edge": np.arange(10, 91, 2)}
    res = Shelf(NOISE).fit(grid, simulate="gaussian", n_sim=2000, thresholds=[1], rng=0)
    exact = tohm.BreakpointGLM(NOISE, None, Wave.t, scale=1, shape="step").fit(
        {"theta": grid["edge"]}, thresholds=[1], rng=0
    )
    assert res.lkc[1] == pytest.approx(exact.lkc[1], rel=0.08)
    assert not any("trusted" in note for note in res.notes)


class Two(tohm.TOHMModel):
    """A second normal component. The null is a stationary point of its likelihood."""

    start = {"w": 0.1, "mu": 0.0, "s": 1.0}
    null = {"w": 0.0}
    bounds = {"w": (0, 0.5), "s": (1e-3, None)}

    def loglike(self, p, theta, y):
        first, second = (np.exp(-0.5 * ((y - m) / p["s"]) ** 2) for m in (p["mu"], theta["m"]))
        return np.log(((1 - p["w"]) * first + p["w"] * second) / p["s"])

    def simulate(self, p, rng):
        return rng.normal(p["mu"], p["s"], 100)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_likelihood_that_one_start_cannot_climb(seed):
    y = np.random.default_rng(seed).normal(np.repeat([-1.0, 1.0], 50), 0.3)
    model = Two(y)
    places = np.linspace(-2, 2, 9)

    def best(m):
        def loss(p):
            return -np.maximum(model.loglike(dict(zip(model.start, p)), {"m": m}, y), -1e3).sum()

        starts = itertools.product([0.05, 0.45], [-1, 0, 1], [0.3, 1])
        bounds = [(0, 0.5), (-3, 3), (0.1, 3)]
        return -min(optimize.minimize(loss, start, bounds=bounds).fun for start in starts)

    with np.errstate(all="ignore"):
        expected = [2 * (best(m) + 50 + 100 * np.log(y.std())) for m in places]
    res = model.fit({"m": places}, n_sim=4, rng=0)
    np.testing.assert_allclose(res.field, expected, atol=1e-3)
    assert res.statistic > 80
    assert res.statistic == pytest.approx(2 * (res.llf - res.llnull))


class Needle(Wave):
    """The effect is felt only where another parameter is close to 37."""

    start = {"amplitude": 0.0, "key": 0.0}

    def mean(self, params, theta):
        return np.exp(-((params["key"] - 37) ** 2)) * super().mean(params, theta)


def test_a_search_that_stays_at_the_null_warns_and_takes_starts(rng):
    y = np.sin(0.3 * Wave.t) + rng.normal(size=100)
    grid = {"frequency": [0.29, 0.3, 0.31]}
    with pytest.warns(tohm.OptimizerWarning, match="No fit left the null"):
        Needle(y).fit(grid, n_sim=4, rng=0)
    model = Needle(y)
    model.starts = [{"amplitude": 0.5, "key": 37}]
    np.testing.assert_allclose(model.scan(grid), Wave(y).scan(grid), atol=1e-4)
    model.starts = [{"kye": 37}]
    with pytest.raises(ValueError, match="starts must be.*kye"):
        model.scan(grid)


def test_a_null_with_several_modes(rng):
    t = np.arange(100.0)

    class Beat(tohm.TOHMModel):
        start = {"a": 0.0, "rate": 1.0}
        null = {"a": 0.0}
        bounds = {"rate": (0.1, 3)}

        def loglike(self, p, theta, y):
            bump = p["a"] * np.exp(-0.5 * ((t - theta["m"]) / 4) ** 2)
            return -0.5 * (y - 2 * np.sin(p["rate"] * t / 5) - bump) ** 2

    y = 2 * np.sin(2.2 * t / 5) + rng.normal(size=100)
    grid = {"m": np.linspace(10, 90, 9)}
    told = Beat(y)
    told.start = {"a": 0.0, "rate": 2.2}
    np.testing.assert_allclose(Beat(y).scan(grid), told.scan(grid), atol=1e-4)
