"""The same data give the same field, whatever holds them and whatever their unit."""

import datetime

import astropy.units as u
import dateutil
import hist
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from hypothesis import given, settings
from hypothesis import strategies as st

import tohm
from tests.fields import smooth_fields

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B, SKY, PINT = tohm.BreakpointGLM, tohm.SkyDisc((10, 0), 3), pint.UnitRegistry()
JUNK = 4.0  # what lies under a mask

#: Each takes values and a mask.
COLUMNS = {
    "nan": lambda v, m: np.where(m, np.nan, v),
    "np.ma": lambda v, m: np.ma.array(v, mask=m),
    "np.ma items": lambda v, m: list(np.ma.array(v, mask=m)),
    "big-endian": lambda v, m: np.where(m, np.nan, v).astype(">f8"),
    "list": lambda v, m: [None if gone else value for value, gone in zip(v, m)],
    "nullable": lambda v, m: pd.Series(pd.arrays.FloatingArray(v, m)),
    "pandas on arrow": lambda v, m: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(v, mask=m))),
    "arrow": lambda v, m: pa.array(v, mask=m),
    "chunked": lambda v, m: pa.chunked_array([pa.array(v, mask=m)]),
    "polars": lambda v, m: pl.Series(v).scatter(np.flatnonzero(m), None),
    "astropy Masked": lambda v, m: Masked(v, mask=m),
    "astropy column": lambda v, m: MaskedColumn(v, mask=m),
    "xarray": lambda v, m: xr.DataArray(np.where(m, np.nan, v)),
}


def _each(kind, columns, mask):
    return {name: COLUMNS[kind](values, mask) for name, values in columns.items()}


TABLES = {
    **{f"dict of {kind}": lambda c, m, kind=kind: _each(kind, c, m) for kind in COLUMNS},
    "pandas": lambda c, m: pd.DataFrame(_each("nullable", c, m)),
    "polars": lambda c, m: pl.DataFrame(_each("polars", c, m)),
    "lazy polars": lambda c, m: pl.LazyFrame(_each("polars", c, m)),
    "arrow": lambda c, m: pa.table(_each("arrow", c, m)),
    "record batch": lambda c, m: pa.record_batch(_each("arrow", c, m)),
    "astropy": lambda c, m: Table(_each("astropy column", c, m)),
    "QTable": lambda c, m: QTable(_each("astropy Masked", c, m)),
    "masked records": lambda c, m: Table(_each("astropy column", c, m)).as_array(),
    "FITS": lambda c, m: fits.table_to_hdu(Table(_each("nan", c, m))),
    "FITS records": lambda c, m: fits.table_to_hdu(Table(_each("nan", c, m))).data,
    "xarray": lambda c, m: xr.Dataset(_each("xarray", c, m)),
}


def sample(seed):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.uniform(0, 9, 60), "z": rng.normal(size=60), "y": rng.gamma(9, 0.4, 60)}
    columns |= {"RA": rng.uniform(8, 12, 60), "DEC": rng.uniform(-2, 2, 60)}
    mask = np.arange(60) % 7 == seed % 7
    return {k: np.where(mask, JUNK, v) for k, v in columns.items()}, mask


def of_columns(x, z, y):
    drop, grid = {"missing": "drop"}, {"mu": [1, 1.3], "sigma": [0.2, 0.4]}
    return [
        B(y, {"const": 1, "z": z}, x, weights=x, **drop).scan(),
        tohm.BumpHunt(x, "exponential", 1, (0, 9), **drop).scan(),
        tohm.NonNestedMixture(y, "gamma", "lognormal", **drop).scan(grid),
    ]


def of_table(table):
    model = B.from_formula("y ~ x + np.exp(z)", table, x="x", weights="RA", missing="drop")
    return [model.scan(), tohm.DarkMatterMixture(table, SKY, 1, missing="drop").scan()]


