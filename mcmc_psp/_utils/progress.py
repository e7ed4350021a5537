"""A progress bar that stays out of the way of short work."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mcmc_psp._utils.checks import check_option
from mcmc_psp._utils.parallel import stop_if_cancelled

Advance = Callable[[float], None]
"""Takes the fraction of the whole work that was just finished."""

_PATIENCE = 2.0  # seconds
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def silent(_: float) -> None:
    """Show no progress, but still stop after Ctrl-C."""
    stop_if_cancelled()


def portion(advance: Advance, share: float) -> Advance:
    """The reporter for a stage that is ``share`` of the work."""
    return lambda fraction: advance(share * fraction)


@contextmanager
def progress(progressbar: bool | None, title: str = "Choosing draws") -> Iterator[Advance]:
    """Show a bar at once (True), never (False), or once the work proves long (None)."""
    check_option("progressbar", progressbar, [None, True, False])
    show_at = time.monotonic() + (0 if progressbar else _PATIENCE)
    bar, done = None, 0.0

    def advance(fraction: float) -> None:
        nonlocal bar, done, show_at
        if done == 0 and not progressbar:  # Time from here, as the first step includes compiling.
            show_at = time.monotonic() + _PATIENCE
        done = min(1.0, done + fraction)
        if bar is not None:
            bar.update(done - bar.n)
        elif time.monotonic() >= show_at:
            from tqdm import tqdm

            bar = tqdm(desc=title, total=1.0, initial=done, bar_format=_FORMAT)

    try:
        yield advance if progressbar or progressbar is None else silent
        if progressbar or bar is not None:
            advance(1.0)
    finally:
        if bar is not None:
            bar.close()
