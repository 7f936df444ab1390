import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import tohm
from tohm.results.formatting import format_log

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
NAMES = ["a_b", "50%", "<b>", "=x", 'q,"r', "$a$ & \\b^{c}"]


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(50, 6)), columns=NAMES)
    y = pd.Series(rng.normal(size=50), name="@y <i>")
    return tohm.BreakpointGLM(y, exog, "<b>").fit(n_sim=20, rng=0).summary()


def test_the_summary_has_what_a_report_needs(down):
    summary = down.summary()
    assert type(summary) is Summary
    text = str(summary)
    for part in ("no break", "theta=31.2653", "11.839415", "Local", "Raw EC", "L2=", "as known"):
        assert part in text
    assert f"{down.pvalue:.2e}" in text and not re.search(r"\b0\.000\b", text)
    assert max(map(len, text.splitlines())) == 78


def test_names_stay_text(awkward):
    assert all(name in str(awkward) for name in NAMES)
    page = awkward._repr_html_()
    assert "<b>" not in page and "<i>" not in page
    assert all(name in html.unescape(re.sub("<.*?>", "", page)) for name in NAMES)
    latex = awkward.as_latex()
    for part in (r"a\_b", r"50\%", r"\textless{}b\textgreater{}", r"\$a\$ \& \textbackslash{}b"):
        assert part in latex
    cells = [cell for row in csv.reader(io.StringIO(awkward.as_csv())) for cell in row]
    assert {"a_b", "50%", "<b>", "'=x", 'q,"r'} <= set(cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize(
    ("p", "text"),
    [(1, "1.00"), (0.0346, "0.0346"), (9.999e-5, "1.00e-04"), (1.234e-300, "1.23e-300")],
)
def test_p_values_keep_three_digits(p, text):
    assert format_log(np.log(p)) == text


def test_summary_col(down):
    ols = smf.ols("cases ~ age", tohm.datasets.load_down()).fit()
    table = summary_col([ols, down], stars=True).tables[0]
    assert table.iloc[:, 1]["xi"] == "0.2739***"
    assert table.iloc[:, 1]["theta-hat"] == "theta=31.2653, alpha=1"
    assert float(table.iloc[:, 1]["global p"]) == pytest.approx(down.pvalue, rel=0.01, abs=0)


def test_summary_table(down):
    table = tohm.summary_table({"Down": down})
    assert table.loc["Down", ["pvalue", "sigma"]].tolist() == [down.pvalue, down.sigma]


def test_the_field_as_a_long_table(down):
    table = down.to_frame()
    np.testing.assert_array_equal(
        table.pivot(index="theta", columns="alpha", values="value"), down.field
    )


def test_assess(down):
    table = down.assess([3, 3.5])
    assert table["tail"].tolist() == [np.mean(down.null_maxima >= c) for c in (3, 3.5)]
    assert table.pvalue_ec.tolist() == pytest.approx(
        2 * tohm.ec_pvalue([3, 3.5], down.lkc, down.law), rel=1e-9, abs=0
    )
    sampled = down.assess([5], method="importance", rng=0).iloc[0]
    assert abs(sampled["tail"] - 1.92e-5) < 3 * sampled.tail_se and sampled.ratio > 1
    assert (np.diff(down.assess(n_sim=100, rng=0)["tail"]) <= 0).all()


def test_sensitivity(down):
    table = down.sensitivity(n_sim=100, rng=0)
    assert table.points.unique().tolist() == [75, 150, 297] and len(table) == 9
    assert table.sigma.between(11, 11.6).all()
    own = down.sensitivity([1], [down.thresholds]).iloc[0]
    assert (own.pvalue, own.pvalue_ec) == (down.pvalue, down.pvalue_ec)
