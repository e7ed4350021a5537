"""Plain tables: a row for each draw, and a column for each number."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp.adapters.columns import Columns
from mcmc_psp.adapters.containers import RECORD_GROUP, Groups
from mcmc_psp.adapters.frames import column_values
from mcmc_psp.adapters.names import (
    chain_column,
    draw_column,
    is_bookkeeping,
    is_sampler_column,
    split_element,
)
from mcmc_psp.adapters.record import FORMAT_VERSION
from mcmc_psp.core.checks import listing, warn
from mcmc_psp.io.chains import shared_draw_labels, stack_padded, statistic_name, to_group
from mcmc_psp.io.text import TextFile

_FORMULA_STARTS = "=", "+", "-", "@"
_SOURCES = "source_chain", "source_draw"


def read_table(file: TextFile) -> Groups:
    """The groups that a table's columns make."""
    frame = pd.concat([file.parse(batch) for batch in file.batches()])
    names = _column_names(file, frame)
    columns = {}
    for j, name in enumerate(names):
        if not name and (j == 0 or frame[j].isna().all()):
            continue  # an index, or what a trailing separator leaves
        name = name or f"column_{j + 1}"
        if name in columns:
            raise ValueError(f"the header has {name!r} twice. Give each column its own name.")
        column = frame[j] if frame[j].dtype.kind in "biuf" else file.as_numbers(frame[j], name)
        columns[name] = column.map(_unguard) if column.dtype == object else column
    return frame_to_groups(pd.DataFrame(columns))


def _column_names(file: TextFile, frame: pd.DataFrame) -> list[str]:
    names, width = file.dialect.names, file.dialect.width
    if names is None:
        return _names_without_header(file.path, width)
    if len(names) < width and frame[width - 1].isna().all():
        names = [*names, ""]
    elif len(names) < width:  # R gives row names no header
        if frame[0].dtype.kind == "f" or not frame[0].is_unique:
            raise ValueError(
                f"line {file.dialect.first_line - 1}: the header has {len(names)} names, and the "
                f"rows have {width} fields. Name every column."
            )
        names = ["", *names]
    if slashed := [name for name in names if "/" in split_element(name)[0]]:  # type: ignore[operator]
        warn(f"{file.path}: '/' cannot stand in a name, and became '_' in: {listing(slashed)}.")
    return [_unguard(name.replace("/", "_") if name in slashed else name) for name in names]


def _names_without_header(path: Path, width: int) -> list[str]:
    """The names in GetDist's file beside the chain, or else those of one vector."""
    root = path.stem.rstrip("0123456789").rstrip("_.")
    for beside in (path.with_name(f"{stem}.paramnames") for stem in (path.stem, root)):
        if beside.is_file():
            lines = filter(str.strip, beside.read_text(errors="replace").splitlines())
            names = ["weight", "minuslogpost", *(line.split()[0].rstrip("*") for line in lines)]
            if len(names) == width:
                return names
    warn(
        f"{path}: there is no header, so the columns are x[0] to x[{width - 1}], and all are "
        "parameters. If some hold weights or count draws, add a header."
    )
    return [f"x[{j}]" for j in range(width)]


def frame_to_groups(frame: pd.DataFrame) -> Groups:
    """Sort rows into chains, and columns into arrays and groups."""
    chain, draw = chain_column(frame.columns), draw_column(frame.columns)
    for name in chain, draw:
        if name is not None and frame[name].isna().any():
            line = frame.index[frame[name].isna()][0]
            raise ValueError(f"line {line}: {name!r} is empty. Give every row its {name}.")
    numbered = draw is not None and frame[draw].dtype.kind in "iuf"
    if numbered and not frame.duplicated([name for name in (chain, draw) if name]).any():
        frame = frame.sort_values(draw, kind="stable")
    keys = np.zeros(len(frame), int) if chain is None else _labels(frame[chain])
    codes, chains = pd.factorize(keys, sort=True)
    rows = [np.flatnonzero(codes == code) for code in range(len(chains))]
    numbers = np.arange(len(frame)) if draw is None else _labels(frame[draw])
    draws = shared_draw_labels(
        [numbers[r] if draw is not None else np.arange(len(r)) for r in rows]
    )
    labels: dict[Hashable, np.ndarray] = {"chain": chains, "draw": draws}

    def on_grid(values: np.ndarray) -> np.ndarray:
        return stack_padded([values[own][None] for own in rows], len(draws))

    columns = {str(name): column_values(frame[name]) for name in frame if not is_bookkeeping(name)}
    statistics = {statistic_name(k): columns.pop(k) for k in list(columns) if is_sampler_column(k)}
    arrays = _join_elements(_join_complex(columns), labels)
    groups = {"posterior": arrays, "sample_stats": statistics}
    if set(_SOURCES) <= set(frame.columns):
        groups[RECORD_GROUP] = {name: _labels(frame[name]) for name in _SOURCES}
    if not arrays:
        raise ValueError(f"there are no parameters among the columns: {listing(frame.columns)}.")
    datasets = {
        group: to_group({name: on_grid(values) for name, values in members.items()}, labels)
        for group, members in groups.items()
        if members
    }
    if RECORD_GROUP in datasets:
        datasets[RECORD_GROUP].attrs["format_version"] = FORMAT_VERSION
    return datasets


