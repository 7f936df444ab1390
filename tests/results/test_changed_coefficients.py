"""A global p-value stands once, for a whole effect, and no summary shows one above 1."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.iolib.summary2 import summary_col

import tohm
from tohm.results.formatting import format_log

YEARS = np.arange(1980, 2020)
AFTER = YEARS >= 2000
Y = 0.1 * YEARS + 3 * AFTER + 0.3 * np.random.default_rng(0).normal(size=40)
OLS = sm.OLS(Y, np.column_stack([YEARS**0, YEARS, AFTER, AFTER * YEARS])).fit()
CHANGED = ["xi[Intercept]", "xi[t]"]


@pytest.fixture(scope="module")
def res():
    model = tohm.BreakpointGLM.from_formula("y ~ t", {"t": YEARS, "y": Y}, x="t", changes="all")
    return model.fit(n_sim=50, rng=0)


def test_each_changed_coefficient_has_its_own_pvalue(res, tmp_path):
    res.save(tmp_path / "changes")
    loaded = tohm.load(tmp_path / "changes")
    for fit in (res, res.refined, loaded, loaded.refined):
        assert fit.pvalues[CHANGED].tolist() == pytest.approx(OLS.pvalues[2:])
        assert fit.pvalues.attrs["conditional"] == CHANGED
        text = str(fit.summary())
        assert re.search(r"xi\[t\] .* 0\.314 \(c\)", text)
        assert "(c) is conditional on the place" in text


def test_the_global_pvalue_stands_once(res):
    pvalue = format_log(res.log_pvalue)
    assert str(res.refined.summary()).count(pvalue) == 1
    table = summary_col([res, res.refined], stars=True).tables[0]
    assert table.loc["global p"].tolist() == [pvalue, pvalue]
    assert table.loc["xi[t]"].tolist() == ["0.0136", "0.0136"]
    assert table.loc["p given theta"].tolist() == [", ".join(CHANGED)] * 2


def test_the_jump_is_that_of_statsmodels_and_is_shown(res, tmp_path):
    contrast = OLS.t_test([0, 0, 1, 1999.5])
    expected = [1999.5, contrast.effect.item(), contrast.sd.item(), *contrast.conf_int(0.1)[0]]
    res.save(tmp_path / "changes")
    for fit in (res, tohm.load(tmp_path / "changes")):
        jumps = fit.refined.jumps(0.1)
        assert list(jumps) == ["theta", "jump", "std_err", "lower", "upper"]
        assert jumps.iloc[0].tolist() == pytest.approx(expected)
        assert re.search(r"Jump: +3\.104", str(fit.summary()))
        assert re.search(r"at 1999\.5 +3\.104", str(fit.refined.summary()))


def test_a_single_changed_coefficient_keeps_the_global_pvalue():
    data = {"t": YEARS, "y": Y}
    model = tohm.BreakpointGLM.from_formula("y ~ t", data, x="t", changes=["Intercept"])
    res = model.fit(n_sim=50, rng=0)
    assert res.pvalues["xi[Intercept]"] == res.refined.pvalues["xi[Intercept]"] == res.pvalue
    assert "(c)" not in str(res.summary())


def test_an_expected_ec_above_one_is_not_shown_as_a_pvalue():
    fields = np.random.default_rng(0).normal(size=(51, 200))
    res = tohm.global_pvalue(fields[0].clip(max=1.5), fields[1:], tohm.Gaussian())
    assert res.pvalue_ec > 1
    rows = {row[0]: row[1] for row in res.summary().tables[1].data[1:]}
    assert rows.pop("Raw EC estimate") == "above 1"
    assert all(text == "above 1" or float(text) <= 1 for text in rows.values())
