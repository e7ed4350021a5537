"""Holding BLAS to one thread while a reduction runs.

Its rounding depends on the number of threads, which would change the draws that are chosen. Its
idle threads also wait busily, and so take the cores from ours.
"""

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
    """The loaded BLAS libraries. The argument is the cache's key, as SciPy loads one more."""
    return ThreadpoolController().select(user_api="blas")


def _on_short_lived_thread(call: Callable[[], Any]) -> Any:
    """Call on a thread that ends at once.

    For as long as the thread that set a limit lives, threadpoolctl ignores all other threads.
    """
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
                self._limit = _on_short_lived_thread(lambda: libraries.limit(limits=1))
            self._users += 1
        return libraries

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _on_short_lived_thread(self._limit.restore_original_limits)


_shared_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared_limit.renew_lock)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS has one thread inside this block, which may be entered from many threads at once."""
    with _shared_limit as libraries:
        # The shared limit has no effect if this thread has set its own, or if the library keeps a
        # count for each thread. Then the limit must be set from this thread too.
        unlimited = any(library["num_threads"] > 1 for library in libraries.info())
        with libraries.limit(limits=1) if unlimited else nullcontext():
            yield
