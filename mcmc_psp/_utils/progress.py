"""A progress bar that stays out of the way of short work."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mcmc_psp._utils.checks import check_option
from mcmc_psp._utils.parallel import stop_if_cancelled

Advance = Callable[[float], None]
"""Takes the fraction of the whole work that was just finished."""

_PATIENCE = 2.0  # seconds
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


_shown: list[str] = []  # The titles of the work under way whose progress may be shown.
_told_of_compiling: set[str] = set()


def tell_of_compiling() -> None:
    """Explain the wait for the compiler, once for each kind of work that shows progress."""
    titles = _shown.copy()  # Another thread's work may end meanwhile.
    if titles and titles[-1] not in _told_of_compiling:
        _told_of_compiling.add(titles[-1])
        message = "Compiling for this machine takes about 10 s, and is then saved for later calls."
        print(f"mcmc-psp: {message}", file=sys.stderr, flush=True)


@contextmanager
def _showing(title: str) -> Iterator[None]:
    _shown.append(title)
    try:
        yield
    finally:
        _shown.remove(title)


def silent(_: float) -> None:
    """Show no progress, but still stop after Ctrl-C."""
    stop_if_cancelled()


def portion(advance: Advance, share: float) -> Advance:
    """The reporter for a stage that is ``share`` of the work."""
    return lambda fraction: advance(share * fraction)


class _LogLines:
    """In place of a bar that a log could not redraw: a line for each quarter of the work."""

    def __init__(self, title: str) -> None:
        self.title, self.n, self._quarters = title, 0.0, -1

    def update(self, fraction: float) -> None:
        self.n += fraction
        if (quarters := int(4 * self.n + 1e-9)) > self._quarters:
            self._quarters = quarters
            print(f"{self.title} {self.n:.0%}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """There is nothing to clear."""


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, which can redraw a line."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or bool(getattr(stream, "isatty", bool)())


def _open_bar(title: str, done: float) -> Any:
    if not _is_watched():
        return _LogLines(title)
    from tqdm import tqdm

    return tqdm(desc=title, total=1.0, initial=done, bar_format=_FORMAT)


@contextmanager
def progress(progressbar: bool | None, title: str = "Choosing draws") -> Iterator[Advance]:
    """Show progress at once (True) or never (False).

    With None, a bar appears once the work proves long, and only in a terminal or a notebook.
    """
    check_option("progressbar", progressbar, [None, True, False])
    show_at = time.monotonic() + (0 if progressbar else _PATIENCE)
    bar, done = None, 0.0

    def advance(fraction: float) -> None:
        nonlocal bar, done, show_at
        if done == 0 and not progressbar:  # Time from here, as the first step includes compiling.
            show_at = time.monotonic() + _PATIENCE
        done = min(1.0, done + fraction)
        if bar is None and time.monotonic() >= show_at:
            bar = _open_bar(title, done)
        if bar is not None:
            bar.update(done - bar.n)

    try:
        if progressbar or (progressbar is None and _is_watched()):
            with _showing(title):
                yield advance
        else:
            yield silent
        if progressbar or bar is not None:
            advance(1.0)
    finally:
        if bar is not None:
            bar.close()


@contextmanager
def counter(
    progressbar: bool | None, title: str, total: int
) -> Iterator[Callable[[int, str], None]]:
    """Like `progress`, for work that is counted and may end early. Report a count and a remark."""
    check_option("progressbar", progressbar, [None, True, False])
    if progressbar is False or not (progressbar or _is_watched()):
        yield lambda *_: None
    elif not _is_watched():
        lines = _LogLines(title)

        def log(count: int, remark: str) -> None:
            done = f"{title}, {count} of {total}"
            lines.title = f"{done}, {remark}:" if remark else f"{done}:"
            lines.update(count / total - lines.n)

        with _showing(title):
            yield log
    else:
        from tqdm import tqdm

        delay = 0 if progressbar else _PATIENCE
        with tqdm(desc=title, total=total, unit="run", delay=delay) as bar, _showing(title):

            def redraw(count: int, remark: str) -> None:
                bar.set_postfix_str(remark, refresh=False)
                bar.update(count - bar.n)

            yield redraw
