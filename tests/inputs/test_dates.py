"""Dates work for any year, in every form."""

import dataclasses
import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.time import Time
from matplotlib import pyplot as plt

import tohm
from tohm import inputs

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
N = 40
Y = np.random.default_rng(0).normal(size=N) + 9 * (np.arange(N) >= 25)


def years(first, step=1):
    return (first - 1970 + step * np.arange(N)).astype("datetime64[Y]").astype("datetime64[D]")


def as_time(days):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*dubious year")
        return Time(days.astype(float) + 2440587.5, format="jd")


@dataclasses.dataclass
class ModelDate:
    """What is read of a date of cftime."""

    text: str
    calendar: str = "360_day"
    microsecond: int = 0

    def isoformat(self):
        return self.text


ANY_YEAR = {
    "numpy": lambda days: days,
    "numpy items": list,
    "periods": lambda days: pd.PeriodIndex.from_ordinals(days.astype("M8[Y]").view("i8"), freq="Y"),
    "period items": lambda days: list(ANY_YEAR["periods"](days)),
    "timestamps": lambda days: np.array([pd.Timestamp(day) for day in days], dtype=object),
    "arrow": pa.array,
    "pandas on arrow": lambda days: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(days))),
    "polars": pl.Series,
    "astropy": as_time,
    "astropy items": lambda days: list(as_time(days)),
    "cftime": lambda days: [ModelDate(str(day)) for day in days],
}
FROM_YEAR_ONE = {
    "dates": lambda days: days.tolist(),
    "with a zone": lambda days: [
        datetime.datetime.combine(
            day, datetime.time(2), datetime.timezone(datetime.timedelta(hours=2))
        )
        for day in days.tolist()
    ],
}


@pytest.mark.parametrize("kind", ANY_YEAR | FROM_YEAR_ONE)
def test_every_form_gives_the_days_of_numpy(kind):
    firsts = [1500, 1660, 2250] if kind in FROM_YEAR_ONE else [-9000, -20, 1660, 2000, 2250, 12000]
    for first in firsts:
        days, _ = inputs.numbers_or_days((ANY_YEAR | FROM_YEAR_ONE)[kind](years(first)), "t")
        np.testing.assert_array_equal(days, years(first).astype(float))


@pytest.mark.parametrize(("first", "step"), [(1600, 1), (1, 50), (-3000, 1), (-800_000, 20_000)])
def test_far_dates_reach_results_summaries_plots_and_files(first, step, tmp_path):
    dates = years(first, step)
    model = tohm.BreakpointGLM.from_formula("y ~ t", {"y": Y, "t": dates}, x="t", shape="step")
    res = model.fit(n_sim=20, rng=0)
    res.save(tmp_path / "fit")
    for each in (res, tohm.load(tmp_path / "fit")):
        assert dates[24] < each.theta_hat["theta"].to_datetime64() < dates[25]
        before = str(pd.Timestamp(dates[24])).split()[0]
        assert f"between {before} and" in str(each.summary())
    assert before in str(res.refined.summary())
    np.testing.assert_allclose(res.predict({"t": dates}), res.fittedvalues)
    assert model.scan({"theta": dates[24:26]}).max() == pytest.approx(res.field.max())

    for figure in (res.plot_fit(), res.plot_field()):
        figure.canvas.draw()
        labels = [label.get_text() for label in figure.axes[0].get_xticklabels()]
        marked = [int(text.replace("\N{MINUS SIGN}", "-")) for text in labels]
        assert sum(first <= year <= first + step * N for year in marked) >= 2
        plt.close(figure)


def test_far_times_of_day_and_missing_dates_come_back():
    times = np.datetime64("1215-06-15T01:02:03") + np.arange(3) * np.timedelta64(1, "h")
    dates = pd.DatetimeIndex(np.append(times, np.datetime64("NaT", "s")))
    assert inputs.from_days(inputs.to_days(dates), "").equals(dates.as_unit("us"))


def test_a_leap_second_is_read():
    days, _ = inputs.numbers_or_days(Time(["2016-12-31T23:59:60"]), "t")
    assert days[0] == np.datetime64("2017-01-01").astype(float)


def test_a_date_that_only_a_model_calendar_has_is_refused():
    with pytest.raises(ValueError, match="360_day calendar"):
        tohm.Grid({"t": [ModelDate("0850-02-29"), ModelDate("0850-02-30")]})
