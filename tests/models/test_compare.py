import dataclasses

import numpy as np
import pytest
from scipy import stats

import tohm
from tohm.models.mixture.nonnested.ratios import ratio_test
from tohm.models.mixture.nonnested.reading import read_sample
from tohm.runtime.runner import Resources

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
Y = np.random.default_rng(1).lognormal(1, 0.5, 120)
GRIDS = {
    "lognormal": {"mu": [0.9, 1.1], "sigma": [0.4, 0.5]},
    "weibull": {"shape": [2, 2.5], "scale": [3, 3.5]},
    "exponential": {"scale": [2, 3, 4]},
}
TWO = {name: GRIDS[name] for name in ("lognormal", "weibull")}


def llf(family, y, **fixed):
    return family.logpdf(y, *family.fit(y, **fixed)).sum()


@pytest.fixture(scope="module")
def three():
    families = ["exponential", "weibull", "lognormal"]
    return tohm.compare(Y, families, grids=GRIDS, method="mc", n_sim=20, rng=0)


def test_the_table_ranks_scipys_fits_by_aic(three):
    table = three.table
    expected = [
        llf(family, Y, floc=0) for family in (stats.lognorm, stats.weibull_min, stats.expon)
    ]
    assert list(table.index) == ["lognormal", "weibull", "exponential"]
    assert table["llf"].tolist() == pytest.approx(expected, abs=1e-5)
    assert table["aic"].tolist() == pytest.approx([4, 4, 2] - 2 * np.array(expected), abs=1e-4)
    assert table.loc["exponential", "params"] == pytest.approx({"scale": Y.mean()})
    assert table["rejected_by"].tolist() == [[], ["lognormal"], ["weibull", "lognormal"]]
    assert three.selected == "lognormal"
    assert "Selected:  lognormal" in str(three.summary())


def test_only_non_nested_pairs_get_the_mixture_test(three):
    tests = three.tests
    assert set(tests.index) - set(three.results) == {("exponential", "weibull")}
    assert len(tests) == 5
    for pair, res in three.results.items():
        assert tests.loc[pair, "pvalue"] == res.pvalue
        alone = tohm.NonNestedMixture(Y, *pair).scan(GRIDS[pair[1]])
        assert res.statistic == alone.max()
    ratio = 2 * (llf(stats.weibull_min, Y, floc=0) - llf(stats.expon, Y, floc=0))
    nested = tests.loc["exponential", "weibull"]
    assert nested["test"] == "chi2(1)"
    assert nested["pvalue"] == pytest.approx(stats.chi2.sf(ratio, 1), rel=1e-4, abs=0)


def test_the_verdict_follows_the_level(three):
    strict = dataclasses.replace(three, alpha=1e-3)
    assert strict.selected is None
    assert "none: weibull, lognormal stand" in str(strict.summary())
    assert strict.table["cox_rejected_by"].tolist() == [[], [], []]


def test_a_list_of_two_gives_the_tests_of_a_pair():
    pair, listed = (
        tohm.compare(Y, *families, grids=TWO, n_sim=5, rng=0)
        for families in (["weibull", "lognormal"], [["weibull", "lognormal"]])
    )
    assert pair.tests.equals(listed.tests)
    assert list(pair.results) == ["weibull", "lognormal"]
    assert f"{pair.tests['cox_pvalue'].iloc[1]:#.3g}" in str(pair.summary())
    bare = tohm.Comparison(pair.results, 0.05).table
    assert bare["aic"].tolist() == pytest.approx(pair.table["aic"].tolist())


def test_coxs_p_value_equals_a_direct_bootstrap(rng):
    def ratio(y):
        return -np.log(y.std(axis=-1)) + np.log(np.log(y).std(axis=-1)) + np.log(y).mean(axis=-1)

    y = rng.gamma(6, 1, 25)
    sample = read_sample(y, [], None, "raise")
    fits = sample.fit("normal"), sample.fit("lognormal")
    tests = [ratio_test(*pair, None, 300, Resources(0)) for pair in (fits, fits[::-1])]
    logs = rng.normal(np.log(y).mean(), np.log(y).std(), (20_000, 25))
    normal = rng.normal(y.mean(), y.std(), (20_000, 25))
    possible = normal[(normal > 0).all(axis=1)]  # the others have no log-normal likelihood
    expected = [np.sum(ratio(possible) <= ratio(y)), np.sum(ratio(np.exp(logs)) >= ratio(y))]
    for test, p in zip(tests, np.array(expected) / 20_000):
        assert abs(test.simulated_pvalue - p) < 3 * np.sqrt(p * (1 - p) / 300) + 1 / 300


