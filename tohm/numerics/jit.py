"""How the hot loops are compiled with numba: on first use, cached on disk, with the GIL released.

There are three decorators. `kernel` is for a loop that Python calls, `routine` for a short loop
that only kernels call, and `scalar` for arithmetic on single numbers that is inlined into them.
All three divide as NumPy does: a division by zero gives infinity or NaN, not an exception.
"""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

#: A function before or after compilation. numba decides its types, at the first call.
Function = Callable[..., Any]

#: The liberties that a kernel may take, so that its loops can use vector instructions: reorder
#: sums, fuse a product with a sum, multiply by a reciprocal, and ignore the sign of zero. The rest
#: of LLVM's "fast math" is left out, so that NaN and infinity keep their meaning.
_FAST_MATH_FLAGS = {"reassoc", "contract", "arcp", "nsz"}

#: The hexadecimal digits of the sources' hash that go into a cache's name. They need only tell
#: the versions of one function apart.
_HASH_DIGITS = 8


class _OptionalCache(FunctionCache):
    """numba's cache, but a full disk or a damaged file costs a compilation and is not an error."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(OSError):
                self.flush()  # This empties the index, so that the loop can be saved anew.
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a loop. Where its cache cannot be written, it is compiled in each process."""
    compile_ = numba.njit(nogil=True, fastmath=_FAST_MATH_FLAGS, error_model="numpy")
    try:
        # numba names a cache after its function, and notices edits to that function's file alone.
        # With this suffix, an edit to a compiled helper in another file starts a new cache too.
        function.__qualname__ += "_" + _hash_of_sources(function)
        cache = _OptionalCache(function)
    except (RuntimeError, OSError):
        return compile_(function)
    compiled = compile_(function)
    # ``cache=True`` sets this attribute, and numba has no public way to choose its class.
    vars(compiled)["_cache"] = cache
    return compiled


def routine(function: Function) -> Function:
    """Compile a short loop that only kernels call, and that makes no array.

    It then needs neither a wrapper for Python nor counts of references, which would cost more than
    its own work, both to compile and to run.
    """
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def scalar(function: Function) -> Function:
    """Compile a scalar helper that keeps its order of operations inside the calling kernel."""
    return numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)(function)


def _hash_of_sources(function: Function) -> str:
    """A short hash of every source file that the compiled `function` may depend on."""
    files = {__file__}
    _add_source_files(function, files)
    sources = sorted(Path(file).read_bytes() for file in files)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:_HASH_DIGITS]


def _add_source_files(function: Function, files: set[str]) -> None:
    """Add the file of `function`, and those of all the compiled functions that it can reach."""
    file = function.__code__.co_filename
    if file in files:
        return
    files.add(file)
    for value in list(function.__globals__.values()):
        # A helper is either imported by name or reached through its module.
        candidates = list(vars(value).values()) if inspect.ismodule(value) else [value]
        for helper in filter(is_jitted, candidates):
            _add_source_files(helper.py_func, files)