@settings(max_examples=3)
@given(st.integers(0, 999))
def test_every_container_gives_one_field_in_every_model(seed):
    columns, mask = sample(seed)
    clean = {name: values[~mask] for name, values in columns.items()}
    expected = of_columns(*(clean[k] for k in "xzy"))
    for kind, make in COLUMNS.items():
        for found, right in zip(of_columns(*(make(columns[k], mask) for k in "xzy")), expected):
            np.testing.assert_allclose(found, right, atol=1e-9, err_msg=kind)
    expected = of_table(pd.DataFrame(clean))
    for kind, make in TABLES.items():
        for found, right in zip(of_table(make(columns, mask)), expected):
            np.testing.assert_allclose(found, right, atol=1e-9, err_msg=kind)


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_mask_is_never_ignored(kind):
    columns, mask = sample(0)
    held, counts = COLUMNS[kind](columns["x"], mask), COLUMNS[kind](np.full(60, 5.0), mask)
    for make in (
        lambda: B(held, None, np.arange(60)),
        lambda: tohm.BumpHunt(held, "uniform", 1, (0, 9)),
        lambda: tohm.BumpHunt.from_counts(np.full(60, 5), np.arange(61), held, 1),
        lambda: tohm.Grid({"a": COLUMNS[kind](np.arange(60.0), mask)}),
    ):
        with pytest.raises(ValueError, match="masked"):
            make()
    assert tohm.euler_characteristic(counts, 1) == 9
    if type(counts) is not np.ndarray:  # NaN in a plain array is refused.
        spectrum = tohm.BumpHunt.from_counts(counts, np.arange(61), "uniform", 1)
        assert spectrum.problem.spectrum.total == 5 * np.count_nonzero(~mask)


@pytest.mark.parametrize("kind", TABLES)
def test_predictions_read_any_table_by_name(kind):
    columns, mask = sample(1)
    frame = pd.DataFrame(columns)[~mask]
    new = TABLES[kind](dict(reversed(columns.items())), mask)
    for model in (
        B.from_formula("y ~ x + z", frame, x="x"),
        B(frame.y, frame[["x", "z"]].assign(const=1), "x"),
        tohm.DarkMatterMixture(frame, SKY, 1),
        tohm.BumpHunt(frame.x, "uniform", 1, (0, 9)),
    ):
        res = model.fit(n_sim=2, rng=0)
        found = np.asarray(res.predict(new))
        assert np.isnan(found[mask]).all() and found[~mask] == pytest.approx(res.fittedvalues)


def test_angles_are_converted_on_the_sky():
    events = tohm.datasets.simulate_dark_matter(400, 40, source=(11, 1), region=SKY, rng=0)
    expected = tohm.DarkMatterMixture(events, SKY, (0.4, 0.6)).scan()
    ra, dec = events.ra.to_numpy() * u.deg, events.dec.to_numpy() * u.deg
    place, centre = SkyCoord(ra, dec), SkyCoord(10 * u.deg, 0 * u.deg)
    for held, region, psf in [
        ({"l": ra.to(u.rad), "b": dec.to(u.rad)}, SKY, (0.4, 0.6)),
        ({"dec": dec.to(u.arcmin), "ra": ra.to(u.hourangle)}, SKY, (24 * u.arcmin, 0.6 * u.deg)),
        (np.column_stack([ra, dec]).to(u.rad), SKY, [24, 36] * u.arcmin),
        ({"a": ra.to_value(u.rad) * PINT.rad, "b": dec.value * PINT.deg}, SKY, (0.4, 0.6)),
        (events, tohm.SkyDisc([600, 0] * u.arcmin, np.radians(3) * u.rad), (0.4, 0.6)),
        (place, SKY, (0.4, 0.6)),
        (place.galactic, tohm.SkyDisc(centre, 3 * u.deg), (0.4, 0.6)),
        (QTable({"energy": ra.value, "where": place}), SKY, (0.4, 0.6)),
        (fits.table_to_hdu(Table({"E": ra, "DEC": dec.to(u.rad), "RA": ra})).data, SKY, (0.4, 0.6)),
    ]:
        found = tohm.DarkMatterMixture(held, region, psf).scan()
        np.testing.assert_allclose(found[..., [0, -1]], expected[..., [0, -1]], atol=1e-7)
    model = tohm.DarkMatterMixture(place, SKY, 0.5)
    res = model.fit({"ra": [600, 660, 720] * u.arcmin, "dec": [2, 1, 0]}, n_sim=2, rng=0)
    assert res.theta_hat.to_dict() == pytest.approx({"ra": 11, "dec": 1})
    assert res.predict(place.galactic) == pytest.approx(res.fittedvalues)
    assert SKY.contains(place).all() and SKY.contains(ra.to(u.rad), dec.to(u.rad)).all()


