"""The file format: a zip of NumPy arrays and one JSON header, without pickle."""

import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

VERSION = 2

PathLike: TypeAlias = str | os.PathLike[str]
Arrays: TypeAlias = dict[str, np.ndarray]


def write(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Write a file atomically: a reader finds the old file or the new one, never a part.

    A symbolic link is followed, and a file that is replaced keeps its permissions and owner.
    """
    path = Path(os.path.realpath(path))
    old = path.stat() if path.exists() else None
    if old and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only, or not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    text = json.dumps({"format": "tohm", "version": VERSION, "kind": kind, **header})
    entries: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with open(partial, "xb") as file:
            if old:  # before there is anything to read
                with suppress(OSError, AttributeError):
                    os.chown(partial, old.st_uid, old.st_gid)
                partial.chmod(stat.S_IMODE(old.st_mode))
            np.savez_compressed(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Report any fault in a file's contents as damage to that file."""
    faults = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError)
    try:
        yield
    except (*faults, LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or is not a tohm file ({error!r})") from error


def read(path: PathLike) -> tuple[dict[str, Any], Arrays]:
    """Read a file whole, checking its checksums and its version."""
    with open(path, "rb") as file, decoding(path):
        with zipfile.ZipFile(file) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"bad checksum in {member}")
        file.seek(0)
        with np.load(file, allow_pickle=False) as contents:
            arrays = dict(contents)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != "tohm" or "kind" not in header:
            raise ValueError("unknown format")
        newer = header["version"] > VERSION
    if newer:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than version {VERSION} that "
            "this release reads. Upgrade tohm to open it"
        )
    return header, arrays


def nest(prefix: str, arrays: Arrays) -> Arrays:
    """Put arrays in a folder of the archive."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Arrays) -> Arrays:
    """Take the arrays in one folder of the archive."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}
