"""A user's null is searched for all its modes."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import tohm
from tests.user_models import Line

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
FREQUENCIES = {"f": np.linspace(0.1, 0.2, 21)}


class SecondPeriod(tohm.TOHMModel):
    """A wave of the frequency f, beside one whose period P is a nuisance."""

    start = {"A": 1.0, "B": 0.0, "P": 12.0, "a": 0.0, "b": 0.0}
    null = {"a": 0.0, "b": 0.0}

    def __init__(self, amplitudes, span=100, seed=0):
        rng = np.random.default_rng(seed)
        self.t = np.sort(rng.uniform(0, span, 60))
        waves = [self.wave(size, 0, 1 / period) for period, size in amplitudes.items()]
        super().__init__(sum(waves) + rng.normal(size=60))

    def wave(self, sine, cosine, frequency):
        angle = 2 * np.pi * frequency * self.t
        return sine * np.sin(angle) + cosine * np.cos(angle)

    def loglike(self, p, theta, y):
        second = self.wave(p["a"], p["b"], theta["f"])
        return -0.5 * (y - self.wave(p["A"], p["B"], 1 / p["P"]) - second) ** 2

    def simulate(self, p, rng):
        return self.wave(p["A"], p["B"], 1 / p["P"]) + rng.normal(size=60)

    def least_squares(self, period, *fixed_frequencies, y=None):
        """The largest log-likelihood with P near a `period`, by linear fits."""

        def loss(frequency):
            frequencies = [frequency, *fixed_frequencies]
            columns = [self.wave(*unit, f) for f in frequencies for unit in np.eye(2)]
            return np.linalg.lstsq(np.transpose(columns), self.data if y is None else y)[1][0] / 2

        near = 1 / period + np.array([-0.3, 0.3]) / np.ptp(self.t)
        return -optimize.minimize_scalar(loss, bounds=near, options={"xatol": 1e-9}).fun


def optimizer_warnings(model, grid):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(grid, n_sim=4, rng=0)
    return res, [str(each.message) for each in caught if each.category is tohm.OptimizerWarning]


@pytest.mark.slow
def test_a_period_that_the_null_can_describe_is_no_discovery():
    model = SecondPeriod({7.3: 2})
    res, raised = optimizer_warnings(model, FREQUENCIES)
    assert res.llnull == pytest.approx(-28.4, abs=0.05)
    assert res.llnull == pytest.approx(model.least_squares(7.3), abs=1e-4)
    assert res.pvalue > 0.05
    assert not raised
    assert any("several modes" in note and "P = 7.3" in note for note in res.notes)


@pytest.mark.parametrize(
    ("period", "span"), [(2.3, 100), pytest.param(7.3, 3000, marks=pytest.mark.slow)]
)
def test_the_null_finds_a_period_off_the_grid_or_of_many_cycles(period, span):
    model = SecondPeriod({period: 2}, span, seed=4)
    expected = 2 * (model.least_squares(period, 0.18) - model.least_squares(period))
    assert model.scan({"f": [0.18]})[0] == pytest.approx(expected, abs=1e-3)


def test_a_second_period_is_kept_when_the_null_takes_the_one_on_the_grid():
    model = SecondPeriod({12.2: 2, 1 / 0.15: 3})
    expected = 2 * (model.least_squares(12.2, 0.15) - model.least_squares(1 / 0.15))
    assert model.scan({"f": [0.14, 0.15, 0.16]})[1] == pytest.approx(expected, abs=1e-3)


def test_a_significant_result_warns_until_bounds_leave_one_mode(rng):
    x = np.arange(60.0)

    def line(place):
        return 5 * np.exp(-0.5 * (x - place) ** 2)

    class SecondLine(tohm.TOHMModel):
        start = {"place": 10.0, "a": 0.0}
        null = {"a": 0.0}

        def loglike(self, p, theta, y):
            return -0.5 * (y - line(p["place"]) - p["a"] * line(theta["at"])) ** 2

        def simulate(self, p, rng):
            return line(p["place"]) + rng.normal(size=60)

    model = SecondLine(2 * line(10) + line(40) + rng.normal(size=60))
    grid = {"at": np.arange(38, 43)}
    res, raised = optimizer_warnings(model, grid)
    assert any("significant, but the null's likelihood has several" in text for text in raised)
    model.bounds = {"place": (9, 11)}
    bounded, raised = optimizer_warnings(model, grid)
    assert bounded.statistic == pytest.approx(res.statistic)
    assert not raised


def test_replicates_come_from_the_highest_mode_and_their_nulls_follow_an_effect():
    model = SecondPeriod({7.3: 2})
    search = model._search(FREQUENCIES)
    rng = np.random.default_rng(1)
    assert np.corrcoef(search.draw(rng), model.wave(1, 0, 1 / 7.3))[0, 1] > 0.6
    elsewhere = model.wave(2, 0, 0.19) + rng.normal(size=60)
    fits = search.null.fit(elsewhere, search.null.thetas)
    assert fits.llnull == pytest.approx(model.least_squares(1 / 0.19, y=elsewhere), abs=1e-4)


@pytest.mark.slow
def test_a_known_source_far_from_its_start_on_a_map(rng):
    u, v = np.indices((14, 14)).reshape(2, -1)

    def blob(x, y):
        return np.exp(-0.5 * ((u - x) ** 2 + (v - y) ** 2))

    class Map(tohm.TOHMModel):
        start = {"A": 1.0, "x": 2.0, "y": 2.0, "a": 0.0}
        null = {"a": 0.0}

        def loglike(self, p, theta, image):
            mean = p["A"] * blob(p["x"], p["y"]) + p["a"] * blob(theta["u"], theta["v"])
            return -0.5 * (image - mean) ** 2

    image = 6 * blob(11, 10) + rng.normal(size=len(u))
    best = optimize.least_squares(lambda p: image - p[0] * blob(p[1], p[2]), [6, 11, 10])
    null = Map(image)._search({"u": [9, 11], "v": [8, 10]}).null
    assert null.observed.llnull == pytest.approx(-best.cost, abs=1e-4)


class Decay(tohm.TOHMModel):
    """A bump on a decay, whose lifetime has no bounds and makes `loglike` raise if negative."""

    start = {"size": 1.0, "lifetime": 1.0, "a": 0.0}
    null = {"a": 0.0}
    t = np.linspace(0, 10, 80)

    def mean(self, p, at):
        if p["lifetime"] < -5:
            raise RuntimeError("no such lifetime")
        return p["size"] * np.exp(-self.t / p["lifetime"]) + p["a"] * np.exp(-((self.t - at) ** 2))

    def loglike(self, p, theta, y):
        return -0.5 * (y - self.mean(p, theta["at"])) ** 2

    def simulate(self, p, rng):
        return self.mean(p, 0) + rng.normal(size=80)


def test_a_significant_result_with_one_mode_does_not_warn(rng):
    y = Decay(None).mean({"size": 20, "lifetime": 3, "a": 4}, 6) + rng.normal(size=80)
    res, raised = optimizer_warnings(Decay(y), {"at": np.linspace(4, 8, 9)})
    assert res.pvalue < 1e-3
    assert not raised
    assert not any("modes" in note for note in res.notes)


def test_an_ordinary_null_costs_less_than_a_replicate_more(rng):
    calls = []

    class Counted(Line):
        def loglike(self, params, theta, data):
            calls.append(1)
            return super().loglike(params, theta, data)

    search = Counted(rng.exponential(40, 300) % 100)._search({"location": np.linspace(0, 100, 26)})
    for_the_data = len(calls)
    search.scan(search.draw(rng))
    assert for_the_data < 2 * (len(calls) - for_the_data)
