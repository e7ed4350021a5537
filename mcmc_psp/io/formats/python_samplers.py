"""The HDF5 and JSON files of samplers written in Python: emcee, zeus, bilby and pymcmcstat."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.samplers import Sampler
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.columns import numbers_from_text, read_frame
from mcmc_psp.io.formats import queso
from mcmc_psp.io.formats.stores import read_netcdf
from mcmc_psp.io.formats.table import read_unnamed
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source


def read_hdf5(source: Source) -> Contents:
    """The draws of the sampler whose layout the file has. Any other is taken for netCDF-4."""
    with h5py.File(source.path, "r") as file:
        if runs := _emcee_runs(file):
            return _read_emcee(runs, source)
        if _is_zeus(file, source):
            return _read_zeus(file, source)
        if _is_bilby_table(posterior := file.get("posterior")):
            return _read_bilby_table(posterior, source)
        if len(file) and all(map(_BLOCK.fullmatch, file)):
            return _read_pymcmcstat_blocks(file, source)
        if len(file) == 1 and (shape := getattr(next(iter(file.values())), "shape", None)):
            queso.refuse_log_densities(shape, source)
    return read_netcdf(source)


# ---- emcee's HDF5 backend, with a chain for each walker ----


def _emcee_runs(file: h5py.File) -> dict[str, h5py.Group]:
    """The runs by name. A name with a slash puts its run inside other groups."""
    runs = {}

    def note(path: bytes, member: Any) -> None:
        if member.type == h5py.h5o.TYPE_GROUP:
            group = file[path]
            if {"nwalkers", "iteration"} <= set(group.attrs) and "chain" in group:
                runs[path.decode()] = group

    # Unlike visititems, this does not open each of a netCDF file's variables.
    h5py.h5o.visit(file.id, note, info=True)
    return runs


def _chosen_run(names: list[str], group: str | None) -> str:
    """The run that the user named, or the only one. The command's default is "posterior"."""
    if group is not None and group.strip("/") in names:
        return group.strip("/")
    is_named = group not in (None, "posterior")
    if len(names) == 1 and not is_named:
        return names[0]
    cause = f"it has no emcee run {group!r}" if is_named else "it holds several emcee runs"
    raise ValueError(
        f"{cause}. Choose from {listing(map(repr, names), most=20)}, as in "
        f"{option('group', names[0])}."
    )


def _read_emcee(runs: dict[str, h5py.Group], source: Source) -> Contents:
    """The steps that were taken. Blobs go with the log density, so they follow their draws."""
    source.stated.refuse("emcee's file")
    chosen = _chosen_run(list(runs), source.group)
    run = runs[chosen]
    steps = int(run.attrs["iteration"])  # The arrays have room for steps not yet taken.
    require_room(steps * int(np.prod(run["chain"].shape[1:])), 8)
    stored = [name for name in ("chain", "log_prob", "blobs") if name in run]
    arrays = {name: run[name][:steps].swapaxes(0, 1) for name in stored}
    statistics = {"lp": arrays["log_prob"]} if "log_prob" in arrays else {}
    if (blobs := arrays.get("blobs")) is not None:
        fields = {name: blobs[name] for name in blobs.dtype.names or ()} or {"blobs": blobs}
        for name, values in fields.items():
            statistics[free_name(name, statistics)] = values
    groups = {"posterior": to_group({"x": arrays["chain"]}), "sample_stats": to_group(statistics)}
    format = "emcee" if len(runs) == 1 else f"emcee's run {chosen!r}"
    renamed = {} if "log_prob" in statistics else {"log_prob": "lp"}  # A blob may have that name.
    return Contents(groups, format, {"statistics": list(statistics)}, renamed=renamed, run=chosen)


# ---- zeus's SaveProgressCallback: `samples` (step, walker, parameter) and `logprob` ----


def _is_zeus(file: h5py.File, source: Source) -> bool:
    """Whether the file has just those two arrays, and the user has not named its axes otherwise."""
    if set(file) != {"samples", "logprob"} or any("phony" in dim for dim in source.axes or ()):
        return False
    shape: tuple[int, ...] = getattr(file["samples"], "shape", None) or ()
    if len(shape) != 3 or getattr(file["logprob"], "shape", None) != shape[:2]:
        return False
    # zeus lets the axis of the steps grow. In a copy that does not, it should be the longer one.
    return bool(file["samples"].maxshape[0] is None or shape[0] >= shape[1])


def _read_zeus(file: h5py.File, source: Source) -> Contents:
    """A chain for each walker, under the file's own names."""
    source.stated.refuse("zeus's file")
    require_room(file["samples"].size, 8)
    groups = {
        group: to_group({name: file[name][()].swapaxes(0, 1)})
        for group, name in (("posterior", "samples"), ("sample_stats", "logprob"))
    }
    return Contents(groups, "zeus", {"statistics": ["logprob"]})


# ---- bilby's results, whose table `posterior` has equally weighted draws ----


