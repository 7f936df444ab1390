"""A container's index is not data, and labels never pass through floats."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.table import MaskedColumn

import tohm

pytestmark = pytest.mark.filterwarnings("ignore::tohm.TOHMWarning")
B = tohm.BreakpointGLM
N = 60
X = np.arange(N) * 0.5
Z, NOISE = np.random.default_rng(0).normal(size=(2, N))
Y = Z + NOISE + 2 * (X > 15)
FRAME = pd.DataFrame({"const": 1.0, "z": Z}, pd.Index(X, name="t"))
UNNAMED = FRAME.rename_axis(None)


def steps(*data, **options):
    return B(*data, shape="step", **options).scan()


def parquet(frame):
    file = io.BytesIO()
    frame.to_parquet(file)
    file.seek(0)
    return file


NAMED_INDEX = {
    "pandas": lambda frame: frame,
    "xarray": xr.Dataset.from_dataframe,
    "xarray with more coordinates": lambda frame: frame.to_xarray().assign_coords(
        height=2.0, season=(frame.index.name, np.arange(len(frame)) % 4), bounds=[0, 1]
    ),
    "arrow": pa.table,
    "record batch": pa.RecordBatch.from_pandas,
    "parquet": lambda frame: pq.read_table(parquet(frame)),
}
STORED_INDEX = {
    "arrow": pa.table,
    "parquet in polars": lambda frame: pl.read_parquet(parquet(frame)),
    "csv in pandas": lambda frame: pd.read_csv(io.StringIO(frame.to_csv())),
    "csv in polars": lambda frame: pl.read_csv(io.StringIO(frame.to_csv())),
}


@pytest.mark.parametrize("kind", NAMED_INDEX)
def test_a_named_index_is_no_covariate_but_can_be_named(kind):
    make = NAMED_INDEX[kind]
    expected = steps(Y, FRAME.to_numpy(), X)
    np.testing.assert_allclose(steps(Y, make(FRAME), X), expected)
    np.testing.assert_allclose(steps(make(FRAME.assign(y=Y)[["y"]]), make(FRAME), "t"), expected)

    table = make(FRAME.assign(y=Y))
    res = B.from_formula("y ~ z + t", table, x="t").fit(n_sim=2, rng=0)
    plain = B(Y, np.column_stack([FRAME, X]), X).fit(n_sim=2, rng=0)
    np.testing.assert_allclose(res.field, plain.field)
    np.testing.assert_allclose(res.predict(table), plain.fittedvalues)
    assert res.fittedvalues.index.equals(FRAME.index)


@pytest.mark.parametrize("kind", STORED_INDEX)
def test_an_index_that_was_stored_as_a_column_is_no_covariate(kind):
    table = STORED_INDEX[kind](UNNAMED)
    np.testing.assert_allclose(steps(Y, table, X), steps(Y, FRAME.to_numpy(), X))


def test_the_range_that_arrow_describes_is_an_index():
    table = pa.table(FRAME.set_axis(pd.RangeIndex(1950, 1950 + N, name="year")))
    np.testing.assert_allclose(steps(Y, table, "year"), steps(Y, FRAME.to_numpy(), X))
    with pytest.raises(ValueError, match="not a column"):
        steps(Y[5:], table.slice(5), "year")


@pytest.mark.parametrize(
    "exog",
    [
        *(make(FRAME) for make in NAMED_INDEX.values()),
        STORED_INDEX["parquet in polars"](UNNAMED),
        xr.DataArray(FRAME),
        dict(FRAME.to_xarray().data_vars),
    ],
)
def test_every_index_pairs_rows(exog):
    backwards = pd.Series(Y, X)[::-1]
    with pytest.raises(ValueError, match="another order"):
        B(backwards, exog, X[::-1])


@pytest.mark.parametrize("kind", NAMED_INDEX)
def test_an_index_is_no_coordinate_of_events(kind, rng):
    make = NAMED_INDEX[kind]
    events = pd.DataFrame(rng.uniform(0, 4, (N, 2)), FRAME.index.rename("x"), ["u", "v"])
    box = tohm.Box((0, 4), (0, 4))
    np.testing.assert_allclose(
        tohm.DarkMatterMixture(make(events), box, 1).scan(),
        tohm.DarkMatterMixture(events.to_numpy(), box, 1).scan(),
    )
    np.testing.assert_allclose(
        tohm.BumpHunt(make(events[["u"]]), "uniform", 1, (0, 4)).scan(),
        tohm.BumpHunt(events.u.to_numpy(), "uniform", 1, (0, 4)).scan(),
    )


def test_an_index_places_a_scan_only_if_the_columns_do_not(rng):
    fields = rng.normal(size=(20, 6, 5))
    image = xr.Dataset({"z": (("a", "b"), fields[0])}, {"a": X[:6], "b": X[:5]})
    indexed = image.to_dataframe()
    numbered = indexed.reset_index().set_axis(np.arange(30) ** 2)
    expected = tohm.global_pvalue(fields[0], fields[1:], grid={"a": X[:6], "b": X[:5]})
    for table in (
        image,
        image.assign(other=2 * image.z),
        indexed,
        pa.table(indexed),
        pa.table(indexed.reset_index("b")),
        pa.table(numbered),
        pa.table(numbered.rename_axis("id")),
    ):
        res = tohm.global_pvalue(table, fields[1:], value="z")
        np.testing.assert_array_equal(res.field, fields[0])
        assert res.theta_hat.equals(expected.theta_hat)


LONG = 10**17 + np.arange(N) // 5
GONE = np.arange(N) == 0
WITH_GAP = {
    "list": lambda v: [None, *v[1:].tolist()],
    "list with NaN": lambda v: [np.nan, *v[1:].tolist()],
    "masked": lambda v: np.ma.array(v, mask=GONE),
    "masked items": lambda v: list(np.ma.array(v, mask=GONE)),
    "astropy": lambda v: MaskedColumn(v.astype(">u8"), mask=GONE),
    "nullable": lambda v: pd.Series(v, dtype="Int64").mask(GONE),
    "categorical": lambda v: pd.Series(v).astype("category").mask(GONE),
    "pandas on arrow": lambda v: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(v, mask=GONE))),
    "arrow": lambda v: pa.chunked_array([pa.array(v, mask=GONE)]),
    "arrow dictionary": lambda v: pa.array(v, mask=GONE).dictionary_encode(),
    "polars": lambda v: pl.Series(v).scatter(0, None),
    "polars, 128 bits": lambda v: pl.Series(v).scatter(0, None).cast(pl.Int128),
}


@pytest.mark.parametrize("kind", WITH_GAP)
def test_long_labels_stay_distinct_beside_a_missing_one(kind):
    labels = WITH_GAP[kind](LONG)
    short = (LONG - 10**17)[1:]
    np.testing.assert_allclose(
        steps(Y, None, X, cov_type="cluster", groups=labels, missing="drop"),
        steps(Y[1:], None, X[1:], cov_type="cluster", groups=short),
    )
    model = B.from_formula("y ~ C(g)", {"y": Y, "g": labels}, x=Z, missing="drop")
    dummies = pd.get_dummies(short).to_numpy(float)
    np.testing.assert_allclose(model.scan(), B(Y[1:], dummies, Z[1:]).scan())
    assert f"C(g)[T.{10**17 + 1}]" in model.exog_names


@pytest.mark.parametrize("kind", ["list", "masked", "polars"])
def test_long_integers_order_rows_in_time(kind):
    ticks = np.arange(N) + (np.arange(N) > 20)
    np.testing.assert_allclose(
        B(Y, None, Z, ar=1, time=WITH_GAP[kind](10**17 + ticks), missing="drop").scan(),
        B(Y[1:], None, Z[1:], ar=1, time=ticks[1:]).scan(),
    )


def test_a_dict_for_each_row_keeps_long_labels():
    rows = [{"y": y, "x": x, "g": g} for y, x, g in zip(Y, X, WITH_GAP["list"](LONG))]
    model = B.from_formula("y ~ 1", rows, x="x", cov_type="cluster", groups="g", missing="drop")
    plain = B(Y[1:], None, X[1:], cov_type="cluster", groups=np.arange(1, N) // 5)
    np.testing.assert_allclose(model.scan(), plain.scan())


def test_long_labels_name_separate_pieces(rng, tmp_path):
    field = np.where(np.arange(N) == 17, 9.0, Z)
    table = pl.DataFrame({"piece": LONG, "at": np.arange(N) % 5 * 0.5, "z": field})
    nulls = rng.normal(size=(50, N))
    res = tohm.global_pvalue(table, nulls, tohm.Gaussian(), value="z", separate="piece")
    res.save(tmp_path / "fit")
    for each in (res, tohm.load(tmp_path / "fit")):
        assert int(each.theta_hat["piece"]) == int(each.peaks()["piece"].iloc[0]) == 10**17 + 3
        assert f"piece={10**17 + 3}" in str(each.summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: B(Y, None, X, cov_type="cluster", groups=LONG * 1.0), "lost their last digits"),
        (lambda: B.from_formula("y ~ C(g)", {"y": Y, "g": LONG * 1.0}, x=X), "lost their last"),
        (lambda: B(Y, None, 10**17 + np.arange(N)), "too long to stay distinct"),
        (lambda: tohm.Grid({"a": [10**17, 10**17 + 1]}), "too long to stay distinct"),
    ],
)
def test_digits_that_floats_lose_are_never_lost_in_silence(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_nanoseconds_that_span_days_are_ordinary_numbers():
    nanoseconds = 17 * 10**17 + np.arange(N) * 10**14
    nanoseconds[1] = nanoseconds[0] + 1
    np.testing.assert_allclose(steps(Y, None, nanoseconds), steps(Y, None, nanoseconds * 1.0))
