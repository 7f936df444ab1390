import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tohm

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
LAW = tohm.ChiSquare(1)
PLACES = {"2": np.arange(60.0), "10": np.arange(0.5, 45), "X": np.geomspace(1, 40, 35) + 1e8}
MAP = pd.concat([pd.DataFrame({"chr": k, "pos": v}) for k, v in PLACES.items()], ignore_index=True)


def scores(count, rng):
    """Independent smooth Gaussian processes along each chromosome."""
    parts = []
    for at in PLACES.values():
        kernel = np.exp(-0.5 * ((at[:, None] - np.arange(at[0] - 15, at[-1] + 15)) / 4) ** 2)
        kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
        parts.append(rng.normal(size=(count, kernel.shape[1])) @ kernel.T)
    return np.hstack(parts)


NULLS = scores(400, np.random.default_rng(0)) ** 2
SCAN = MAP.assign(lrt=25 * np.exp(-(((MAP["pos"] - 20.5) / 9) ** 2)) * (MAP["chr"] == "10"))
RES = tohm.global_pvalue(SCAN, NULLS, LAW, value="lrt", separate="chr")


@pytest.mark.slow
def test_three_chromosomes_against_direct_simulation(rng):
    direct = np.quantile((scores(100_000, rng) ** 2).max(axis=1), 0.95)
    many = tohm.global_pvalue(SCAN, scores(20_000, rng) ** 2, LAW, value="lrt", separate="chr")
    assert many.lkc[0] == 3
    assert len(many.lkc) == 2
    assert many.critical_value(0.05) == pytest.approx(direct, abs=0.1)
    # Rice's formula: each unit of length adds 1 / (4 sqrt(2)) to L1.
    length = sum(np.ptp(at) for at in PLACES.values())
    assert many.lkc[1] == pytest.approx(length / (4 * np.sqrt(2)), rel=0.04)


def test_results_speak_in_the_pieces_own_coordinates(tmp_path):
    RES.save(tmp_path / "scan.tohm")
    for res in (RES, tohm.load(tmp_path / "scan.tohm")):
        assert res.theta_hat.to_dict() == {"chr": "10", "pos": 20.5}
        assert res.to_frame().equals(SCAN.rename(columns={"lrt": "value"}))
        assert res.peaks(0.05)[["chr", "pos"]].to_numpy().tolist() == [["10", 20.5]]
        half = 9 * np.sqrt(-np.log(1 - stats.chi2.isf(0.05, 1) / 25))
        interval = res.theta_conf_int()
        assert list(interval.loc["pos"]) == pytest.approx([20.5 - half, 20.5 + half], abs=0.02)
        assert list(interval.loc["chr"]) == ["10", "10"]
        assert "pos in 3 pieces by chr" in str(res.summary())
    labels = RES.plot_field().axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == list(PLACES)


def test_every_form_of_the_null_fields_gives_one_result():
    order = np.random.default_rng(1).permutation(len(MAP))
    tables = [MAP.assign(lrt=null).iloc[order] for null in NULLS[:25]]
    stacked = pd.concat(table.assign(run=k) for k, table in enumerate(tables))
    indexed = [table.set_index(["chr", "pos"])["lrt"] for table in [SCAN, *tables]]
    first, *others = [
        tohm.global_pvalue(field, nulls, LAW, value="lrt", separate="chr", replicate="run")
        for field, nulls in [
            (SCAN, NULLS[:25]),
            (SCAN.iloc[order], NULLS[:25, order]),
            (SCAN, tables),
            (SCAN, stacked),
            (indexed[0], indexed[1:]),
        ]
    ]
    for res in others:
        assert res.pvalue == first.pvalue
        assert res.theta_hat.equals(first.theta_hat)


def test_a_separate_axis_adds_up_the_pieces_ecs(rng):
    field = rng.normal(size=(6, 3, 5))
    nulls = rng.normal(size=(30, 6, 3, 5))
    counts = [
        sum(tohm.euler_characteristic(null[:, k], [0.5, 1.5]) for k in range(3)) for null in nulls
    ]
    law = tohm.Gaussian()
    axes = {"u": np.arange(6), "band": ["g", "r", "i"], "v": np.arange(5)}
    bare = tohm.global_pvalue(
        field.max(), law=law, thresholds=[0.5, 1.5], ec_counts=counts, ndim=2, euler=3
    )
    for grid, name in ((None, 1), (axes, "band")):
        res = tohm.global_pvalue(field, nulls, law, grid, [0.5, 1.5], separate=name)
        assert res.lkc == pytest.approx(bare.lkc)
    u, band, v = np.unravel_index(field.argmax(), field.shape)
    assert res.theta_hat.to_dict() == {"band": "gri"[band], "u": u, "v": v}


@pytest.mark.parametrize(
    "field, nulls, options, message",
    [
        (SCAN, NULLS, {}, "separate='chr'"),
        (SCAN.replace("X", "23").astype({"chr": int}), NULLS, {}, "separate="),
        (SCAN, NULLS, {"separate": "arm"}, "arm"),
        (SCAN, NULLS[:, 1:], {"separate": "chr"}, "shape"),
        (SCAN, [SCAN[SCAN["chr"] != "X"]] * 3, {"separate": "chr"}, "chr='X'"),
        (SCAN.assign(chr=SCAN["chr"].replace("X", None)), NULLS, {"separate": "chr"}, "missing"),
        (SCAN[["chr", "lrt"]], NULLS, {"separate": "chr"}, "a coordinate beside"),
        (np.ones((3, 4)), NULLS, {"separate": 2}, "not one of the axes"),
    ],
)
def test_faulty_pieces_are_named(field, nulls, options, message):
    with pytest.raises(ValueError, match=message):
        tohm.global_pvalue(field, nulls, LAW, value="lrt", **options)


@pytest.mark.parametrize("scale, shift", [(1, 0), (1e-12, 0), (1e9, 0), (1, -50)])
def test_without_a_law_the_maxima_are_counted(scale, shift, tmp_path):
    field = SCAN["lrt"].to_numpy() / 3 * scale + shift
    nulls = NULLS * scale + shift
    tohm.global_pvalue(field, nulls).save(tmp_path / "scan.tohm")
    res = tohm.load(tmp_path / "scan.tohm")
    maxima = np.sort(nulls.max(axis=1))
    assert res.pvalue == pytest.approx((np.sum(maxima >= field.max()) + 1) / 401)
    assert res.critical_value(0.05) == pytest.approx(maxima[-20], rel=1e-2, abs=0)
    assert res.law is None
    assert np.isnan(res.pvalue_local)
    assert res.pvalue_method == "mc"
    assert res.peaks()["pvalue"][0] == pytest.approx(res.pvalue)
    assert "nan" not in str(res.summary()).lower()
    assert res.plot_pvalue()
    assert res.plot_field()
    for needs_law in (res.plot_ec, res.assess, res.sensitivity, res.theta_conf_int):
        with pytest.raises(ValueError, match="needs the field's law"):
            needs_law()
    with pytest.raises(ValueError, match="need the field's law"):
        tohm.global_pvalue(field, nulls, method="ec")
