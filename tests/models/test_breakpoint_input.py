"""Input as people have it gives the clean result, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import tohm
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
_rng = np.random.default_rng(8)
X = _rng.integers(0, 25, 70).astype(float)
DATA = pd.DataFrame({"x": X, "z": _rng.integers(0, 2, 70), "w": 1.0})
DATA["y"] = np.round(X + plain.hinge(X, 12, 1) + DATA.z + 2 * _rng.normal(size=70))


def fit(data, formula="y ~ x + z", grid=None, **options):
    return tohm.BreakpointGLM.from_formula(formula, data, x="x", **options).fit(
        grid, n_sim=30, rng=0
    )


CLEAN = fit(DATA)


def is_clean(res):
    return np.allclose([res.statistic, res.log_pvalue], [CLEAN.statistic, CLEAN.log_pvalue], 1e-5)


@given(st.randoms())
def test_shuffled_rows_with_tied_x(random):
    shuffled = DATA.sample(frac=1, random_state=random.getrandbits(30))
    res = fit(shuffled)
    assert res.log_pvalue == CLEAN.log_pvalue
    pd.testing.assert_series_equal(res.fittedvalues.sort_index(), CLEAN.fittedvalues)


@pytest.mark.parametrize("move", [lambda x: x + 1e9, lambda x: x * 1e-9, lambda x: x * 1e9])
def test_x_of_any_size(move):
    res = fit(DATA.assign(x=move(X)))
    assert is_clean(res)
    unmoved = (res.theta_hat["theta"] - move(0)) / (move(1) - move(0))
    assert unmoved == pytest.approx(CLEAN.theta_hat["theta"])
    assert res.fittedvalues.to_numpy() == pytest.approx(CLEAN.fittedvalues.to_numpy(), abs=1e-4)


@pytest.mark.parametrize(
    "types",
    [
        {"x": "Int64", "y": "Float64", "z": "boolean"},
        {"x": object, "y": object, "z": object},
        {"x": "category", "y": "float32", "z": bool},
        {"x": str, "y": "string", "z": "uint8"},
    ],
)
def test_any_type_that_holds_numbers(types):
    data = DATA.astype(types).set_axis(["row"] * 70)
    before = data.copy()
    assert is_clean(fit(data))
    exog = data[["x", "z"]].assign(const=1)
    assert is_clean(tohm.BreakpointGLM(data.y, exog, data.x).fit(n_sim=30, rng=0))
    pd.testing.assert_frame_equal(data, before)


def test_lists_and_series_with_any_index():
    exog = [[1, x, z] for x, z in zip(X, DATA.z)]
    y, x = DATA.y.set_axis(range(100, 170)), pd.Series(X, [f"r{k}" for k in range(70)])
    for model in (tohm.BreakpointGLM(list(DATA.y), exog, list(X)), tohm.BreakpointGLM(y, exog, x)):
        assert is_clean(model.fit(n_sim=30, rng=0))


def test_a_break_on_a_data_value_includes_it():
    grid = {"theta": X[0] + np.array([-0.5, 0, 0.5]), "alpha": [0]}
    field = fit(DATA, grid=grid).field[:, 0]
    assert field[0] == pytest.approx(field[1]) != field[2]


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days,
        lambda days: days.dt.date,
        lambda days: days.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda days: days.dt.to_period("D"),
        lambda days: days.astype("datetime64[s]").astype("category"),
    ],
)
def test_dates(convert):
    start = pd.Timestamp("2001-02-03")
    data = DATA.assign(x=convert(start + pd.to_timedelta(DATA.x, unit="D")))
    res = fit(data)
    theta = res.theta_hat["theta"]
    days = ((theta.tz_convert(None) if theta.tz else theta) - start) / pd.Timedelta(days=1)
    assert is_clean(res) and days == pytest.approx(CLEAN.theta_hat["theta"])
    assert res.params.index.tolist() == ["Intercept", "x", "z", "xi"]
    assert res.predict(data[:3]).tolist() == pytest.approx(CLEAN.fittedvalues[:3].tolist())
    assert res.theta_conf_int().loc["theta", 0] < theta
    assert fit(data, grid={"theta": [theta]}).statistic == pytest.approx(res.statistic)
    with pytest.raises(ValueError, match="holds dates"):
        fit(data, grid={"theta": [1, 2]})


def test_zero_weights_and_missing_values_leave_rows_out():
    extra = pd.DataFrame(
        {"x": [3, 99, np.nan, 4], "y": [1e6, np.nan, 0, 0], "z": 0, "w": [0, 1, 1, None]}
    )
    data = pd.concat([extra, DATA], ignore_index=True)
    res = fit(data, weights="w", missing="drop")
    assert is_clean(res) and (res.nobs, res.n_dropped) == (70, 3)
    assert "3 dropped" in str(res.summary())
    exog = sm.add_constant(data[["x", "z"]])
    model = tohm.BreakpointGLM(data.y, exog, data.x, weights=data.w, missing="drop")
    assert is_clean(model.fit(n_sim=30, rng=0))


def spoil(name, value):
    return DATA.assign(**{name: DATA[name].astype(object).mask(DATA.index == 5, value)})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoil("y", np.nan), {}, "'y' is missing"),
        (spoil("x", np.inf), {"missing": "drop"}, "'x' is infinite"),
        (spoil("x", "1,5"), {}, "'x' must hold numbers.*'1,5'"),
        (spoil("z", "n/a"), {}, "'z' must hold numbers.*'n/a'"),
        (DATA.assign(z=[f"{k},5" for k in range(70)]), {}, "'z' must hold numbers"),
        (spoil("w", -1), {"weights": "w"}, "'w' is negative"),
        (DATA.assign(y=3), {}, "'y' is constant"),
        (DATA.assign(x=3), {}, "'x' is constant"),
        (DATA.assign(y=2 * X), {}, "fit 'y' exactly"),
        (DATA.assign(y=plain.hinge(X, 12, 1)), {"grid": {"theta": [11, 12]}}, "'y' exactly"),
        (DATA.assign(z=2 * X + 1), {}, r"'z' is collinear with \['x'\]"),
        (DATA[:5], {}, "too few rows"),
        (DATA, {"formula": "y ~ np.log(x - 3)"}, "NaN|infinite"),
        (DATA, {"formula": "y ~ nothing"}, "nothing"),
        (DATA, {"weights": "nothing"}, "'nothing' is not a column"),
        (DATA, {"family": sm.families.Binomial(), "trials": "w"}, "'y' is (above|negative)"),
        (DATA.assign(y=X + 0.5), {"family": sm.families.Poisson()}, "'y'.*whole count"),
        (DATA.assign(y=X), {"family": sm.families.Gamma()}, "'y' is not positive"),
        (DATA.assign(y=X > 10), {"family": sm.families.Binomial()}, "complete separation"),
        (DATA, {"family": sm.families.Tweedie()}, "Tweedie is not supported"),
        (DATA, {"exposure": "w"}, "log link"),
        (DATA, {"cov_type": "cluster"}, "groups"),
        (DATA, {"grid": {"tau": [1, 2]}}, "needs \\['theta'\\]"),
        (DATA, {"grid": {"theta": [50, 60]}}, "runs from 0 to 24"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **options)


def test_cases_above_trials():
    with pytest.raises(ValueError, match="'cases' is above its trials 'births'"):
        data = tohm.datasets.load_down().assign(births=20)
        tohm.BreakpointLogit.from_formula("cases ~ age", data, x="age", trials="births")


def test_misaligned_and_unequal_columns():
    with pytest.raises(ValueError, match="another order"):
        tohm.BreakpointGLM(DATA.y, None, DATA.x[::-1])
    with pytest.raises(ValueError, match="'x' has 69"):
        tohm.BreakpointGLM(DATA.y, None, X[1:])


def test_a_misspelt_keyword():
    with pytest.raises(TypeError, match="weigths"):
        fit(DATA, weigths="w")
