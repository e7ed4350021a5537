"""Holding BLAS to one thread: its rounding depends on their number, and idle ones spin."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """The BLAS libraries that are loaded. SciPy brings its own, so the search is then made anew."""
    return ThreadpoolController().select(user_api="blas")


def _on_passing_thread(call: Callable[[], Any]) -> Any:
    """threadpoolctl ignores other threads for as long as the one that set a limit lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


class _SharedLimit:
    """One limit for the process, which lasts until its last user has left."""

    def __init__(self) -> None:
        self._users = 0
        self._limit: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> ThreadpoolController:
        with self._lock:
            libraries = _libraries("scipy.linalg" in sys.modules)
            if not self._users:
                self._limit = _on_passing_thread(lambda: libraries.limit(limits=1))
            self._users += 1
        return libraries

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _on_passing_thread(self._limit.restore_original_limits)


_shared_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared_limit.renew_lock)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS has one thread inside this block, which may be entered from many threads at once."""
    with _shared_limit as libraries:
        # A limit that the caller has set, or a library that counts by thread, yields to it alone.
        unmoved = any(found["num_threads"] > 1 for found in libraries.info())
        with libraries.limit(limits=1) if unmoved else nullcontext():
            yield
