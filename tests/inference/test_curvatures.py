import numpy as np
import pytest

import tohm
from tests.fields import box_curvatures, smooth_fields

pytestmark = pytest.mark.filterwarnings("ignore::tohm.GridEdgeWarning")
LAW = tohm.Gaussian()


@pytest.mark.parametrize(
    ("shape", "width", "count"), [((400,), 6, 600), ((100, 80), 5, 400), ((40, 40, 40), 4, 200)]
)
@pytest.mark.slow
def test_a_stationary_field_has_its_closed_form_curvatures(shape, width, count, rng):
    fields = smooth_fields(count + 1, shape, width, rng)
    res = tohm.global_pvalue(next(fields), fields, LAW)
    exact, error = box_curvatures(shape, width), np.sqrt(np.diag(res.lkc_cov))
    assert (np.abs(res.lkc - exact) <= 3 * error + 0.05 * exact).all()  # 5% for the lattice
    assert error[-1] < 0.05 * exact[-1]


@pytest.fixture(scope="module")
def fields():
    return np.array(list(smooth_fields(301, (40, 40), 3, np.random.default_rng(1))))


def _system(fields, cuts):
    counts = np.array([tohm.euler_characteristic(field, cuts) for field in fields])
    design = np.column_stack([LAW.ec_density(d, cuts) for d in (1, 2)])
    return counts - LAW.ec_density(0, cuts), design


def test_as_many_thresholds_as_dimensions_give_the_papers_system(fields):
    excess, design = _system(fields[1:], [1.0, 2.1])
    res = tohm.global_pvalue(fields[0], fields[1:], LAW, thresholds=[2.1, 1.0])
    each = np.linalg.solve(design, excess.T)
    assert res.lkc == pytest.approx([1, *each.mean(axis=1)])
    assert res.lkc_cov[1:, 1:] == pytest.approx(np.cov(each) / 300)
    assert res.pvalue_ec == pytest.approx(
        tohm.ec_pvalue(res.statistic, res.lkc, LAW), rel=1e-6, abs=0
    )


def test_more_thresholds_give_generalised_least_squares(fields):
    import statsmodels.api as sm

    cuts = [0.3, 1.0, 1.6, 2.2, 2.6]
    excess, design = _system(fields[1:], cuts)
    expected = sm.GLS(excess.mean(axis=0), design, sigma=np.cov(excess.T)).fit().params
    res = tohm.global_pvalue(fields[0], fields[1:], LAW, thresholds=cuts)
    assert res.lkc[1:] == pytest.approx(expected)


def test_two_sides_add(fields):
    res = tohm.global_pvalue(fields[0], fields[1:], LAW, alternative="two-sided")
    assert res.statistic == np.abs(fields[0]).max()
    assert res.pvalue_ec == pytest.approx(2 * tohm.ec_pvalue(res.statistic, res.lkc, LAW))
    assert res.lkc[-1] == pytest.approx(box_curvatures((40, 40), 3)[-1], rel=0.1)


def test_a_single_valued_axis_changes_nothing(fields):
    flat = tohm.global_pvalue(fields[0], fields[1:], LAW)
    padded = tohm.global_pvalue(fields[0, :, None], fields[1:, :, None], LAW)
    assert padded.lkc.tolist() == flat.lkc.tolist()


@pytest.mark.parametrize(
    ("cuts", "message"),
    [([1], "at least 2"), ([1, 1], "distinct"), ([1, np.nan], "NaN"), ([50, 60], "too high")],
)
def test_useless_thresholds_are_refused(fields, cuts, message):
    with pytest.raises(ValueError, match=message):
        tohm.global_pvalue(fields[0], fields[1:], LAW, thresholds=cuts)
