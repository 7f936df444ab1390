"""The strength of maize seeds, which tohm may read but not redistribute."""

import codecs
import importlib
import io
import re
import warnings
from pathlib import Path
from types import ModuleType

import pandas as pd

from tohm import inputs
from tohm.runtime.archive import PathLike

#: The file in the R package goft, at a fixed commit so that its checksum holds.
URL = (
    "https://raw.githubusercontent.com/cran/goft/"
    "2339e90085b5d18e506d7ed4175dde877660942c/data/strength.RData"
)
SHA256 = "daadcfc88b88ea5b75025649b0b1dee49024a367b486e99790f4bb546d8edbeb"

_FILE_NAME = "strength.RData"
_COLUMNS = ("strain", "cstrength")
#: How an RData file starts: compressed by gzip, bzip2 or xz, or else in R's binary or text format.
_RDATA_SIGNATURES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"RDX", b"RDA")
#: What an empty row of a spreadsheet may consist of. The last is the end-of-file mark of DOS.
_BLANK_ROW_CHARACTERS = ' \t,;"\x1a'


def load_maize(path: PathLike | None = None, download: bool = False) -> pd.DataFrame:
    """The compressive strength and strain of 90 maize seeds: the paper's Example 2.

    Parameters
    ----------
    path : path-like, optional
        A CSV file with the column ``cstrength``, or ``strength.RData`` of the R package goft.
    download : bool
        Fetch that RData file, check its checksum, and keep it at `path` or in the user's cache.
        A file that is already at `path` is read, never replaced. RData files and downloads need
        the ``maize`` extra.

    Returns
    -------
    DataFrame
        ``strain``, and ``cstrength`` in newtons.

    Notes
    -----
    The data are Mancera-Rico's (2014), distributed in goft 1.3.6 under the GPL, version 3 or later.
    """
    if path is not None and Path(path).is_dir():
        path = Path(path, _FILE_NAME)
    if download and (path is None or not Path(path).exists()):
        path = _download(path)
    if path is None:
        raise ValueError(
            "the maize data are not bundled, as their licence is the GPL: give the path of a CSV "
            "or RData file, or pass download=True"
        )

    content = Path(path).read_bytes()
    is_rdata = content.startswith(_RDATA_SIGNATURES)
    table = _read_rdata(path) if is_rdata else _read_csv(content)
    table = table.rename(columns=_plain_name)
    names = list(table.columns)
    if names.count("cstrength") != 1 or table.empty:
        raise ValueError(f"{path} has no rows under one column 'cstrength': found {names}")
    columns = {name: inputs.finite(table[name], name) for name in _COLUMNS if name in names}
    return pd.DataFrame(columns)


def _plain_name(name: object) -> str:
    """A column's name in lower case, without spaces or quotes around it."""
    return str(name).strip().strip('"').lower()


def _import_optional(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}; install tohm with the 'maize' extra") from error


def _download(path: PathLike | None) -> str:
    """Fetch the RData file to `path`, or else to the user's cache, and return where it is."""
    pooch = _import_optional("pooch")
    target = Path(pooch.os_cache("tohm"), _FILE_NAME) if path is None else Path(path)
    return pooch.retrieve(URL, known_hash=f"sha256:{SHA256}", fname=target.name, path=target.parent)


def _read_rdata(path: PathLike) -> pd.DataFrame:
    """The first data frame in an RData file, or an empty one if it has none."""
    rdata = _import_optional("rdata")
    try:
        # rdata warns that goft's file declares no text encoding, which does no harm to numbers.
        with warnings.catch_warnings(action="ignore"):
            objects = rdata.read_rda(path)
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise ValueError(f"{path} is not a readable RData file: {error}") from error
    for item in objects.values():
        if isinstance(item, pd.DataFrame):
            return item
    return pd.DataFrame()


def _read_csv(content: bytes) -> pd.DataFrame:
    """Read a table as spreadsheets save it, as text. Lines above the header are skipped."""
    lines = _nonblank_lines(content)
    header_row = next((k for k, line in enumerate(lines) if "cstrength" in line.lower()), None)
    if header_row is None:  # The caller's error then shows the first line.
        return pd.DataFrame(columns=lines[:1])
    header = lines[header_row]
    rows = lines[header_row + 1 :]

    # A header of one column shows no separator. A semicolon then leaves decimal commas alone.
    first_separator = re.search(r"[;\t,|]", header)
    separator = first_separator[0] if first_separator else ";"

    # The header is read as a row, or pandas would take the surplus fields of a row for an index.
    text = io.StringIO("\n".join([header, *rows]))
    try:
        cells = pd.read_csv(text, sep=separator, dtype=str, skipinitialspace=True, header=None)
    except pd.errors.ParserError as error:
        raise ValueError(f"a row has more fields than the header: {error}".strip()) from error
    table = cells[1:].set_axis(cells.iloc[0], axis=1)

    # Where commas do not separate columns, and no value has a point, they are decimal marks.
    if separator != "," and not any("." in row for row in rows):
        table = table.replace(",", ".", regex=True)
    return table


def _nonblank_lines(content: bytes) -> list[str]:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    return [line for line in text.splitlines() if line.strip(_BLANK_ROW_CHARACTERS)]
