"""A law that a user's null fields contradict, or cannot vouch for."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tohm
from tests.studies.own_fields import logrank_fields, smooth_gaussian_fields, smoothed
from tohm.inference.skewness import SkewnessSums

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
LAW = tohm.Gaussian()
OBSERVED = 5 * np.hanning(81)


def note_with(words, res):
    (note,) = [note for note in res.notes if words in note]
    return note


def test_opposite_skewness_at_the_two_ends_is_measured_and_warns(rng):
    nulls = logrank_fields(1000, rng)
    assert abs(stats.skew(nulls.ravel())) < 0.1
    with pytest.warns(tohm.MarginalLawWarning, match="skewed.* too small.*method='mc'"):
        tohm.global_pvalue(OBSERVED, nulls, LAW, alternative="two-sided")

    sums = SkewnessSums(tohm.Grid({"cut": np.arange(81)}), LAW)
    ends = sums.significant_skewness(sums(nulls))[[0, -1]]
    assert ends == pytest.approx(stats.skew(nulls)[[0, -1]], abs=0.2)


@pytest.mark.parametrize(("alternative", "direction"), [("greater", "small"), ("less", "large")])
def test_the_factor_is_that_of_the_true_tail(alternative, direction, rng):
    shape = 100
    nulls = (rng.gamma(shape, size=(1000, 81)) - shape) / shape**0.5
    sign = 1 if alternative == "greater" else -1
    res = tohm.global_pvalue(sign * OBSERVED, nulls, LAW, alternative=alternative)
    stated = re.search(
        rf"roughly ([\d,]+) times too {direction}|over 1,000", note_with("skewed", res)
    )
    if alternative == "greater":
        true_factor = stats.gamma.sf(shape + 5 * shape**0.5, shape) / stats.norm.sf(5)
        assert true_factor / 2 < int(stated[1]) < 2 * true_factor
    else:
        assert stats.norm.sf(5) / stats.gamma.cdf(shape - 5 * shape**0.5, shape) > 300
        assert stated


def test_a_skewed_boundary_test_warns(rng):
    scores = smoothed((rng.poisson(2, (1000, 81)) - 2) / 2**0.5, 3)
    res = tohm.global_pvalue(OBSERVED**2, np.maximum(scores, 0) ** 2, tohm.ChiBarSquare())
    assert "too small" in note_with("excess skewness", res)


def test_skewness_along_the_last_axis_of_a_masked_grid_is_found(rng):
    nulls = rng.normal(size=(200, 60, 8))
    nulls[..., -1] = (rng.gamma(16, size=(200, 60)) - 16) / 4
    observed = 6 * np.outer(np.hanning(60), np.hanning(8))
    observed[:10] = np.nan
    assert "axis1=7" in note_with("skewed", tohm.global_pvalue(observed, nulls, LAW))


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (LAW, stats.norm()),
        (tohm.StudentT(4), stats.t(4)),
        (tohm.ChiSquare(3), stats.chi2(3)),
        (tohm.F(2, 9), stats.f(2, 9)),
    ],
)
def test_fields_that_follow_their_law_show_no_skewness(law, frozen, rng):
    sums = SkewnessSums(tohm.Grid({"x": np.arange(50)}), law)
    found = [
        sums.significant_skewness(sums(frozen.rvs((500, 50), random_state=rng))).any()
        for _ in range(40)
    ]
    assert sum(found) <= 3


def test_a_simulated_pvalue_needs_no_law(rng):
    nulls = logrank_fields(1000, rng)
    for res in [
        tohm.global_pvalue(OBSERVED, nulls, LAW, method="mc"),
        tohm.global_pvalue(OBSERVED / 2, nulls, LAW),
    ]:
        assert "skew" not in " ".join(res.notes)


def test_the_summary_says_what_is_checked_and_that_many_more_settle_it(rng):
    nulls = smooth_gaussian_fields(100, rng)
    res = tohm.global_pvalue(OBSERVED, nulls, LAW, alternative="two-sided")
    note = note_with("would settle it", res)
    assert "settle" in str(res.summary())
    assert 2.5 < float(re.search(r"statistic of about ([\d.]+)\.", note)[1]) < 4

    n_more = int(re.search(r"About ([\d,]+) more", note)[1].replace(",", ""))
    more = smooth_gaussian_fields(round(1.05 * n_more) + 100, rng)
    settled = tohm.global_pvalue(OBSERVED, more, LAW, alternative="two-sided")
    assert "skew" not in " ".join(settled.notes)


class Counts(tohm.TOHMModel):
    """Standardised Poisson counts, which are not as Gaussian as the model says."""

    law = LAW
    alternative = "greater"

    def local_statistic(self, theta, data):
        return (data[int(theta["bin"])] - 16) / 4

    def simulate(self, params, rng):
        return rng.poisson(16, 40)


COUNTS = Counts(np.where(np.arange(40) == 20, 40, 16))
BINS = {"bin": np.arange(40)}


def without_new_sums(arrays):
    return {k: v for k, v in arrays.items() if "skew" not in k and "peak_lines" not in k}


def test_a_users_model_is_checked_with_simulations_of_any_age():
    new = COUNTS.simulate_null(BINS, n_sim=300, rng=0)
    old = COUNTS.simulate_null(BINS, n_sim=50, rng=1)
    old = replace(old, arrays=without_new_sums(old.arrays))
    alone = note_with("skewed", COUNTS.fit(BINS, null=new))
    assert "skew" not in " ".join(COUNTS.fit(BINS, null=old).notes)
    for parts in ([old, new], [new, old]):
        res = COUNTS.fit(BINS, null=tohm.merge(parts))
        assert res.n_sim == 350
        assert note_with("skewed", res) == alone


def test_a_checkpoint_without_the_sums_resumes(tmp_path):
    class Interrupted(Counts):
        draws_left = np.inf

        def simulate(self, params, rng):
            self.draws_left -= 1
            if self.draws_left < 0:
                raise KeyboardInterrupt
            return super().simulate(params, rng)

    model = Interrupted(COUNTS.data)
    whole = model.simulate_null(BINS, n_sim=60, rng=0)
    path = tmp_path / "run.npz"
    model.draws_left = 25
    with pytest.raises(KeyboardInterrupt):
        model.simulate_null(BINS, n_sim=60, rng=0, checkpoint=path)
    with np.load(path) as file:
        stored = without_new_sums(dict(file))
    np.savez(path, **stored)

    model.draws_left = np.inf
    resumed = model.simulate_null(BINS, n_sim=60, rng=0, checkpoint=path)
    np.testing.assert_array_equal(resumed.maxima, whole.maxima)
    assert resumed.arrays["total_skew_fields"] == 40