def test_a_null_on_the_boundary_is_not_given_the_chi_square_law():
    y = stats.lomax(8).ppf((np.arange(200) + 0.5) / 200)
    (row,) = tohm.compare(y, ["exponential", stats.lomax], n_sim=50, rng=0).tests.itertuples()
    assert row.test == "simulated"
    assert row.statistic > 0.01
    # In the limit the ratio is 0 half the time; at this size somewhat more often.
    half = stats.chi2.sf(row.statistic, 1) / 2
    assert half / 2 - 2 * row.pvalue_se < row.pvalue < half + 2 * row.pvalue_se


def test_too_few_replicates_for_a_simulated_law_warn():
    with pytest.warns(tohm.ApproximationWarning, match="n_sim >= 20"):
        tohm.compare(Y**4, ["exponential", stats.lomax], n_sim=3, rng=0)


def test_a_fixed_member_of_a_family_has_its_degrees_of_freedom():
    z = np.log(Y)
    (row,) = tohm.compare(z, [stats.norm(1, 0.5), "normal"], n_sim=2, rng=0).tests.itertuples()
    ratio = 2 * (llf(stats.norm, z) - stats.norm(1, 0.5).logpdf(z).sum())
    assert row.test == "chi2(2)"
    assert row.pvalue == pytest.approx(np.exp(-ratio / 2), rel=1e-6, abs=0)


def test_a_pareto_in_the_list_truncates_every_family():
    grids = {"weibull": GRIDS["weibull"]}
    found = tohm.compare(Y, ["pareto", "exponential", "weibull"], grids=grids, n_sim=2, rng=0)
    assert found.table.loc["exponential", "llf"] == pytest.approx(llf(stats.expon, Y))
    for (null, _), res in found.results.items():
        assert res.llnull == pytest.approx(found.table.loc[null, "llf"])


@pytest.mark.parametrize(
    ("families", "options", "message"),
    [
        (["gamma"], {}, "two families as first and second"),
        ([["gamma"]], {}, "at least two"),
        ([["gamma", "weibull"], (0, 99)], {}, "support="),
        ([["gamma", "Gamma"]], {}, "more than once"),
        ([["weibull", stats.weibull_min]], {}, "same family"),
        ([["gamma", "poisson"]], {}, "unknown family"),
        (["exponential", "gamma"], {}, "nested"),
        ([["exponential", "gamma"]], {"bounds": {"gamma": {"shape": (1, 9)}}}, "'gamma' has none"),
        ([["exponential", "gamma"]], {"method": "importance"}, "every pair in the list is nested"),
        ([["gamma", "weibull"]], {"grids": {"normal": {}}}, "families' names"),
    ],
)
def test_bad_requests_are_named(families, options, message):
    with pytest.raises(ValueError, match=message):
        tohm.compare(Y, *families, **options)


def test_whole_numbers_warn_only_if_many_are_tied(rng):
    counts = rng.poisson(20, 80)
    with pytest.warns(tohm.ApproximationWarning, match="families are continuous"):
        tohm.NonNestedMixture(counts, "gamma", "lognormal").fit(n_sim=2, rng=0)
    with pytest.warns(tohm.ApproximationWarning, match="families are continuous"):
        tohm.compare(counts, ["exponential", "gamma"], n_sim=2, rng=0)
    hours = np.ceil(1000 * Y)
    for y in (hours, stats.CensoredData.right_censored(np.minimum(hours, 2000), hours > 2000)):
        found = tohm.compare(y, ["exponential", "gamma"], n_sim=2, rng=0)
        assert "whole numbers" not in str(found.summary())
