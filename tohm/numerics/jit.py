"""How the hot loops are compiled: on first use, cached on disk, with the GIL released."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import is_jitted

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def _helper_files(function: Any, seen: set[str]) -> set[str]:
    """Add the files of `function` and of all the compiled functions that its file can reach."""
    if function.__code__.co_filename not in seen:
        seen.add(function.__code__.co_filename)
        for value in list(function.__globals__.values()):
            members = list(vars(value).values()) if inspect.ismodule(value) else [value]
            for helper in filter(is_jitted, members):
                _helper_files(helper.py_func, seen)
    return seen


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop. Where no cache folder is writable, it is compiled in each process."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST, "error_model": "numpy"}
    try:
        # numba names the cache after the function, and sees edits to that function's file alone.
        sources = sorted(Path(file).read_bytes() for file in _helper_files(function, {__file__}))
        function.__qualname__ += "_" + hashlib.sha256(b"".join(sources)).hexdigest()[:8]
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):
        return numba.njit(**options)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a short loop that only kernels call, and that makes no array.

    It then needs neither a wrapper for Python nor counts of references, which would cost more than
    its own work, both to compile and to run.
    """
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def scalar(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper that keeps its order of operations inside the calling kernel."""
    return numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)(function)
