"""A table as ArviZ's groups.

Its rows are folded into chains, its columns are sorted by role, and columns such as ``theta[1]``
and ``theta[2]`` are joined into arrays.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.columns import SET_ASIDE
from mcmc_psp.adapters.inputs.containers import RECORD_GROUP, Groups
from mcmc_psp.adapters.names import free_name, split_element
from mcmc_psp.adapters.outputs.record import FORMAT_VERSION
from mcmc_psp.adapters.tables.densities import FACTORS, known_factors
from mcmc_psp.adapters.tables.roles import (
    Role,
    Roles,
    Stated,
    decide_roles,
    is_label_name,
    repeated_label_warnings,
    statistics_warning,
)
from mcmc_psp.adapters.tables.samplers import SOURCE_NAMES, Sampler, column_values, columns_by_chain
from mcmc_psp.io.chains import shared_draw_labels, stack_padded, statistic_names, to_group
from mcmc_psp.io.limits import MOST_NAME_CHARACTERS, require_room
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.dialect import MISSING

Element = tuple[Hashable, tuple[str, ...]]
"""A column's variable, and its indices there."""

MOST_INDEX_DIGITS = 18  # A longer index may not fit in an int64.
_ACCOUNT = {
    "chain": Role.CHAIN,
    "draw": Role.DRAW,
    "statistics": Role.STATISTIC,
    "bookkeeping": Role.BOOKKEEPING,
}


def read_frame(
    frame: pd.DataFrame,
    source: Source,
    sampler: Sampler | None = None,
    format: str = "a table",
    elements: Mapping[str, Element] | None = None,
) -> Contents:
    """ArviZ's groups from a table, whose index holds the line numbers for messages.

    A reader passes ``sampler`` where its format defines the columns, and ``elements`` where it
    knows exactly which variable and indices each name stands for.
    """
    if not len(frame):
        raise ValueError("there are no rows of draws. Check that the sampler ran.")
    frame = frame.set_axis(_storable_names(frame.columns, elements or {}), axis=1)
    stated = source.stated
    if sampler is None and stated.chain is None and (long := _stack_chains(frame, stated)):
        frame, stated, format = long[0], replace(stated, chain=long[1]), "a wide table"
    roles = decide_roles(frame, stated, sampler)
    warnings = roles.warnings + repeated_label_warnings(frame, roles)
    if unconfirmed := roles.unconfirmed_statistics:
        sure = [name for name in roles.having(Role.STATISTIC) if name not in unconfirmed]
        warnings.append(statistics_warning(unconfirmed, sure))
    statistics = statistic_names(map(str, roles.having(Role.STATISTIC)))
    groups = _fold(frame, roles, statistics, elements or {})
    labels = roles.having(Role.CHAIN, Role.DRAW, Role.BOOKKEEPING)
    if unusual := [name for name in labels if not is_label_name(name)]:
        groups["posterior"].attrs[SET_ASIDE] = json.dumps(unusual)
    factors = known_factors(roles.sampler)
    for dataset in groups.values():
        if held := {name: factor for name, factor in factors.items() if name in dataset}:
            dataset.attrs[FACTORS] = json.dumps(held)
    if roles.sampler.name == "quoFEM" and source.path.name.startswith("dakotaTabPrior"):
        source.warning(
            "quoFEM gives this name to its draws from the prior, so it is no posterior sample. For "
            "that, pass dakotaTab.out."
        )
    for message in warnings:
        warn(InputWarning, message)
    taken = {key: list(map(str, roles.having(role))) for key, role in _ACCOUNT.items()}
    weights = roles.sampler.weights
    return Contents(
        groups,
        roles.sampler.name or format,
        {key: names for key, names in taken.items() if names},
        None if weights is None else str(weights),
        statistics,
    )


