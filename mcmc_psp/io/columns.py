"""Folding a table's rows into chains and its columns into arrays, by the roles that they have."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing, warn
from mcmc_psp.adapters.containers import RECORD_GROUP, Groups
from mcmc_psp.adapters.names import split_element
from mcmc_psp.adapters.record import FORMAT_VERSION
from mcmc_psp.adapters.tables import SOURCE_NAMES, column_values, doubtful_statistics, read_labels
from mcmc_psp.io.chains import shared_draw_labels, stack_padded, statistic_name, to_group


def frame_to_groups(frame: pd.DataFrame) -> Groups:
    """ArviZ's groups from a table, whose index holds the line numbers for messages."""
    roles, _, _ = read_labels(frame)
    chain, draw = roles.chain, roles.draw
    for name in chain, draw:
        if name is not None and frame[name].isna().any():
            line = frame.index[frame[name].isna()][0]
            raise ValueError(f"line {line}: {name!r} is empty. Give every row its {name}.")
    if doubtful := doubtful_statistics(frame.columns):
        warn(
            f"Taken for sampler statistics by their names, and put in sample_stats: "
            f"{listing(map(repr, doubtful))}. If they are parameters, rename them."
        )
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

    columns = {str(name): column_values(frame[name]) for name in roles.parameters}
    statistics = {statistic_name(str(k)): column_values(frame[k]) for k in roles.statistics}
    arrays = _join_elements(_join_complex(columns), labels)
    groups = {"posterior": arrays, "sample_stats": statistics}
    if set(SOURCE_NAMES) <= set(frame.columns):
        groups[RECORD_GROUP] = {name: _labels(frame[name]) for name in SOURCE_NAMES}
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
