"""The one place that sets compiler options, and the array types of the compiled code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No "nnan" or "ninf", so NaN and infinity keep their meaning. No `parallel=True` either:
# Numba's own thread layers die in a forked child or under two calling threads.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def compiled(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache the machine code on disk."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable cache folder: compile in each process
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A helper that is compiled into each of its callers."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