def test_other_units_are_converted_to_those_of_the_data(rng):
    mass, points = rng.uniform(100, 200, 300), rng.uniform(0, 2000, (200, 2))
    expected = tohm.BumpHunt(mass, "powerlaw", 5, (100, 200)).scan({"location": [120, 150]})
    for events, width, support, places in [
        (mass * u.GeV, 5000 * u.MeV, [0.1, 0.2] * u.TeV, [0.12, 0.15] * u.TeV),
        (mass, lambda m: 5000 * u.MeV, (100 * u.GeV, 0.2 * u.TeV), [120, 150]),
        (mass * PINT.cm, 0.05 * PINT.m, (100, 200), [1.2, 1.5] * PINT.m),
    ]:
        model = tohm.BumpHunt(events, "powerlaw", width, support)
        np.testing.assert_allclose(model.scan({"location": places}), expected, atol=1e-7)
    flat = {"x": points[:, 0] * u.m, "y": (points[:, 1] * u.m).to(u.km)}
    np.testing.assert_allclose(
        tohm.DarkMatterMixture(flat, tohm.Box([0, 2] * u.km, [0, 2] * u.km), 0.25 * u.km).scan(),
        tohm.DarkMatterMixture(points, tohm.Box((0, 2000), (0, 2000)), 250).scan(),
    )
    table = QTable({"t": points[:, 0] * u.s, "y": points[:, 1] * u.K})
    options = {"x": "t", "offset": points[:, 0] * 1000 * u.mK, "scale": 1e12 * u.mK**2}
    res = B.from_formula("y ~ t", table, **options).fit({"theta": [10, 20] * u.min}, rng=0)
    bare = B.from_formula("y ~ t", table.to_pandas(), x="t", offset=points[:, 0], scale=1e6)
    np.testing.assert_allclose(res.field, bare.scan({"theta": [600, 1200]}))
    new = res.predict({"t": table["t"].to(u.h)}, offset=points[:, 0] * u.K)
    assert new.to_numpy() == pytest.approx(res.fittedvalues) and "theta [s]" in str(res.summary())


_MASS, _XY = np.linspace(1, 8, 50), np.random.default_rng(0).uniform(-1, 1, (50, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tohm.BumpHunt(_MASS * u.GeV, "uniform", 1 * u.s, (0, 9)), "cannot be converted"),
        (lambda: tohm.BumpHunt(_MASS, "uniform", [1, 2] * u.GeV, (0, 9)), "have no unit"),
        (lambda: tohm.BumpHunt(_MASS * u.MeV, "uniform", 1, [0, 9] * u.keV * 1e3), "could be in"),
        (lambda: tohm.BumpHunt(_MASS / 1e3 * u.TeV, "uniform", 1, (0, 9)), "spans only"),
        (lambda: tohm.DarkMatterMixture(_XY * u.m, tohm.SkyDisc((0, 0), 3), 1), "to deg"),
        (lambda: tohm.DarkMatterMixture(_XY / 57 * u.rad, tohm.Disc((0, 0), 2), 1), "spans only"),
        (lambda: tohm.DarkMatterMixture(SkyCoord(*_XY.T * u.deg), tohm.Disc((0, 0), 2), 1), "Sky"),
        (lambda: B(_MASS, None, _XY[:, 0]).scan({"theta": [0, 0.5] * u.m}), "have no unit"),
        (lambda: tohm.BumpHunt.from_counts(np.ones(9) / u.s, np.arange(10), "uniform", 1), "1 / s"),
        (
            lambda: tohm.DarkMatterMixture(
                {"ra": _XY[:, 0], "dec": _XY[:, 1]},
                tohm.SkyDisc(SkyCoord(0, 0, unit="deg", frame="galactic"), 3),
                1,
            ),
            "galactic frame",
        ),
    ],
)
def test_units_and_frames_that_cannot_agree_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_histograms(rng):
    values, edges = rng.exponential(5, 900), np.linspace(0, 10, 21)

    def filled(weight=1.0, data=values):
        return hist.Hist.new.Reg(20, 0, 10).Weight().fill(data, weight=weight)

    counts, simulated = np.histogram(values, edges)[0], rng.exponential(5, 5000)
    expected = tohm.BumpHunt.from_counts(counts, edges, "exponential", 1).scan()
    for model in (
        tohm.BumpHunt(
            hist.Hist.new.Reg(20, 0, 10).Double().fill(values), "exponential", 1, (0, 10)
        ),
        tohm.BumpHunt.from_counts(filled(), None, "exponential", 1),
        tohm.BumpHunt.from_counts(filled(0.3), edges, "exponential", 1),
    ):
        np.testing.assert_allclose(model.scan(), expected)
    part = tohm.BumpHunt.from_counts(counts[4:], edges[4:], "uniform", 1).scan()
    np.testing.assert_allclose(tohm.BumpHunt(filled(), "uniform", 1, (2, 10)).scan(), part)
    with pytest.raises(ValueError, match="unequal weights"):
        tohm.BumpHunt.from_counts(filled(rng.random(900)), None, "exponential", 1)
    with pytest.raises(ValueError, match="is a histogram"):
        tohm.NonNestedMixture(filled(), "gamma", "lognormal")
    template = filled(rng.random(5000), simulated)
    assert tohm.BumpHunt.from_counts(counts, edges, template, 1).scan().max() < 12
    sky = hist.Hist.new.Var([-1, 0.5, 1]).Reg(2, -1, 1).Double()
    sky[...] = [[3, 6], [1, 1]]
    box, heights = (
        tohm.Box((-1, 1), (-1, 1)),
        ([[2, 4], [2, 2]], *(axis.edges for axis in sky.axes)),
    )
    np.testing.assert_allclose(
        *(tohm.DarkMatterMixture(_XY, box, 0.5, background=b).scan() for b in (sky, heights))
    )


