"""The file format: a zip of NumPy arrays and one JSON header, without pickle.

The entry "header", and the keys "format", "version" and "kind" in it, are part of the format, which
docs/file-format.md describes.
"""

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

from tohm import inputs

#: The version of the format that is written. Earlier ones are read too.
VERSION = 3

PathLike: TypeAlias = str | os.PathLike[str]
Arrays: TypeAlias = dict[str, np.ndarray]
#: A JSON object. A file may hold anything in it, so its values have no one type.
Header: TypeAlias = dict[str, Any]

#: What the libraries raise for bytes that are not a sound archive.
_ARCHIVE_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    NotImplementedError,
    RuntimeError,
)
#: What decoding raises for an archive whose entries are missing, or of the wrong form.
_CONTENT_FAULTS = (LookupError, TypeError, ValueError, AttributeError)


def write(path: PathLike, kind: str, header: Mapping[str, object], arrays: Arrays) -> None:
    """Write a file atomically: a reader finds the old file or the new one, never a part.

    A symbolic link is followed, and a file that is replaced keeps its permissions and owner.
    """
    path = Path(os.path.realpath(inputs.path(path, "path")))
    replaced = path.stat() if path.exists() else None
    if replaced is not None and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"cannot write {path}: it is read-only, or not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")

    text = json.dumps({"format": "tohm", "version": VERSION, "kind": kind, **header})
    entries = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}

    # Only a rename within one file system is atomic, so the new file is written beside the old.
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with open(temporary, "xb") as file:
            if replaced is not None:
                # Doing this first means that a private file's contents are never open to others.
                _copy_ownership(replaced, temporary)
            np.savez_compressed(file, **entries)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_ownership(original: os.stat_result, path: Path) -> None:
    """Give a file the permissions of another and, where that is allowed, its owner."""
    with suppress(OSError, AttributeError):  # Windows has no chown
        os.chown(path, original.st_uid, original.st_gid)
    path.chmod(stat.S_IMODE(original.st_mode))


@contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Report any fault in a file's contents as damage to that file."""
    try:
        yield
    except _ARCHIVE_FAULTS + _CONTENT_FAULTS as error:
        raise ValueError(f"{path} is damaged or is not a tohm file ({error!r})") from error


def read(path: PathLike) -> tuple[Header, Arrays]:
    """Read a file whole, checking its checksums and its version."""
    with open(inputs.path(path, "path"), "rb") as file, decoding(path):
        with zipfile.ZipFile(file) as archive:
            damaged_entry = archive.testzip()
        if damaged_entry is not None:
            raise ValueError(f"bad checksum in {damaged_entry}")

        file.seek(0)
        with np.load(file, allow_pickle=False) as contents:
            arrays = dict(contents)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != "tohm" or "kind" not in header:
            raise ValueError("unknown format")
        too_new = header["version"] > VERSION

    # This is raised outside `decoding`, as a newer file is not a damaged one.
    if too_new:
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
    folder = f"{prefix}/"
    return {
        name.removeprefix(folder): array
        for name, array in arrays.items()
        if name.startswith(folder)
    }
