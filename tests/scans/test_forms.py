"""Markers at one place, bare null maxima, and the corners of peaks and critical values."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import tohm
from tests.studies.own_fields import smooth_gaussian_fields

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
MARKERS = pd.DataFrame(
    {"chr": list("111222"), "cM": [0, 5, 5, 0, 4, 9], "lrt": [1, 7, 9, 0, 1, 2.0]}
)
NULLS = np.random.default_rng(0).chisquare(1, (999, 6))
MAXIMA = NULLS.max(axis=1)
RATE = (1 + np.sum(MAXIMA >= 9)) / 1000
LAW = tohm.ChiSquare(1)


def test_markers_at_one_place_each_keep_their_point(tmp_path):
    tables = [MARKERS.assign(lrt=null).iloc[::-1] for null in NULLS[:30]]
    res = tohm.global_pvalue(MARKERS, NULLS, LAW, value="lrt", separate="chr", method="mc")
    assert res.pvalue == pytest.approx(RATE)
    assert res.pvalue_bonferroni == pytest.approx(6 * stats.chi2.sf(9, 1))
    res.save(tmp_path / "scan")
    for each in (res, tohm.load(tmp_path / "scan")):
        assert each.theta_hat.to_dict() == {"chr": "1", "cM": 5}
        assert each.to_frame().to_numpy().tolist() == MARKERS.to_numpy().tolist()
        assert each.theta_conf_int().loc["cM", 1] == pytest.approx(5)

    from_tables = tohm.global_pvalue(MARKERS, tables, value="lrt", separate="chr")
    np.testing.assert_array_equal(from_tables.null_maxima, MAXIMA[:30])


def test_markers_at_one_place_on_a_single_chromosome():
    table = MARKERS.drop(columns="chr").assign(cM=[0, 5, 5, 6, 7, 9])
    series = table.set_index("cM")["lrt"]
    for res in [
        tohm.global_pvalue(table, NULLS, value="lrt"),
        tohm.global_pvalue(series[::-1], NULLS[:, ::-1]),
    ]:
        assert res.pvalue == pytest.approx(RATE)
        assert res.theta_hat["cM"] == pytest.approx(5)


def test_repeats_that_are_no_markers_are_refused():
    for table, separate in [
        (MARKERS.drop(columns="chr"), None),
        (pd.concat([MARKERS, MARKERS]), "chr"),
        (pd.DataFrame({"cM": [0, 0, 1, 1, 2, 2], "lrt": MARKERS["lrt"]}), None),
    ]:
        with pytest.raises(ValueError, match="repeats a grid point"):
            tohm.global_pvalue(table, NULLS, value="lrt", separate=separate)


@pytest.mark.parametrize(
    "container", [np.array, list, iter, pd.Series, pd.DataFrame, pl.Series, pa.array]
)
def test_null_maxima_alone_give_their_rate(container):
    field = MARKERS["lrt"].to_numpy()
    for res in [
        tohm.global_pvalue(field, container(MAXIMA)),
        tohm.global_pvalue(9, container(MAXIMA)),
        tohm.global_pvalue(MARKERS, null_maxima=container(MAXIMA), value="lrt", separate="chr"),
    ]:
        assert res.pvalue == pytest.approx(RATE)
        assert res.critical_value(0.05) == pytest.approx(np.sort(MAXIMA)[-50], rel=1e-5)


def test_null_maxima_with_a_law_give_all_but_the_ec_estimate(tmp_path):
    tohm.global_pvalue(MARKERS["lrt"], MAXIMA, LAW).save(tmp_path / "scan")
    res = tohm.load(tmp_path / "scan")
    assert res.pvalue == pytest.approx(RATE)
    assert res.pvalue_local == pytest.approx(stats.chi2.sf(9, 1))
    assert np.isnan(res.pvalue_ec)
    assert "nan" not in str(res.summary())
    assert "Bonferroni" in res.plot_pvalue().axes[0].get_legend_handles_labels()[1]
    for request in (res.assess, res.sensitivity, res.plot_ec):
        with pytest.raises(ValueError, match="only their maxima"):
            request()


def test_null_extremes_may_keep_their_sign(rng):
    fields = smooth_gaussian_fields(200, rng)
    signed = fields[np.arange(200), np.abs(fields).argmax(axis=1)]
    minima = fields.min(axis=1)
    for alternative, extremes in [("two-sided", signed), ("less", minima), ("less", -minima)]:
        options = {"law": tohm.Gaussian(), "alternative": alternative, "method": "mc"}
        whole = tohm.global_pvalue(fields[0], fields[1:], **options)
        assert tohm.global_pvalue(fields[0], extremes[1:], **options).pvalue == whole.pvalue
        # The first is now the unpermuted data's own.
        assert tohm.global_pvalue(extremes[0], extremes, **options).pvalue == whole.pvalue


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"null_fields": NULLS[0]}, "as one field does"),
        ({"null_fields": MAXIMA, "law": LAW, "method": "ec"}, "not only their maxima"),
        ({"null_fields": NULLS, "null_maxima": MAXIMA}, "either"),
        ({"null_maxima": MAXIMA, "alternative": "less"}, "minima or their negatives"),
        ({"null_maxima": MAXIMA, "replicate": "toy"}, "replicate names a column"),
        ({"null_fields": 3.0}, "not one number"),
        ({"null_maxima": NULLS}, "one column"),
        ({"null_fields": NULLS, "ndim": 2}, "has ndim=1"),
    ],
)
def test_options_that_cannot_go_together_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tohm.global_pvalue(MARKERS["lrt"].to_numpy(), **options)


def test_a_plateau_is_one_peak_across_seams_and_a_shoulder_is_none():
    ring = tohm.Grid({"phase": np.arange(10)}, periodic=["phase"])
    field = [5, 5, 1, 2, 2, 2, 3, 1, 5, 5]
    assert tohm.global_pvalue(field, MAXIMA, grid=ring).peaks()["phase"].tolist() == [0, 6]

    torus = tohm.Grid({"u": np.arange(5), "v": np.arange(6)}, periodic=["u", "v"])
    corners = np.zeros((5, 6))
    corners[[0, -1], [0, -1]] = 4
    assert len(tohm.global_pvalue(corners, MAXIMA, LAW, torus).peaks()) == 1


def test_a_critical_value_out_of_reach_gives_the_true_reason(rng):
    nulls = 3 * smooth_gaussian_fields(50, rng)
    counts = [tohm.euler_characteristic(null, [1, 2, 4]) for null in nulls]
    counted = tohm.global_pvalue(
        9.0, law=tohm.Gaussian(), ec_counts=counts, thresholds=[1, 2, 4], ndim=1
    )
    with pytest.raises(ValueError, match="refute the law. Count their ECs at a higher threshold"):
        counted.critical_value(0.05)

    nulls[:3] = np.nan
    res = tohm.global_pvalue(np.hanning(81), nulls, tohm.Gaussian())
    with pytest.raises(
        ValueError, match=rf"least is {4 / 51:.3g}.*refute the law. The 3 that failed"
    ):
        res.critical_value(0.05)


def test_simulate_must_agree_with_the_given_null(rng):
    model = tohm.BreakpointGLM(rng.normal(size=40), None, np.arange(40), shape="step")
    null = model.simulate_null(n_sim=20, simulate="gaussian", rng=0)
    assert model.fit(null=null, simulate="gaussian").n_sim == 20
    with pytest.raises(ValueError, match="simulate must be"):
        model.fit(null=null, simulate="gausian")
    with pytest.raises(ValueError, match="null holds draws of the limiting field"):
        model.fit(null=null, simulate="parametric")