@pytest.mark.slow
def test_falling_axes(rng):
    counts, edges, template = rng.poisson(90, 30), np.geomspace(1, 9, 31), rng.uniform(9, 10, 30)
    counts[14] += 90
    places = np.linspace(2, 6, 30)
    up = tohm.BumpHunt.from_counts(counts, edges, template, 0.2).fit({"location": places}, rng=0)
    down = tohm.BumpHunt.from_counts(counts[::-1], edges[::-1], template[::-1], 0.2).fit(
        {"location": places[::-1]}, rng=0
    )
    np.testing.assert_allclose(down.field[::-1], up.field)
    np.testing.assert_allclose(down.resid_pearson[::-1], up.resid_pearson)
    np.testing.assert_allclose(down.predict(edges[::-3])[::-1], up.predict(edges[::3]))
    np.testing.assert_allclose(down.theta_conf_int(), up.theta_conf_int())
    assert np.log(down.pvalue_ec) == pytest.approx(np.log(up.pvalue_ec))
    # The grid's own EC is sampled at random grid indices, so it agrees to its Monte Carlo error.
    error = np.hypot(down.pvalue_se / down.pvalue, up.pvalue_se / up.pvalue)
    assert abs(down.log_pvalue - up.log_pvalue) < 3 * error < 0.1
    assert down.sensitivity([2], rng=0).points[0] == 59
    heights, lines, sky = rng.uniform(1, 2, (4, 4)), np.linspace(-3, 3, 5), tohm.SkyDisc((0, 0), 2)
    maps = [(heights, lines, lines), (heights[::-1], lines[::-1] % 360, lines)]
    np.testing.assert_allclose(
        *(tohm.DarkMatterMixture(_XY, sky, 1, background=m).scan() for m in maps)
    )


def test_fields_in_any_container(rng):
    nulls = np.array(list(smooth_fields(31, (12, 9), 2, rng)))
    axes = {"a": np.arange(12.0)[::-1], "b": np.arange(9.0)}
    expected = tohm.global_pvalue(nulls[0], nulls[1:], tohm.Gaussian(), axes)
    stack = xr.DataArray(nulls, {"toy": np.arange(31), **axes})
    long = pl.from_pandas(stack.to_dataframe("z").reset_index())
    observed, others = long.filter(toy=0).drop("toy"), long.filter(pl.col("toy") > 0)
    for arguments, options in [
        ((stack[0], stack[1:].transpose("toy", "b", "a")), {}),
        ((nulls[0] * u.K, (nulls[1:] * u.K).to(u.mK)), {"grid": axes}),
        ((observed, others), {"value": "z", "replicate": "toy"}),
        ((observed.to_arrow(), others.partition_by("toy")), {"value": "z", "grid": axes}),
    ]:
        res = tohm.global_pvalue(*arguments, tohm.Gaussian(), **options)
        assert res.log_pvalue == pytest.approx(expected.log_pvalue)
        assert res.theta_hat.equals(expected.theta_hat)


