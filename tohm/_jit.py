"""How the hot loops are compiled: on first use, cached on disk, with the GIL released."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop. Where no cache folder is writable, it is compiled in each process."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def scalar(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper that keeps its order of operations inside the calling kernel."""
    return numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)(function)
