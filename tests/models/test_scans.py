import tracemalloc

import numpy as np
import pandas as pd
import pytest

import tohm
from tests.fields import box_curvatures, smooth_fields

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
LAW, AXES = tohm.Gaussian(), {"u": np.linspace(0, 1, 30), "v": np.geomspace(1, 9, 20)}
NULLS = np.array(list(smooth_fields(100, (30, 20), 3, np.random.default_rng(0))))
FIELD = 5 * np.outer(np.hanning(30), np.hanning(20))
FIELD[:5, :5] = np.nan
WHOLE = tohm.global_pvalue(FIELD, NULLS, LAW, AXES, [1, 2])


def long(field, seed):
    table = tohm.Grid(AXES).to_frame().assign(z=field.ravel())
    return table.dropna().sample(frac=1, random_state=seed)


def test_every_form_of_input_gives_one_result():
    tables = [long(null, k) for k, null in enumerate(NULLS)]
    stacked = pd.concat(table.assign(toy=k) for k, table in enumerate(tables))
    masked = tohm.Grid(AXES, ~np.isnan(FIELD))
    counts = [tohm.euler_characteristic(null, [2, 1], masked) for null in NULLS]
    for res in [
        tohm.global_pvalue(FIELD, iter(NULLS), LAW, AXES, [1, 2]),
        tohm.global_pvalue(np.nan_to_num(FIELD, nan=99), list(NULLS), LAW, masked, [1, 2]),
        tohm.global_pvalue(long(FIELD, 0), iter(tables), LAW, None, [1, 2], value="z"),
        tohm.global_pvalue(long(FIELD, 0), stacked, LAW, None, [1, 2], value="z", replicate="toy"),
        tohm.global_pvalue(FIELD, law=LAW, grid=AXES, thresholds=[2, 1], ec_counts=counts),
    ]:
        assert res.pvalue == pytest.approx(WHOLE.pvalue) and res.theta_hat.equals(WHOLE.theta_hat)
    bare = tohm.global_pvalue(WHOLE.statistic, law=LAW, thresholds=[2, 1], ec_counts=counts, ndim=2)
    assert bare.pvalue == pytest.approx(WHOLE.pvalue) and "Global" in str(bare.summary())
    assert bare.pvalue_at(0.0) == 1


@pytest.mark.parametrize("name", ["t", "F", "chi2"])
def test_other_laws_give_the_curvatures_of_their_gaussian_parts(name, rng):
    parts = np.array(list(smooth_fields(3000, (40, 40), 5, rng))).reshape(300, 10, 40, 40)
    noise = (parts[:, 2:] ** 2).mean(axis=1)
    fields, law = {
        "t": (parts[:, 0] / np.sqrt(noise), tohm.StudentT(8)),
        "F": ((parts[:, :2] ** 2).mean(axis=1) / noise, tohm.F(2, 8)),
        "chi2": (8 * noise, tohm.ChiSquare(8)),
    }[name]
    res = tohm.global_pvalue(fields[0], fields[1:], law)
    exact, error = box_curvatures((40, 40), 5)[2], np.sqrt(res.lkc_cov[2, 2])
    assert abs(res.lkc[2] - exact) < 3 * error + 0.08 * exact and error < 0.15 * exact


def test_null_fields_are_not_kept(rng):
    tracemalloc.start()
    tohm.global_pvalue(rng.normal(size=20_000), (rng.normal(size=20_000) for _ in range(300)), LAW)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 20_000 * 8


def test_a_null_field_with_holes_counts_as_failed():
    nulls = NULLS.copy()
    nulls[3, 20, 10] = np.nan
    with pytest.warns(tohm.OptimizerWarning, match="1 of 100"):
        assert tohm.global_pvalue(FIELD, nulls, LAW, AXES, [1, 2]).pvalue > WHOLE.pvalue


def test_what_needs_a_model_says_so():
    assert WHOLE.model is None
    for ask in (lambda: WHOLE.params, WHOLE.predict, lambda: WHOLE.sensitivity([2])):
        with pytest.raises(tohm.ModelRequiredError, match="needs the model"):
            ask()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((FIELD, NULLS[:, 1:], LAW), {}, "shape"),
        ((FIELD, NULLS[:1], LAW), {}, "at least 2"),
        ((FIELD, iter([]), LAW), {}, "at least 2"),
        ((FIELD * np.nan, NULLS, LAW), {}, "finite"),
        ((FIELD, None, LAW), {}, "either"),
        ((FIELD, NULLS, tohm.ChiSquare(1)), {"alternative": "less"}, "no sign"),
        ((long(FIELD, 0), NULLS, LAW), {}, "value must name"),
        ((pd.concat([long(FIELD, 0)] * 2), NULLS, LAW), {"value": "z"}, "repeats a grid point"),
        ((long(FIELD, 0), [long(FIELD, 0).assign(u=0.5)], LAW), {"value": "z"}, "'u' is not on"),
        ((3.0, None, LAW), {"ec_counts": [[1], [2]], "thresholds": [1]}, "ndim"),
        (
            (3.0, None, LAW),
            {"ec_counts": [1, 2], "thresholds": [1, 2], "ndim": 2},
            "a row for each",
        ),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tohm.global_pvalue(*arguments, **options)


def test_a_series_is_indexed_by_its_coordinates():
    observed, *nulls = (long(f, 1).set_index(["u", "v"])["z"] for f in (FIELD, *NULLS))
    res = tohm.global_pvalue(observed, nulls, LAW, thresholds=[1, 2])
    assert res.pvalue == pytest.approx(WHOLE.pvalue) and res.theta_hat.equals(WHOLE.theta_hat)


def test_coordinates_may_span_many_decades_and_differ_by_rounding():
    table = tohm.Grid({"m": np.geomspace(1e-22, 1, 30), "v": range(20)}).to_frame()
    table = table.assign(z=NULLS[0].ravel(), v=table.v * 0.1 + 1e-17 * (table.m > 1e-9))
    np.testing.assert_array_equal(tohm.global_pvalue(table, NULLS, LAW, value="z").field, NULLS[0])
