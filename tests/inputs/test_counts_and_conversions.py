"""Counts are never taken for events, and a summary names what reading the input did."""

import astropy.units as u
import hist
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord

import tohm
from tohm import inputs

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
BOX = tohm.Box((0, 4), (0, 4))
CENTRES = np.arange(0.1, 4, 0.2)
RA, DEC = (axis.ravel() for axis in np.meshgrid(CENTRES, CENTRES))
COUNTS = np.random.default_rng(0).poisson(20, 400)
U, V = np.random.default_rng(1).uniform(0, 4, (2, 400))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            pd.DataFrame({"ra": RA, "dec": DEC, "counts": COUNTS}),
            "counts in 'counts'.*within its pixel",
        ),
        (pl.DataFrame({"ra": RA, "dec": DEC, "signal": COUNTS / 3}), "counts in 'signal'"),
        ({"RA": U, "DEC": V, "NEVENTS": COUNTS}, "counts in 'NEVENTS'"),
        ({"ra": U, "dec": V, "genWeight": COUNTS / 3}, "'genWeight' seems to hold weights"),
        (
            xr.Dataset(
                {"image": (("ra", "dec"), COUNTS.reshape(20, 20))}, {"ra": CENTRES, "dec": CENTRES}
            ),
            "counts in 'image'",
        ),
    ],
)
def test_a_table_of_pixels_is_no_list_of_events(table, message):
    with pytest.raises(ValueError, match=message):
        tohm.DarkMatterMixture(table, BOX, 0.2)


@pytest.mark.parametrize(
    "make",
    [
        lambda name: {name: CENTRES, "entries": COUNTS[:20]},
        lambda name: {name: CENTRES, "data": COUNTS[:20]},
        lambda name: {name: U, "weight": V},
        lambda name: pd.Series(U.round(1), name=name).value_counts(),
        lambda name: pd.cut(pd.Series(U), 20).value_counts(),
        lambda name: xr.Dataset({"counts": (name, COUNTS[:20])}, {name: CENTRES}),
    ],
)
def test_a_table_of_bins_is_no_sample(make):
    with pytest.raises(ValueError, match=r"BumpHunt\.from_counts"):
        tohm.BumpHunt(make("x"), "uniform", 1, (0, 4))
    with pytest.raises(ValueError, match=r"np\.repeat"):
        tohm.compare(make("y"), "gamma", "lognormal")


def test_other_columns_of_real_events_are_left_alone():
    on_pixels = {"ra": U.round(1), "dec": V.round(1)}
    others = {"pha": COUNTS, "weight": np.full(400, 0.3), "n": np.ones(400), "number": ["a"] * 400}
    model = tohm.DarkMatterMixture(on_pixels | others, BOX, 1)
    np.testing.assert_array_equal(model.scan(), tohm.DarkMatterMixture(on_pixels, BOX, 1).scan())
    pixels = {"ra": RA, "dec": DEC, "counts": COUNTS}
    assert len(model.fit(n_sim=2, rng=0).predict(pixels)) == 400


def filled(values):
    return hist.Hist.new.Reg(20, 0, 4).Double().fill(values)


def test_a_sum_of_histograms_holds_counts():
    res = tohm.BumpHunt.from_counts(filled(U) + filled(V), None, "uniform", 0.3).fit(n_sim=9, rng=0)
    counts, edges = np.histogram([U, V], 20, (0, 4))
    np.testing.assert_allclose(
        res.field, tohm.BumpHunt.from_counts(counts, edges, "uniform", 0.3).scan()
    )
    assert "no variances" in str(res.summary())


def test_a_histogram_that_may_have_been_scaled_is_fitted_with_a_warning():
    model = tohm.BumpHunt.from_counts(filled(U) + filled(U), None, "uniform", 0.3)
    assert model.data.sum() == 800
    with pytest.warns(tohm.OverdispersionWarning, match="multiple of 2"):
        model.fit(n_sim=9, rng=0)


def converted(results):
    return " ".join(str(results.summary()).partition("Converted:")[2].split())


def test_a_summary_names_a_conversion_by_a_stale_unit(tmp_path):
    radians = xr.DataArray(np.radians(U / 99), attrs={"units": "rad"})
    events = {"ra": radians.copy(data=U / 99), "dec": V * u.deg}
    model = tohm.DarkMatterMixture(events, tohm.SkyDisc((1, 2), 240 * u.arcmin), 3600 * u.arcsec)
    res = model.fit(n_sim=2, rng=0)
    res.save(tmp_path / "fit")
    for each in (res, tohm.load(tmp_path / "fit")):
        text = converted(each)
        assert "ra from rad to deg" in text
        assert "radius from arcmin to deg" in text
        assert "psf from arcsec to deg" in text
        assert "dec from" not in text


def test_every_kind_of_summary_names_its_conversions(rng):
    table = {"a": U * u.m, "b": V * u.cm, "t": np.arange(400) * u.s, "y": COUNTS}
    model = tohm.BreakpointGLM.from_formula("y ~ I(a - b)", table, x="t")
    grid = {"theta": [2, 3, 4] * u.min}
    res = model.fit(grid, n_sim=9, rng=0)
    for each in (res, res.refined, model.fit_sequential(grid, n_sim=9, rng=0)):
        assert converted(each).startswith("b from cm to m; theta from min to s")

    bump = tohm.BumpHunt(U * u.GeV, "uniform", 300 * u.MeV, (0, 4)).fit(n_sim=2, rng=0)
    assert converted(bump).startswith("width from MeV to GeV")
    families = tohm.compare(
        U * u.h, ["exponential", "gamma"], support=[0, 1] * u.day, n_sim=2, rng=0
    )
    assert converted(families).startswith("support from d to h")
    scan = tohm.global_pvalue(U * u.K, rng.normal(size=(30, 400)) * u.mK)
    assert converted(scan).startswith("null fields from mK to K ")
    cap = tohm.SkyDisc(SkyCoord(2, 2, unit="deg"), 3)
    sky = tohm.DarkMatterMixture(SkyCoord(U, V, unit="deg").galactic, cap, 1).fit(n_sim=2, rng=0)
    assert converted(sky).startswith("sky coordinates from galactic to icrs")
    assert converted(tohm.BumpHunt(U * u.GeV, "uniform", 1, (0, 4)).fit(n_sim=2, rng=0)) == ""


def test_only_units_of_events_are_counts():
    assert all(map(inputs.units.is_count, [None, "", "ct", "Counts", "COUNT", "ph", u.photon]))
    assert not any(map(inputs.units.is_count, ["s", "S", "pH", "Ct", u.S, u.pH]))


def test_quantities_anywhere_in_a_series_are_converted():
    series = pd.Series([None, 1 * u.km, 500 * u.m], dtype=object)
    np.testing.assert_array_equal(inputs.numeric(series, "x", u.m), [np.nan, 1000, 500])
