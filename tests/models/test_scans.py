import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

import tohm
from tests.fields import box_curvatures, smooth_fields

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
LAW = tohm.Gaussian()
AXES = {"u": np.linspace(0, 1, 30), "v": np.geomspace(1, 9, 20)}
NULLS = np.array(list(smooth_fields(100, (30, 20), 3, np.random.default_rng(0))))
FIELD = 5 * np.outer(np.hanning(30), np.hanning(20))
FIELD[:5, :5] = np.nan
WHOLE = tohm.global_pvalue(FIELD, NULLS, LAW, tohm.Grid(AXES, ~np.isnan(FIELD)), [1, 2])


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
        assert res.pvalue == pytest.approx(WHOLE.pvalue, rel=1e-6, abs=0)
        assert res.theta_hat.equals(WHOLE.theta_hat)
    bare = tohm.global_pvalue(WHOLE.statistic, law=LAW, thresholds=[2, 1], ec_counts=counts, ndim=2)
    assert bare.pvalue == pytest.approx(WHOLE.pvalue, rel=1e-6, abs=0)
    assert "Global" in str(bare.summary())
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
    exact = box_curvatures((40, 40), 5)[2]
    error = np.sqrt(res.lkc_cov[2, 2])
    assert abs(res.lkc[2] - exact) < 3 * error + 0.08 * exact
    assert error < 0.15 * exact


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
    assert res.pvalue == pytest.approx(WHOLE.pvalue, rel=1e-6, abs=0)
    assert res.theta_hat.equals(WHOLE.theta_hat)


def test_coordinates_may_span_many_decades_and_differ_by_rounding():
    table = tohm.Grid({"m": np.geomspace(1e-22, 1, 30), "v": range(20)}).to_frame()
    table = table.assign(z=NULLS[0].ravel(), v=table.v * 0.1 + 1e-17 * (table.m > 1e-9))
    np.testing.assert_array_equal(tohm.global_pvalue(table, NULLS, LAW, value="z").field, NULLS[0])


@pytest.mark.parametrize("factor", [9, 3, 1.6])
def test_null_fields_that_refute_the_law_give_only_a_limit(factor, rng):
    scales = np.where(np.arange(300) < 20, factor, 1)
    nulls = rng.chisquare(2, (201, 300)) * scales
    nulls[0, 5] = 22 * factor
    with pytest.warns(tohm.TailMismatchWarning, match="nothing is extrapolated"):
        res = tohm.global_pvalue(nulls[0], nulls[1:], tohm.ChiSquare(2))
    assert res.pvalue == pytest.approx(1 / 201)
    assert "p < 0.00498" in str(res.summary())
    assert res.pvalue > 1 - np.prod(1 - np.exp(-11 * factor / scales))
    with pytest.raises(ValueError, match="refute the law"):
        res.critical_value(1e-6)


def test_ec_counts_that_refute_the_curve_give_only_a_limit():
    counts = [tohm.euler_characteristic(2 * null, [0.5, 1, 1.5, 4]) for null in NULLS]
    res = tohm.global_pvalue(8.0, law=LAW, thresholds=[0.5, 1, 1.5, 4], ec_counts=counts, ndim=2)
    assert res.pvalue > 0.1
    assert "p < " in str(res.summary())


def test_the_identity_permutation_is_left_out(rng):
    def t(data):
        return stats.ttest_1samp(data, 0).statistic

    data = 4.5 * ndimage.gaussian_filter1d(rng.normal(size=(20, 101)), 6)
    law = tohm.StudentT(19)
    data[:, 40:60] += 3
    flips = [t(data * rng.choice([-1, 1], (20, 1))) for _ in range(199)]
    without, res = (tohm.global_pvalue(t(data), f, law) for f in (flips, [t(data), *flips]))
    assert res.pvalue == without.pvalue < 1e-7
    assert "identity permutation" in res.notes[0]
    every = [*flips, t(data), -t(data)]
    options = {"alternative": "two-sided"}
    assert tohm.global_pvalue(t(data), every, law, **options).pvalue < 1e-7
    assert tohm.global_pvalue(t(data), every, law, method="mc", **options).pvalue == pytest.approx(
        2 / 201
    )


def test_a_hole_in_the_observed_field_alone_is_located():
    holed = 5 * np.outer(np.hanning(30), np.hanning(20))
    holed[12:18, 8:12] = np.nan
    with pytest.warns(tohm.OptimizerWarning, match="missing at axis0=12, axis1=8 and 23 more"):
        tohm.global_pvalue(holed, NULLS, LAW)
    masked = tohm.Grid(AXES, ~np.isnan(holed))
    for res in (
        tohm.global_pvalue(holed, NULLS + 0 * holed, LAW),
        tohm.global_pvalue(holed, NULLS, LAW, masked),
    ):
        assert not any("missing" in note for note in res.notes)


def test_a_value_from_round_off_is_located():
    field = NULLS[0].copy()
    field[3, 4] = 2e15
    with pytest.raises(ValueError, match="2e\\+15 at axis0=3, axis1=4"):
        tohm.global_pvalue(field, NULLS[1:], LAW)
    field[3, 4] = 9e3
    with pytest.warns(tohm.OptimizerWarning, match="axis0=3, axis1=4"):
        tohm.global_pvalue(field, NULLS[1:], LAW)


def test_a_table_that_is_no_lattice_is_refused(rng):
    table = pd.DataFrame({"chr": np.repeat([1, 2, 3], 50), "pos": rng.random(150), "lrt": 1.0})
    with pytest.raises(ValueError, match="do not form a lattice.*chromosomes"):
        tohm.global_pvalue(table, [table] * 3, tohm.ChiSquare(1), value="lrt")
