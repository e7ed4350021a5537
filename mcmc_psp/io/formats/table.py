"""Plain tables: a row for each draw, and a column for each number."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mcmc_psp._utils.options import option
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.counters import has_fractions, is_numeric, numbers_rows
from mcmc_psp.adapters.tables.samplers import (
    LOG_COUNTERS,
    SOURCE_NAMES,
    Table,
    plain,
    recognise_log,
)
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.stan import warn_of_warmup
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.dialect import second_header, unescape


def read(source: Source) -> Contents:
    """The groups that a table's columns make."""
    if source.text.dialect.names is None:
        return read_unnamed(source.table, source)
    frame = _named_table(source)
    warn_of_warmup(source)
    return read_frame(frame, source)


def read_unnamed(frame: pd.DataFrame, source: Source) -> Contents:
    """Columns without a header, as the elements of one vector."""
    names = [f"x[{j}]" for j in range(frame.shape[1])]
    if len(names) > 1 and frame.iloc[:, -1].isna().all():  # what a trailing separator leaves
        names.pop()
    if not source.stated.named():
        source.warning(
            f"there is no header, so the columns are x[0] to {names[-1]}, and all are parameters. "
            "If one holds weights, counts draws or describes the sampler, say so, as in "
            f"{option('weights', 'x[0]')}, {option('draw', 'x[0]')} or "
            f"{option('statistics', [names[-1]])}."
        )
    return read_frame(name_columns(frame, names, source), source)


def _named_table(source: Source) -> pd.DataFrame:
    """The rows, under the names of the header."""
    dialect, frame = source.text.dialect, source.table
    names, width = dialect.names or [], dialect.width
    if second_header(dialect, source.text.head):
        source.warning(
            f"line {dialect.first_line - 1} was taken for the header, and the line above it for a "
            "title. Start the one that holds no names with #."
        )
    if len(names) < width and not frame[width - 1].isna().all():  # R gives row names no header.
        if frame[0].dtype.kind == "f" or not frame[0].is_unique:
            raise ValueError(
                f"line {dialect.first_line - 1}: the header has {len(names)} names, and the "
                f"rows have {width} fields. Name every column."
            )
        names = ["", *names]
    return name_columns(frame, [unescape(name) for name in names], source)


def name_columns(frame: pd.DataFrame, names: list[str], source: Source) -> pd.DataFrame:
    """Numbered columns under their names, as numbers where they hold those."""
    if len(names) > frame.shape[1] or frame.iloc[:, len(names) :].notna().any(axis=None):
        raise ValueError(
            f"there are {len(names)} names, and the rows have {frame.shape[1]} fields. Name every "
            "column."
        )
    all_numeric = all(dtype.kind in "biuf" for dtype in set(frame.dtypes))
    if all_numeric and all(names) and len(set(names)) == len(names):
        return frame.iloc[:, : len(names)].set_axis(names, axis=1)
    labels = {"chain", "draw", *SOURCE_NAMES} if set(SOURCE_NAMES) <= set(names) else set()
    columns = {}
    for j, name in enumerate(names):
        column = frame[j]
        is_index = not name and (not has_fractions(column) if j == 0 else numbers_rows(column))
        if is_index or (not name and column.isna().all()):
            continue  # row numbers or names, or what a trailing separator leaves
        if not name:
            name = f"column_{j + 1}"
            source.warning(f"column {j + 1} has no name, and became the parameter {name!r}.")
        if name in columns:
            raise ValueError(f"the header has {name!r} twice. Give each column its own name.")
        if not is_numeric(column):
            column = source.text.as_numbers(column, name, may_be_text=name in labels)
        columns[name] = column.map(unescape) if column.dtype == object else column
    return pd.DataFrame(columns)


# ---- The logs of BEAST, MrBayes and RevBayes: tables that may have been joined end to end ----

_DENSITIES = {"posterior", "joint", "lnl", "lnlike", "replicate_id"}


def is_log(source: Source) -> bool:
    """Whether the header starts with one of their counters, and has one of their densities."""
    names = [plain(name) for name in source.text.dialect.names or ()]
    return bool(names) and names[0] in LOG_COUNTERS and bool(_DENSITIES.intersection(names))


def read_log(source: Source) -> Contents:
    """Each run as a chain. A new run starts where the counter falls back to its first value."""
    file = source.text
    header = next(text for number, text in file.head if number == file.dialect.first_line - 1)
    file.skipped = (header.strip(), "[ID:")
    frame = _named_table(source)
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
