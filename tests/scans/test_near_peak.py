"""Rough fields, and null fields that are too narrow at the observed peak."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tohm
from tests.studies.own_fields import CUTS, cut_scan, smooth_gaussian_fields, smoothed, warned

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
LAW = tohm.Gaussian()
SERIES = np.random.default_rng(0).normal(size=1000) + 0.4 * (np.arange(1000) >= 500)
FIELD = cut_scan(SERIES, CUTS)
NULLS = cut_scan(np.random.default_rng(1).normal(size=(50, 1000)), CUTS)
OPTIONS = {"law": LAW, "grid": {"cut": CUTS}, "alternative": "two-sided"}
#: Hansen's 95% cutoff for a threshold, from (1 - exp(-x / 2))**2 = 0.95.
STEP_CUTOFF = 7.352277


def test_rough_takes_the_cutoff_of_a_step_and_is_saved(tmp_path):
    res = tohm.global_pvalue(FIELD, NULLS, rough="cut", **OPTIONS)
    res.save(tmp_path / "scan")
    inside = (FIELD**2).max() - FIELD**2 <= STEP_CUTOFF
    for each in (res, tohm.load(tmp_path / "scan")):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(each.conf_region(), inside)
            ends = each.theta_conf_int().loc["cut"].tolist()
        assert ends == [CUTS[inside][0] - 1, CUTS[inside][-1] + 1]
        assert "Rough along" in str(each.summary())
    assert res.pvalue == tohm.global_pvalue(FIELD, NULLS, **OPTIONS).pvalue


def test_a_smooth_axis_beside_a_rough_one_keeps_its_own_cutoff(rng):
    axes = {"cut": np.linspace(-1, 1, 401), "x": np.linspace(-4, 4, 161)}
    drops = 16 * np.abs(axes["cut"][:, None]) + axes["x"] ** 2
    res = tohm.global_pvalue(
        50 - drops, null_maxima=np.ones(99), law=tohm.ChiSquare(1), grid=axes, rough=["cut"]
    )
    ends = res.theta_conf_int()
    assert ends.loc["x", 1] == pytest.approx(stats.norm.isf(0.025))
    assert ends.loc["cut", 1] == pytest.approx(STEP_CUTOFF / 16, abs=0.005)

    simulated = rng.exponential(2, (2, 400_000)).max(axis=0) + rng.chisquare(1, 400_000)
    assert drops[res.conf_region()].max() == pytest.approx(np.quantile(simulated, 0.95), abs=0.05)


def test_an_undeclared_rough_field_warns_however_the_null_is_given(tmp_path):
    counts = [tohm.euler_characteristic(null, [1.0]) for null in NULLS]
    tohm.global_pvalue(FIELD, NULLS, **OPTIONS).save(tmp_path / "scan")
    stairs = {"law": tohm.ChiSquare(1), "grid": {"cut": np.arange(801 * 3)}}
    for res in [
        tohm.load(tmp_path / "scan"),
        tohm.global_pvalue(FIELD, null_maxima=np.abs(NULLS).max(axis=1), **OPTIONS),
        tohm.global_pvalue(FIELD, ec_counts=counts, thresholds=[1.0], **OPTIONS),
        tohm.global_pvalue(FIELD.repeat(3) ** 2, NULLS.repeat(3, axis=1) ** 2, **stairs),
    ]:
        for confidence_set in (res.theta_conf_int, res.conf_region):
            with pytest.warns(tohm.ApproximationWarning, match=r"rough=\['cut'\]"):
                confidence_set()


@pytest.mark.parametrize("width", [0.3, 0.7, 1, 2, 10])
def test_a_smooth_field_is_not_called_rough_on_any_grid(width, rng):
    fields = smooth_gaussian_fields(51, rng, width)
    uneven = np.sort(rng.choice(81, 40, replace=False))
    for res in [
        tohm.global_pvalue(fields[0], fields[1:], LAW),
        tohm.global_pvalue(fields[0, uneven], fields[1:, uneven], LAW, {"x": uneven}),
        tohm.global_pvalue(fields[0] ** 2, fields[1:] ** 2, tohm.ChiSquare(1)),
    ]:
        assert not warned(res.theta_conf_int, "random walk")


class Cut(tohm.TOHMModel):
    law = LAW

    def local_statistic(self, theta, data):
        return cut_scan(data, np.array(int(theta["cut"])))

    def simulate(self, params, rng):
        return rng.normal(size=100)


def test_a_users_model_may_be_rough(rng):
    class RoughCut(Cut):
        rough = ("cut",)

    series = rng.normal(size=100) + 1.2 * (np.arange(100) >= 50)
    cuts = np.arange(10, 91)
    squares = cut_scan(series, cuts) ** 2
    inside = squares.max() - squares <= STEP_CUTOFF
    assert warned(Cut(series).fit({"cut": cuts}, n_sim=30, rng=0).theta_conf_int, "random walk")
    for model in (RoughCut(series), Cut(series, rough="cut")):
        res = model.fit({"cut": cuts}, n_sim=30, rng=0)
        np.testing.assert_array_equal(res.conf_region(), inside)
        assert not warned(res.theta_conf_int, "random walk")
        lower, upper = res.theta_conf_int().loc["cut"]
        assert cuts[inside][0] - 1 <= lower <= cuts[inside][0]
        assert cuts[inside][-1] <= upper <= cuts[inside][-1] + 2


def test_rough_must_name_a_continuous_axis():
    with pytest.raises(ValueError, match=r"rough names 'cat'.*\['cut'\]"):
        tohm.global_pvalue(FIELD, NULLS, rough="cat", **OPTIONS)
    with pytest.raises(ValueError, match="rough needs the field"):
        tohm.global_pvalue(3.0, null_maxima=[1, 2], rough=True)
    model = Cut(SERIES[:100], rough="cut")
    model.discrete = ("cut",)
    with pytest.raises(ValueError, match="continuous axes"):
        model.fit({"cut": [20, 30]})


def genome(rng, count):
    """Chi-square scans of 20 chromosomes, and a table of one with a peak on the seventh."""
    fields = smoothed(rng.normal(size=(count + 1, 20, 15)), 2).reshape(count + 1, -1) ** 2
    table = pd.DataFrame({"chr": np.repeat(np.arange(1, 21), 15), "cM": np.tile(np.arange(15), 20)})
    fields[0, 97] = 25
    return table.assign(lrt=fields[0]), fields[1:]


@pytest.mark.parametrize(
    ("law", "method", "factor", "shift", "words"),
    [
        (tohm.ChiSquare(1), "ec", 0, 0, "are all 0"),
        (tohm.ChiSquare(1), "mc", 0, 3, "are all 3"),
        (None, "mc", 0, 0, "are all 0"),
        (tohm.ChiSquare(1), "ec", 1 / (2 * np.log(10)), 0, "far too narrow"),
        (None, "mc", 1e-3, 0, "far narrower than elsewhere"),
    ],
)
def test_null_fields_that_hardly_vary_at_the_peak_warn(law, method, factor, shift, words, rng):
    table, nulls = genome(rng, 100)
    options = {"law": law, "method": method, "value": "lrt", "separate": "chr"}
    assert not warned(lambda: tohm.global_pvalue(table, nulls, **options), "observed peak")
    nulls[:, table["chr"] == 7] = factor * nulls[:, table["chr"] == 7] + shift
    with pytest.warns(tohm.MarginalLawWarning, match=f"peak, chr=7, cM=7, .*{words}"):
        tohm.global_pvalue(table, nulls, **options)
