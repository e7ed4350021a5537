"""pymcmcstat's chains: in HDF5, as blocks of rows, or in the JSON of its results."""

from __future__ import annotations

import itertools
import re
from typing import Any

import h5py
import numpy as np
import pandas as pd

from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.samplers import Sampler
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.stores import HDF5
from mcmc_psp.io.formats.table import read_unnamed
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source

_BLOCK = re.compile(r"nsimu_(\d{1,18})_(\d{1,18})")
_NOT_DRAWS = {
    "covchainfile": "proposal covariances",
    "sschainfile": "sums of squares",
    "s2chainfile": "error variances",
}
_STATISTICS = "sschain", "s2chain"


def has_blocks(source: Source) -> bool:
    """Whether every member of an HDF5 file is named for the first and last steps that it holds."""
    if not source.start.startswith(HDF5):
        return False
    with h5py.File(source.path, "r") as file:
        return len(file) > 0 and all(map(_BLOCK.fullmatch, file))


def read_blocks(source: Source) -> Contents:
    """One chain, as the variable ``x``. The file does not name the parameters."""
    source.stated.refuse("pymcmcstat's file")
    if held := _NOT_DRAWS.get(source.path.stem):
        raise ValueError(f"pymcmcstat gives this name to its {held}. Pass chainfile.h5 alone.")
    with h5py.File(source.path, "r") as file:
        steps = sorted((*map(int, name.split("_")[1:]), name) for name in file)
        blocks = [file[name] for *_, name in steps]
        for (first, last, name), block in zip(steps, blocks, strict=True):
            if getattr(block, "shape", ())[:1] != (last - first + 1,):
                raise ValueError(
                    f"pymcmcstat's block {name!r} does not have a row for each step, so these are "
                    "not its draws. Pass chainfile.h5."
                )
        for before, after in itertools.pairwise(steps):
            if after[0] != before[1] + 1:
                raise ValueError(
                    f"pymcmcstat's blocks {before[2]!r} and {after[2]!r} do not follow one "
                    "another. Save each run in a folder of its own."
                )
        require_room(sum(block.size for block in blocks), 16)
        draws = np.concatenate([block[()] for block in blocks])
    posterior = to_group({"x": draws[None]}, {"draw": steps[0][0] + np.arange(len(draws))})
    return Contents({"posterior": posterior}, "pymcmcstat")


def is_side_text(source: Source) -> bool:
    """Whether a table without a header is named like the files beside a chain's text."""
    return source.path.stem in _NOT_DRAWS and source.text.dialect.names is None


def read_side_text(source: Source) -> Contents:
    """The table, with a warning."""
    warn(
        InputWarning,
        f"{source.path}: pymcmcstat gives this name to its {_NOT_DRAWS[source.path.stem]}, which "
        "are no draws of the parameters. For those, pass chainfile.txt alone.",
    )
    return read_unnamed(source.table, source)


def is_result(content: Any) -> bool:
    """Whether parsed JSON is one run's results, or a list of those, as parallel runs give."""
    runs = content if isinstance(content, list) else [content]
    return bool(runs) and all(
        isinstance(run, dict) and "names" in run and ("chain" in run or "nsimu" in run)
        for run in runs
    )


def read_result(content: Any, source: Source) -> Contents:
    """A chain for each run. Its sums of squares and error variances are statistics."""
    runs = content if isinstance(content, list) else [content]
    tables = [_table(run) for run in runs]
    if any(list(table) != list(tables[0]) for table in tables):
        raise ValueError("pymcmcstat's runs have different parameters. Save each in its own file.")
    statistics = list(tables[0].columns[len(runs[0]["names"]) :])
    if len(runs) == 1:
        return read_frame(tables[0], source, Sampler("pymcmcstat", statistics))
    chain = free_name("chain", tables[0].columns)
    frame = pd.concat([table.assign(**{chain: number}) for number, table in enumerate(tables)])
    return read_frame(frame, source, Sampler("pymcmcstat", statistics, chain=chain))


def _table(run: dict[str, Any]) -> pd.DataFrame:
    if run.get("chain") is None:
        raise ValueError(
            "these are pymcmcstat's results without their chain. Pass the run's chainfile.h5 or "
            "chainfile.txt."
        )
    try:
        draws = np.array(run["chain"], float).reshape(len(run["chain"]), len(run["names"]))
    except (ValueError, TypeError):
        raise ValueError(
            "pymcmcstat's 'chain' does not have a number for each of its 'names' in every row. "
            "Save the results again."
        ) from None
    table = pd.DataFrame(draws, columns=list(map(str, run["names"])))
    for key in _STATISTICS:
        values = np.array(run.get(key), float, ndmin=1)
        if len(values) == len(draws):  # An error variance that was not sampled has one row.
            columns = values.reshape(len(draws), -1).T
            for number, column in enumerate(columns):
                table[free_name(key if len(columns) == 1 else f"{key}_{number}", table)] = column
    return table
