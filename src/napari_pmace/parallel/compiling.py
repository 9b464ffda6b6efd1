"""Compiling loops with Numba, and keeping the compiled code on disk."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])

# No reference counts and no checks for division by zero: both would stand in the innermost loops.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def kernel(function: F) -> F:
    """Compile a loop that holds no GIL and allocates nothing. It may call only its own folder."""
    # Numba's cache notices a change to the kernel's own file, but not to the files that it calls.
    function.__qualname__ += f"_{source_digest(Path(inspect.getfile(function)).parent)}"
    try:
        return cast(F, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # no writable folder for the cache
        return cast(F, numba.njit(function, nogil=True, **_OPTIONS))


def subroutine(function: F) -> F:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(function, **options))


@cache
def source_digest(folder: Path) -> str:
    """Return a short text that changes whenever any Python file in a folder does."""
    sources = (file.read_bytes() for file in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]