UTC = pd.date_range("2020-03-01", periods=50, tz="UTC")


@pytest.mark.parametrize(
    "dates",
    [
        UTC.tz_convert(dateutil.tz.gettz("Europe/Paris")),
        UTC.tz_convert(dateutil.tz.tzlocal()),
        UTC.tz_convert(dateutil.tz.tzoffset(None, -12600)),
        [dateutil.parser.isoparse(day.strftime("%Y-%m-%dT%H:%M:%SZ")) for day in UTC],
        [day.astimezone(datetime.timezone(datetime.timedelta(hours=day.day % 3))) for day in UTC],
        pl.Series(UTC.tz_convert("Asia/Tokyo").to_series()),
        pa.array(UTC),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(UTC))),
        pl.Series(list(UTC.date)),
        Time(UTC.tz_localize(None).to_numpy()),
    ],
)
def test_dates_in_any_zone_or_container(dates, rng, tmp_path):
    y = rng.normal(size=50) + 9 * (np.arange(50) >= 35)
    res = B(y, None, dates, shape="step").fit(n_sim=5, rng=0)
    res.save(tmp_path / "fit")
    for found in (res.theta_hat["theta"], tohm.load(tmp_path / "fit").theta_hat["theta"]):
        found = found if found.tz else found.tz_localize("UTC")
        assert found == UTC[34] + pd.Timedelta(hours=12)
    assert res.predict(x=dates) == pytest.approx(res.fittedvalues)


def test_a_term_of_a_formula_has_one_unit(rng):
    a, b, y = rng.normal(size=(3, 50))
    tables = [{"a": a * u.m, "b": (b * u.m).to(u.cm), "y": y}, {"a": a, "b": b, "y": y}]
    np.testing.assert_allclose(*(B.from_formula("y ~ I(a - b)", t, x=_MASS).scan() for t in tables))


def test_the_coordinates_of_xarray_are_honoured(rng):
    y = xr.DataArray(rng.normal(size=50), {"t": _MASS})
    with pytest.raises(ValueError, match="another order"):
        B(y, None, y.t.sortby("t", ascending=False))
    nulls = np.array(list(smooth_fields(41, (50,), 3, rng)))
    nulls[:, :9] = np.nan
    expected = tohm.global_pvalue(3 * nulls[0], nulls[1:], tohm.Gaussian()).pvalue
    for labels in (_MASS[::-1], [f"channel {k}" for k in range(50)]):
        field = xr.DataArray(3 * nulls[0], {"a": labels})
        found = tohm.global_pvalue(field, [field.values.round(4), *nulls[1:]], tohm.Gaussian())
        assert found.pvalue == expected


def test_a_scaled_histogram_is_no_count():
    scaled = hist.Hist.new.Reg(9, 0, 9).Double().fill(_MASS) * 0.3
    with pytest.raises(ValueError, match="weighted or scaled"):
        tohm.BumpHunt.from_counts(scaled, None, "uniform", 1)


@pytest.mark.parametrize("region", [tohm.Disc((0, 0), 1), tohm.SkyDisc((0, 0), 1)])
def test_a_background_histogram_is_matched_by_the_names_of_its_axes(rng, region):
    def scan(**columns):
        axes = (hist.axis.Regular(3, -1, 1, name=name) for name in columns)
        background = hist.Hist(*axes).fill(**columns)
        return tohm.DarkMatterMixture(events, region, 0.3, background=background).scan()

    events = dict(zip(("ra", "dec"), rng.uniform(-0.7, 0.7, (2, 200))))
    ra, dec = rng.triangular(-1, 1, 1, 5000), rng.uniform(-1, 1, 5000)
    np.testing.assert_array_equal(scan(dec=dec, ra=ra), scan(ra=ra, dec=dec))
    assert np.nanmax(np.abs(scan(dec=ra, ra=dec) - scan(ra=ra, dec=dec))) > 1
    if isinstance(region, tohm.SkyDisc):
        with pytest.raises(ValueError, match="has the axes .'l', 'b'., but the events"):
            scan(l=ra, b=dec)
