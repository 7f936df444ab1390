"""The strength of maize seeds, which tohm may read but not redistribute."""

import codecs
import importlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from tohm import inputs
from tohm.runtime.archive import PathLike

URL = (
    "https://raw.githubusercontent.com/cran/goft/"
    "2339e90085b5d18e506d7ed4175dde877660942c/data/strength.RData"
)
SHA256 = "daadcfc88b88ea5b75025649b0b1dee49024a367b486e99790f4bb546d8edbeb"

_R_SIGNATURES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"RDX", b"RDA")
_COLUMNS = ("strain", "cstrength")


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
        path = Path(path, "strength.RData")
    if download and (path is None or not Path(path).exists()):
        pooch = _extra("pooch")
        target = Path(pooch.os_cache("tohm"), "strength.RData") if path is None else Path(path)
        path = pooch.retrieve(URL, f"sha256:{SHA256}", target.name, target.parent)
    if path is None:
        raise ValueError(
            "the maize data are not bundled, as their licence is the GPL: give the path of a CSV "
            "or RData file, or pass download=True"
        )
    content = Path(path).read_bytes()
    table = _from_rdata(path) if content.startswith(_R_SIGNATURES) else _from_csv(content)
    table = table.rename(columns=lambda name: str(name).strip().strip('"').lower())
    if list(table.columns).count("cstrength") != 1 or table.empty:
        raise ValueError(
            f"{path} has no rows under one column 'cstrength': found {list(table.columns)}"
        )
    return pd.DataFrame({k: inputs.finite(table[k], k) for k in _COLUMNS if k in table.columns})


def _extra(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}; install tohm with the 'maize' extra") from error


def _from_rdata(path: PathLike) -> pd.DataFrame:
    rdata = _extra("rdata")
    try:
        with warnings.catch_warnings(action="ignore"):  # the file declares no text encoding
            objects = rdata.read_rda(path)
    except Exception as error:
        raise ValueError(f"{path} is not a readable RData file: {error}") from error
    tables = [item for item in objects.values() if isinstance(item, pd.DataFrame)]
    return tables[0] if tables else pd.DataFrame()


def _from_csv(content: bytes) -> pd.DataFrame:
    """Read a table as spreadsheets save it. The header line shows the separator."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()
    lines = [line for line in lines if line.strip(' \t,;"\x1a')]
    header = next((k for k, line in enumerate(lines) if "cstrength" in line.lower()), None)
    if header is None:
        return pd.DataFrame(columns=lines[:1])
    separator = (re.findall(r"[;\t,|]", lines[header]) or [";"])[0]
    text = io.StringIO("\n".join(lines[header:]))
    try:  # read without a header, or pandas would take surplus fields for an index
        cells = pd.read_csv(text, sep=separator, dtype=str, skipinitialspace=True, header=None)
    except pd.errors.ParserError as error:
        raise ValueError(f"a row has more fields than the header: {error}".strip()) from error
    table = cells[1:].set_axis(cells.iloc[0], axis=1)
    # Where commas do not separate columns, and no value has a point, they are decimal marks.
    if separator != "," and not any("." in line for line in lines[header + 1 :]):
        table = table.replace(",", ".", regex=True)
    return table
