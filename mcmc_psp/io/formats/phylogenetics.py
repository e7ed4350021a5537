"""The logs of BEAST, MrBayes and RevBayes, which may have been joined end to end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.counters import is_numeric
from mcmc_psp.adapters.tables.samplers import LOG_COUNTERS, Table, plain, recognise_log
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.table import named_table
from mcmc_psp.io.source import Contents, Source

_DENSITIES = {"posterior", "joint", "lnl", "lnlike", "replicate_id"}


def recognises(source: Source) -> bool:
    """Whether the header starts with one of their counters, and has one of their densities."""
    names = [plain(name) for name in source.text.dialect.names or ()]
    return bool(names) and names[0] in LOG_COUNTERS and bool(_DENSITIES.intersection(names))


def read(source: Source) -> Contents:
    """Each run as a chain. A new run starts where the counter falls back to its first value."""
    file = source.text
    header = next(text for number, text in file.head if number == file.dialect.first_line - 1)
    file.skipped = (header.strip(), "[ID:")
    frame = named_table(source)
    sampler = recognise_log(Table(frame))
    if sampler is None or sampler.chain is not None or source.stated.chain is not None:
        return read_frame(frame, source)
    counter = frame[sampler.draw]
    if is_numeric(counter):
        restarts = (counter.diff() < 0) & (counter <= counter.iloc[0])
        if restarts.any():
            run = free_name("run", frame.columns)
            frame = frame.assign(**{run: np.cumsum(restarts)})
            sampler = replace(sampler, chain=run)
    return read_frame(frame, source, sampler)
