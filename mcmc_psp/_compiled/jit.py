"""The one place that sets the compiler's options, and how its machine code is cached."""

from __future__ import annotations

import contextlib
import gc
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from mcmc_psp._utils.progress import tell_of_compiling

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fast-math may only fuse a multiplication with an addition, so NaN and infinity keep their
# meaning. `parallel=True` is left out because Numba's own threads crash in a forked child, or
# when two threads call at once; `_utils/parallel.py` supplies the threads.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    # Nothing here is called from C, and leaving that entry out shortens the wait for the compiler.
    "no_cfunc_wrapper": True,
}

# Code and constants from these files are compiled into functions that live in other files, so an
# edit to any of them must renew the whole cache.
_SHARED_SOURCES = "_compiled/*.py", "kernels/recipe.py"


def _digest_of_shared_sources() -> str:
    package = Path(__file__).parents[1]
    paths = sorted(path for pattern in _SHARED_SOURCES for path in package.glob(pattern))
    return hashlib.blake2b(b"".join(path.read_bytes() for path in paths)).hexdigest()


_DIGEST = _digest_of_shared_sources()
_CACHE_FAULTS = OSError, EOFError, pickle.UnpicklingError


class _Cache(FunctionCache):
    """Numba's cache on disk, which by itself notices edits to a function's own file only."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index: Any = self._cache_file  # type: ignore[attr-defined]
        index._source_stamp = (index._source_stamp, _DIGEST)
        self._index_file = Path(index._index_path)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The stored machine code; None if there is none, or if it is unreadable or cut off."""
        try:
            return super().load_overload(sig, target_context)
        except _CACHE_FAULTS:
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store machine code if the disk allows it. The cache only saves time."""
        try:
            super().save_overload(sig, data)
        except _CACHE_FAULTS:
            self._forget()

    def _forget(self) -> None:
        # The index is written before the code, so it could now name code from an older source.
        with contextlib.suppress(OSError):
            self._index_file.unlink()


class _CompilerListener(event.Listener):
    """Numba calls this when it compiles a function that it has not found in a cache."""

    def __init__(self) -> None:
        self._paused_for: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if str(getattr(dispatcher, "__module__", "")).startswith("mcmc_psp."):
            tell_of_compiling()
            # The compiler makes so many objects that collecting them takes a tenth of its time.
            if gc.isenabled():
                gc.disable()
                self._paused_for = dispatcher

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _CompilerListener())


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile on first use, release the GIL, and cache the machine code on disk."""
    dispatcher: Any = numba.njit(**(_OPTIONS | options))(function)
    # Numba raises if it finds no folder that it may write, and a later version may rename what
    # `_Cache` uses. Each process then compiles anew.
    with contextlib.suppress(RuntimeError, OSError, AttributeError):
        dispatcher._cache = _Cache(function)
    return cast(_Function, dispatcher)


def compiled_loop(function: _Function, **options: Any) -> _Function:
    """`compiled`, for a function that makes no array. It compiles sooner, with no reference counts.

    Every function on the way of a first `thin_psp` is one of these.
    """
    return compiled(function, _nrt=False, **options)


def inner_loop(function: _Function) -> _Function:
    """A `compiled_loop` that only compiled code may call, which compiles sooner still."""
    return compiled_loop(function, no_cpython_wrapper=True)


def compiled_sum(function: _Function) -> _Function:
    """`compiled_loop`, for a long sum. Its terms may be reordered, which lets it be vector code."""
    return compiled_loop(function, fastmath={"contract", "reassoc"})


def inlined(function: _Function) -> _Function:
    """A helper that is compiled into each of its callers."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))