def _is_bilby_table(group: object) -> bool:
    """Whether this is an HDF5 group of plain columns, without netCDF's labels."""
    if not isinstance(group, h5py.Group) or not len(group) or "pandas_type" in group.attrs:
        return False
    return all(getattr(c, "ndim", 0) == 1 and not c.attrs for c in group.values())


def _read_bilby_table(group: h5py.Group, source: Source) -> Contents:
    require_room(sum(column.size for column in group.values()), 24)
    columns = {
        name: (column.asstr() if h5py.check_string_dtype(column.dtype) else column)[()]
        for name, column in group.items()
    }
    return _read_bilby_columns(columns, source)


def _read_bilby_columns(columns: Mapping[str, Any], source: Source) -> Contents:
    """The table ``posterior``, from either kind of file."""
    frame = numbers_from_text(pd.DataFrame(columns))
    statistics = [name for name in frame if name in ("log_likelihood", "log_prior")]
    return read_frame(frame, source, Sampler("bilby", statistics))


# ---- pymcmcstat's chains: blocks of rows in HDF5, or the JSON of its results ----

_BLOCK = re.compile(r"nsimu_(\d{1,18})_(\d{1,18})")  # A block's first and last steps.
_NOT_DRAWS = {
    "covchainfile": "proposal covariances",
    "sschainfile": "sums of squares",
    "s2chainfile": "error variances",
}


def _read_pymcmcstat_blocks(file: h5py.File, source: Source) -> Contents:
    """One chain, as the variable ``x``. The file does not name the parameters."""
    source.stated.refuse("pymcmcstat's file")
    if held := _NOT_DRAWS.get(source.path.stem):
        raise ValueError(f"pymcmcstat gives this name to its {held}. Pass chainfile.h5 alone.")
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


def is_pymcmcstat_side_file(source: Source) -> bool:
    """Whether a table without a header is named like the files beside a chain's text."""
    return source.path.stem in _NOT_DRAWS and source.text.dialect.names is None


def read_pymcmcstat_side_file(source: Source) -> Contents:
    """The table, with a warning."""
    source.warning(
        f"pymcmcstat gives this name to its {_NOT_DRAWS[source.path.stem]}, which are no draws of "
        "the parameters. For those, pass chainfile.txt alone."
    )
    return read_unnamed(source.table, source)


def _is_pymcmcstat_result(content: Any) -> bool:
    """Whether parsed JSON is one run's results, or a list of those, as parallel runs give."""
    runs = content if isinstance(content, list) else [content]
    return bool(runs) and all(
        isinstance(run, dict) and "names" in run and ("chain" in run or "nsimu" in run)
        for run in runs
    )


def _read_pymcmcstat_result(content: Any, source: Source) -> Contents:
    """A chain for each run. Its sums of squares and error variances are statistics."""
    runs = content if isinstance(content, list) else [content]
    tables = [_pymcmcstat_table(run) for run in runs]
    if any(list(table) != list(tables[0]) for table in tables):
        raise ValueError("pymcmcstat's runs have different parameters. Save each in its own file.")
    statistics = list(tables[0].columns[len(runs[0]["names"]) :])
    if len(runs) == 1:
        return read_frame(tables[0], source, Sampler("pymcmcstat", statistics))
    chain = free_name("chain", tables[0].columns)
    frame = pd.concat([table.assign(**{chain: number}) for number, table in enumerate(tables)])
    return read_frame(frame, source, Sampler("pymcmcstat", statistics, chain=chain))


def _pymcmcstat_table(run: dict[str, Any]) -> pd.DataFrame:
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
    for key in "sschain", "s2chain":
        values = np.array(run.get(key), float, ndmin=1)
        if len(values) == len(draws):  # An error variance that was not sampled has one row.
            columns = values.reshape(len(draws), -1).T
            for number, column in enumerate(columns):
                table[free_name(key if len(columns) == 1 else f"{key}_{number}", table)] = column
    return table


# ---- JSON. It is only parsed, and none of the objects that it describes is built ----


def is_json(source: Source) -> bool:
    """Whether the content starts as JSON does, and not as MrBayes's ``[ID: 1]`` or a name."""
    return bool(re.match(rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{])', source.unpacked_start))


def read_json(source: Source) -> Contents:
    """The draws in a result of bilby or of pymcmcstat."""
    require_room(source.size // 20, bytes_each=80)  # A number takes about 20 characters.
    try:
        with source.open() as stream:
            content = json.load(stream, object_hook=_complex)
        columns = None if _is_pymcmcstat_result(content) else dict(content["posterior"]["content"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(
            "this is JSON, but not a whole result of bilby or pymcmcstat with its draws. Save the "
            "draws as CSV, or as netCDF if they are ArviZ's."
        ) from None
    if columns is None:
        return _read_pymcmcstat_result(content, source)
    return _read_bilby_columns(columns, source)


def _complex(entry: dict[str, Any]) -> Any:
    return complex(entry["real"], entry["imag"]) if entry.get("__complex__") else entry