def _labels(column: pd.Series) -> np.ndarray:
    values = column_values(column)
    whole = values.dtype.kind == "f" and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


def _join_complex(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    joined = {}
    for name, values in columns.items():
        stem, _, part = name.rpartition(".")
        pair = [columns[key] for key in (f"{stem}.real", f"{stem}.imag") if key in columns]
        if part not in ("real", "imag") or len(pair) < 2 or stem in columns:
            joined[name] = values
        elif part == "real":
            joined[stem] = np.stack(pair, axis=-1, dtype=float).view(complex)[:, 0]
    return joined


def _join_elements(
    columns: dict[str, np.ndarray], labels: dict[Hashable, np.ndarray]
) -> dict[str, np.ndarray]:
    """``theta[1]``, ``theta[2]`` as one array, where they fill one. Its labels join ``labels``."""
    families: dict[str, dict[tuple[str, ...], str]] = defaultdict(dict)
    for name in columns:
        base, indices = split_element(name)
        families[str(base)][indices] = name
    arrays: dict[str, np.ndarray] = {}
    for base, members in families.items():
        if len({len(indices) for indices in members}) > 1 and () not in members:
            members = {(name[name.index("[") + 1 : -1],): name for name in members.values()}
        axes = [list(dict.fromkeys(axis)) for axis in zip(*members, strict=False)]
        if () in members or math.prod(map(len, axes)) != len(members):
            arrays |= {name: columns[name] for name in members.values()}
            continue
        for k, axis in enumerate(axes):
            whole = all(label.removeprefix("-").isdecimal() for label in axis)
            if whole:
                axis.sort(key=int)
            labels[f"{base}_dim_{k}"] = np.array(axis, int if whole else object)
        names = [members[key] for key in pd.MultiIndex.from_product(axes)]
        arrays[base] = np.stack([columns[name] for name in names], 1).reshape(-1, *map(len, axes))
    return arrays


def _guard(text: object) -> object:
    """Text that a spreadsheet will not run as a formula."""
    risky = isinstance(text, str) and text.lstrip("'").startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text


def _unguard(text: str) -> str:
    return (
        text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS) else text
    )


def write_table(tree: xr.DataTree, group: str, path: Path) -> None:
    """One group with its sources and scalar sampler statistics, as CSV that reads back exactly."""
    main = tree[group].to_dataset()
    dims = tuple(tree[RECORD_GROUP].to_dataset().sizes)
    grids = xr.broadcast(*(main[dim] for dim in dims))
    columns: dict[str, object] = {
        name: grid.values.ravel()
        for name, grid in zip(("chain", "draw")[-len(dims) :], grids, strict=True)
    }
    parts = [(tree[RECORD_GROUP].to_dataset().drop_vars("point", errors="ignore"), ""), (main, "")]
    if group == "posterior" and "sample_stats" in tree.children:
        stats = tree["sample_stats"].to_dataset()
        if all(stats.sizes.get(dim) == main.sizes[dim] for dim in dims):
            parts.append(
                (stats[[name for name in stats if set(stats[name].dims) == set(dims)]], "__")
            )
    for dataset, suffix in parts:
        for name in [name for name in dataset if set(dims) <= set(dataset[name].dims)]:
            own = Columns.of(dataset, [name], dims)
            values = dataset[name].transpose(*dims, ...).values
            values = own.join([values.reshape(grids[0].size, -1)])
            values = values.astype(float) if values.dtype.kind == "f" else values
            for label, column in zip(own.labels(dataset), values.T, strict=True):
                is_text = column.dtype.kind in "OU"
                columns[str(_guard(label + suffix))] = (
                    list(map(_guard, column)) if is_text else column
                )
    pd.DataFrame(columns).to_csv(path, index=False, na_rep="NaN")
