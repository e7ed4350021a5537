"""CODA, as JAGS and BUGS write it.

A chain's file has two columns, the iteration and the value, for one variable after another. One
index file gives each variable's first and last line, for all the chains.
"""

from __future__ import annotations

import functools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.samplers import Sampler
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.source import Contents, Source, unpacked_name
from mcmc_psp.io.text.encoding import read_side_file

Index = dict[str, slice]
_ENTRY = re.compile(
    r'"?([^\W\d][^"]{0,999}?)"?[\s,;|]+"?(\d{1,18})"?[\s,;|]+"?(\d{1,18})"?[\s,;|]*'
)
_MOST_INDEX_BYTES = 50_000_000


def read_index(path: Path) -> Index | None:
    """Each variable's rows; None unless every line names the rows that follow the last one's."""
    if path.stat().st_size > _MOST_INDEX_BYTES:
        return None
    index, stop = {}, 0
    for line in read_side_file(path):
        entry = _ENTRY.fullmatch(line) if len(line) < 1100 else None
        if entry is None or int(entry[2]) != stop + 1 or int(entry[3]) <= stop:
            return None
        index[entry[1]] = slice(stop, stop := int(entry[3]))
    return index or None


def is_pooled(path: Path) -> bool:
    """Whether JAGS keeps here what it pools over the chains, such as pD, which is no chain."""
    match = re.fullmatch(r"(.*)(chain|index)0\.txt", path.name)
    return match is not None and path.with_name(f"{match[1]}index0.txt").is_file()


def index_beside(chain: Path) -> Path | None:
    """The index that JAGS, OpenBUGS, WinBUGS or classic BUGS names after a chain's file."""
    name = unpacked_name(chain).lower()
    if match := re.fullmatch(r"(.*?)(chain_?\d*|\d+)(\.\w+)", name):
        wanted = {f"{match[1]}{end}" for end in (f"index{match[3]}", "index.txt", ".ind")}
    elif name.endswith(".out"):
        wanted = {name.removesuffix(".out") + ".ind"}
    else:
        return None
    return next((path for path in chain.parent.iterdir() if path.name.lower() in wanted), None)


def _find_index(source: Source) -> Index | None:
    paths = [index_beside(source.path), *(p for p in source.companions if not is_pooled(p))]
    for path in filter(None, paths):
        if path not in source.indexes:
            source.indexes[path] = read_index(path)
        if source.indexes[path]:
            return source.indexes[path]
    return None


def recognises(source: Source) -> bool:
    """Two columns without a header, that have an index or whose first counts iterations."""
    file = source.text
    if file.dialect.names is not None or file.dialect.width != 2:
        return False
    return _find_index(source) is not None or _starts_again(source)


def _starts_again(source: Source) -> bool:
    """Whether the first column counts up in even steps, and does so more than once."""
    counter = pd.to_numeric(source.table[0], errors="coerce").to_numpy(float)
    if len(counter) < 20 or not np.isfinite(counter).all():
        return False
    steps = np.diff(counter)
    return bool(steps[0] >= 1 and (steps == steps[0]).mean() > 0.85 and (steps < 0).any())


def read(source: Source) -> Contents:
    """One chain. Where variables were monitored at different iterations, those that all share."""
    if (index := _find_index(source)) is None:
        raise ValueError(
            "this looks like a chain in CODA's format, but its index is missing. Pass the index "
            "file too, such as CODAindex.txt."
        )
    values = source.text.numbers(["iteration", "value"])
    if len(values) != (promised := max(rows.stop for rows in index.values())):
        raise ValueError(
            f"it has {len(values):,} rows, and its CODA index describes {promised:,}. Pass the "
            "index and the chains of one finished run."
        )
    iterations = {name: values[rows, 0] for name, rows in index.items()}
    if odd := [name for name, steps in iterations.items() if not (steps[1:] > steps[:-1]).all()]:
        raise ValueError(
            f"the iterations do not rise in the rows that the CODA index gives to {listing(odd)}. "
            "Pass the index of this run."
        )
    shared = functools.reduce(np.intersect1d, iterations.values())
    if longer := [name for name, steps in iterations.items() if len(steps) > len(shared)]:
        if not len(shared):
            raise ValueError("the variables share no iteration. Monitor them all from one start.")
        source.warning(
            f"only {len(shared):,} iterations have every variable. The other values of "
            f"{listing(longer)} were left out."
        )
    columns = {
        name: values[rows, 1][np.searchsorted(iterations[name], shared)]
        for name, rows in index.items()
    }
    counter = free_name("iteration", columns)
    sampler = Sampler("CODA", [name for name in columns if name == "deviance"], draw=counter)
    return read_frame(pd.DataFrame({counter: shared, **columns}), source, sampler)