def numbers_from_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A typed table, in which columns of numbers that were stored as text become numbers."""
    converted = {}
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer", "decimal"):
            with contextlib.suppress(ValueError, TypeError):
                cells = column.astype(object)
                missing = cells.map(lambda cell: str(cell).strip().lower() in MISSING)
                converted[str(name)] = cells.mask(missing).astype(float)
    return frame.rename(columns=str).assign(**converted)


def _storable_names(columns: Iterable[Hashable], elements: Mapping[str, Element]) -> list[str]:
    names = list(map(str, columns))
    if len(longest := max(names, key=len, default="")) > MOST_NAME_CHARACTERS:
        raise ValueError(
            f"the name {longest[:20]!r}... has {len(longest):,} characters, and the limit is "
            f"{MOST_NAME_CHARACTERS:,}. Check that the header has the separator of the rows."
        )
    suspects = {name: elements.get(name) or split_element(name) for name in names if "/" in name}
    if slashed := {name for name, (variable, _) in suspects.items() if "/" in str(variable)}:
        warn(
            InputWarning,
            f"'/' cannot stand in a name, and became '_' in: {listing(sorted(slashed))}.",
        )
    return [name.replace("/", "_") if name in slashed else name for name in names]


def _stack_chains(frame: pd.DataFrame, stated: Stated) -> tuple[pd.DataFrame, str] | None:
    """A table with a set of columns for each chain as a long one, and its new chain column."""
    if not any("." in name for name in frame) or not frame.columns.is_unique:
        return None
    roles = decide_roles(frame, Stated(draw=stated.draw))
    data = roles.having(Role.PARAMETER, Role.STATISTIC)
    chains = columns_by_chain(data)
    if not chains or roles.chain is not None:
        return None
    first = next(iter(chains.values()))
    if (example := str(next(iter(first.values())))).lower().startswith("x"):
        warn(
            InputWarning,
            f"Names such as {example!r} were taken for {len(chains)} chains of the same "
            f"parameters. If each is a parameter of its own, pass {option('chain', False)}.",
        )
    chain = free_name("chain", [*first, *frame])
    per_chain = {name for columns in chains.values() for name in columns.values()}
    others = [name for name in data if name not in per_chain]
    if others:
        warn(
            InputWarning,
            f"The table has columns for {len(chains)} chains. These belong to none, and were "
            f"given to each: {listing(others)}. If a row is one draw, pass "
            f"{option('chain', False)}.",
        )
    shared = {str(name): frame[name] for name in (*roles.having(Role.DRAW), *others)}
    parts = [
        pd.DataFrame({chain: label, **shared, **{_bracketed(k): frame[names[k]] for k in first}})
        for label, names in chains.items()
    ]
    if parts[0].shape[1] != 1 + len(shared) + len(first):
        return None  # Two columns would have the same name.
    return pd.concat(parts), chain


def _bracketed(name: str) -> str:
    """``beta[1,2]`` from ``beta.1..2.``, which is what R makes of it in a data frame."""
    match = re.fullmatch(r"(.+?)\.(\d+(\.{1,2}\d+)*)\.", name)
    return f"{match[1]}[{','.join(re.findall('[0-9]+', match[2]))}]" if match else name


def _fold(
    frame: pd.DataFrame, roles: Roles, statistics: dict[str, str], elements: Mapping[str, Element]
) -> Groups:
    chain, draw = roles.chain, roles.draw
    for name in chain, draw:
        if name is not None and frame[name].isna().any():
            line = frame.index[frame[name].isna()][0]
            raise ValueError(f"line {line}: {name!r} is empty. Give every row its {name}.")
    numbered = draw is not None and frame[draw].dtype.kind in "iuf"
    if numbered and not frame.duplicated([name for name in (chain, draw) if name]).any():
        frame = frame.sort_values(draw, kind="stable")
    keys = np.zeros(len(frame), int) if chain is None else _labels(frame[chain])
    codes, chains = pd.factorize(keys, sort=True)
    lengths = np.bincount(codes)
    require_room(len(chains) * int(lengths.max()) * frame.shape[1], 8)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(lengths)[:-1])
    if draw is None:
        draws = np.arange(lengths.max())
    else:
        numbers = _labels(frame[draw])
        draws = shared_draw_labels([numbers[of_chain] for of_chain in rows])

    def on_grid(values: np.ndarray) -> np.ndarray:
        return stack_padded([values[of_chain][None] for of_chain in rows], len(draws))

    columns = _column_arrays(frame, roles.having(Role.PARAMETER))
    arrays, element_labels = _join_elements(_join_complex(columns), elements)
    labels: dict[Hashable, np.ndarray] = {"chain": chains, "draw": draws, **element_labels}
    if not arrays:
        raise ValueError(
            f"there are no parameters among the columns: {listing(frame.columns)}. Say what they "
            f"are, with {option('chain')}, {option('draw')} or {option('statistics')}."
        )
    groups = {
        "posterior": arrays,
        "sample_stats": {new: column_values(frame[name]) for name, new in statistics.items()},
    }
    if set(SOURCE_NAMES) <= set(roles.having(Role.BOOKKEEPING)):
        groups[RECORD_GROUP] = {name: _labels(frame[name]) for name in SOURCE_NAMES}
    datasets = {
        group: to_group({name: on_grid(values) for name, values in members.items()}, labels)
        for group, members in groups.items()
        if members
    }
    if RECORD_GROUP in datasets:
        datasets[RECORD_GROUP].attrs["format_version"] = FORMAT_VERSION
    return datasets


def _column_arrays(frame: pd.DataFrame, names: list[Hashable]) -> dict[str, np.ndarray]:
    """The named columns. Numbers are taken a type at a time, as a table may have a million."""
    arrays: dict[Hashable, np.ndarray] = {}
    dtypes = frame.dtypes
    for dtype in set(dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            alike = frame.loc[:, (dtypes == dtype).to_numpy()]
            arrays.update(zip(alike.columns.tolist(), alike.to_numpy().T, strict=True))
    return {
        str(name): arrays[name] if name in arrays else column_values(frame[name]) for name in names
    }


def _labels(column: pd.Series) -> np.ndarray:
    values = column_values(column)
    whole = values.dtype.kind == "f" and ((values == np.rint(values)) & (abs(values) < 2**53)).all()
    return values.astype(np.int64) if whole else values


def _join_complex(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """``z.real`` and ``z.imag`` as the one column ``z``."""
    joined = {}
    for name, values in columns.items():
        stem, _, part = name.rpartition(".")
        keys = (f"{stem}.real", f"{stem}.imag") if part in ("real", "imag") else ()
        pair = [columns[key] for key in keys if key in columns]
        pair = [values for values in pair if values.dtype.kind in "iuf"]
        if len(pair) < 2 or not stem or stem in columns:
            joined[name] = values
        elif part == "real":
            joined[stem] = np.stack(pair, axis=-1, dtype=float).view(complex)[:, 0]
    return joined


def _join_elements(
    columns: dict[str, np.ndarray], known: Mapping[str, Element]
) -> tuple[dict[str, np.ndarray], dict[Hashable, np.ndarray]]:
    """``theta[1]``, ``theta[2]`` as one array, where they fill one; and its axes' labels."""
    families: dict[str, dict[tuple[str, ...], str]] = defaultdict(dict)
    for name in columns:
        base, indices = known.get(name) or split_element(name)
        families[str(base)][indices] = name
    arrays: dict[str, np.ndarray] = {}
    labels: dict[Hashable, np.ndarray] = {}
    for base, members in families.items():
        if len({len(indices) for indices in members}) > 1 and () not in members:
            members = {(name[name.index("[") + 1 : -1],): name for name in members.values()}
        axes = [list(dict.fromkeys(axis)) for axis in zip(*members, strict=False)]
        if () in members or math.prod(map(len, axes)) != len(members):
            arrays |= {name: columns[name] for name in members.values()}
            continue
        for k, axis in enumerate(axes):
            whole = all(label.removeprefix("-").isdecimal() for label in axis)
            # Where the labels are known exactly, 007 is text.
            whole = whole and not (known and any(label != str(int(label)) for label in axis))
            if whole and len(longest := max(axis, key=len)) > MOST_INDEX_DIGITS:
                raise ValueError(
                    f"{base!r} has the index {longest}, of {len(longest)} digits, and the limit "
                    f"is {MOST_INDEX_DIGITS}. Rename the column."
                )
            if whole:
                axis.sort(key=int)
            labels[f"{base}_dim_{k}"] = np.array(axis, int if whole else object)
        names = [members[key] for key in itertools.product(*axes)]
        arrays[base] = np.array([columns[name] for name in names]).T.reshape(-1, *map(len, axes))
    return arrays, labels
