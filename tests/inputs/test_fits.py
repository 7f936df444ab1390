"""A value that a FITS table marks as undefined is missing, however the column stores it."""

import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import tohm
from tohm import inputs


def written(extension, replace=(b"", b""), **header):
    """The extension as it is read from a file, with some bytes or header cards changed."""
    extension.header.update(header)
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), extension]).writeto(file)
    return fits.open(io.BytesIO(file.getvalue().replace(*replace)))[1]


def read(extension):
    return inputs.numeric(inputs.as_table(extension)["y"], "y")


def stored(integers, dtype, **header):
    return written(fits.table_to_hdu(Table({"y": np.array(integers, dtype)})), **header)


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", "i2", "i8", "f4"])
def test_a_mask_that_astropy_wrote(dtype):
    table = Table({"y": MaskedColumn(np.arange(3, dtype=dtype), mask=[False, True, False])})
    for extension in (fits.table_to_hdu(table), written(fits.table_to_hdu(table))):
        np.testing.assert_array_equal(read(extension), [0, np.nan, 2])


def test_the_standard_marks_the_stored_integer():
    unsigned = stored([-32768, 32767, -1], "i2", TZERO1=32768, TNULL1=32767)
    np.testing.assert_array_equal(read(unsigned), [0, np.nan, 32767])
    scaled = stored([1, -7, -6], "i2", TSCAL1=0.1, TZERO1=0.3, TNULL1=-7)
    np.testing.assert_allclose(read(scaled), [0.4, np.nan, -0.3])


def test_a_null_that_could_mark_two_values_is_refused_only_if_it_is_used():
    extension = stored([5, 5 - 32768], "i2", TZERO1=32768, TNULL1=5)
    assert list(inputs.as_table(extension)) == ["y"]
    with pytest.raises(ValueError, match="TNULL = 5"):
        read(extension)


@pytest.mark.parametrize(
    ("form", "null", "replace"),
    [
        ("I5", "-99", (b"", b"")),
        ("I5", "***", (b" -99", b" ***")),
        ("I5", None, (b" -99", b"    ")),
        ("F8.2", "-99.00", (b"", b"")),
        ("F8.2", "NULL", (b"-99.00", b"  NULL")),
    ],
)
def test_ascii_tables(form, null, replace):
    column = fits.Column("y", form, null=null, array=[0, -99, 2], ascii=True)
    extension = written(fits.TableHDU.from_columns([column]), replace)
    np.testing.assert_array_equal(read(extension), [0, np.nan, 2])


def test_an_ascii_table_that_was_never_written():
    column = fits.Column("y", "I5", null="-99", array=[0, -99, 2], ascii=True)
    np.testing.assert_array_equal(read(fits.TableHDU.from_columns([column])), [0, np.nan, 2])


@pytest.mark.filterwarnings("ignore:.*NULL")
def test_an_undefined_truth_value():
    table = Table({"y": [True, True, False, True, False]})
    extension = written(fits.table_to_hdu(table), (b"TTFTF", b"T\0FTF"))
    np.testing.assert_array_equal(read(extension), [1, np.nan, 0, 1, 0])


def test_a_model_drops_the_undefined_row():
    x = np.arange(40.0)
    y = np.random.default_rng(0).poisson(9, 40).astype("u2")
    extension = written(fits.table_to_hdu(Table({"y": MaskedColumn(y, mask=x == 30), "x": x})))
    with pytest.raises(ValueError, match="'y' is missing"):
        tohm.BreakpointGLM.from_formula("y ~ 1", extension, "x")
    np.testing.assert_allclose(
        tohm.BreakpointGLM.from_formula("y ~ 1", extension, "x", missing="drop").scan(),
        tohm.BreakpointGLM(y[x != 30], None, x[x != 30]).scan(),
    )
