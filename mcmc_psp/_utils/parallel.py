"""Threads for compiled work: safe to fork, to nest and to interrupt."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numba

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Cancelled(Exception):
    """Unwinds a worker whose caller has stopped waiting."""


class _ThreadState(threading.local):
    serial = False
    stop: threading.Event | None = None


_state = _ThreadState()


def thread_count() -> int:
    """One inside a worker; elsewhere the usable cores, or ``NUMBA_NUM_THREADS``."""
    return 1 if _state.serial else int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@contextmanager
def serial() -> Iterator[None]:
    """Start no threads from this one, because a scheduler above it already fills the cores."""
    before, _state.serial = _state.serial, True
    try:
        yield
    finally:
        _state.serial = before


def stop_if_cancelled() -> None:
    """Leave a worker promptly after Ctrl-C, which Python delivers to the main thread only."""
    if _state.stop is not None and _state.stop.is_set():
        raise _Cancelled


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Like ``map``, on all cores, with few results held at once.

    Results come in order, so a sum over them is the same for any number of threads. The pool
    lives for one call: a lasting one would be dead in a forked child. The caller works too:
    if it slept, the system would often start two new threads on one core.
    """
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        for item in items:
            stop_if_cancelled()
            yield function(item)
        return

    stop = threading.Event()

    def become_worker() -> None:
        _state.serial, _state.stop = True, stop

    pool = ThreadPoolExecutor(workers - 1, "mcmc-psp", become_worker)
    pending: deque[tuple[_Item, Future[_Result]]] = deque()
    try:
        for item in items:
            stop_if_cancelled()
            pending.append((item, pool.submit(function, item)))
            if len(pending) > 3 * workers:
                yield _next_result(function, pending)
        while pending:
            yield _next_result(function, pending)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_background(function: Callable[[], _Result]) -> Iterator[Callable[[], _Result]]:
    """Start a function now, and give one that waits for its result. It may use `thread_map`.

    It keeps the cores busy wherever the block runs on one alone.
    """
    if thread_count() == 1:
        yield function
        return
    stop = threading.Event()
    with ThreadPoolExecutor(1, "mcmc-psp", setattr, (_state, "stop", stop)) as pool:
        try:
            yield pool.submit(function).result
        finally:
            stop.set()


def _next_result(
    function: Callable[[_Item], _Result], pending: deque[tuple[_Item, Future[_Result]]]
) -> _Result:
    """Take the first result. Until it is ready, this thread does work that no other has begun."""
    for place in range(len(pending)):
        item, future = pending[place]
        if pending[0][1].done():
            break
        if future.cancel():
            taken_over: Future[_Result] = Future()
            pending[place] = item, taken_over
            try:
                with serial():
                    taken_over.set_result(function(item))
            except Exception as error:  # It waits its turn, as another thread's would.
                taken_over.set_exception(error)
    return pending.popleft()[1].result()


def spans(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into consecutive pieces of at most ``size``."""
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
