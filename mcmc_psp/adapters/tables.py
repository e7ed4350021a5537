"""What each column of a table means, for DataFrames and for files alike."""

from __future__ import annotations

import copy
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing, warn

TABLE_SETTINGS = "method", "joint"
ROW = "__row__"
_POSITION = "__position__"

_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.1")

# In order of preference. R's .draw runs on across chains, and its .iteration starts anew.
_CHAIN_NAMES = ".chain", "chain", "chain__"
_DRAW_NAMES = ".iteration", "draw", "iter__", "iteration", "iter", ".draw", "draw__"
SOURCE_NAMES = "source_chain", "source_draw"
_STATISTICS = {
    *("lp", "log_density", "acceptance_rate", "is_accept", "n_steps", "tree_depth", "diverging"),
    *("step_size", "nom_step_size", "numerical_error", "hamiltonian_energy"),
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error"),
}
# No model would give a parameter one of these names, so they show that a sampler wrote the table.
_SURE_STATISTICS = {
    *("is_accept", "nom_step_size", "diverging"),
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error"),
}


def _plain(name: Hashable) -> str:
    return str(name).strip().lower()


def _first_named(names: Iterable[Hashable], spellings: tuple[str, ...]) -> Hashable | None:
    found = {_plain(name): name for name in names}
    return next((found[spelling] for spelling in spellings if spelling in found), None)


def is_bookkeeping(name: Hashable) -> bool:
    """Whether a column counts chains, draws or rows."""
    plain = _plain(name)
    return plain in (*_CHAIN_NAMES, *_DRAW_NAMES, *SOURCE_NAMES) or bool(_UNNAMED.fullmatch(plain))


def is_sampler_column(name: Hashable) -> bool:
    """Whether a column describes the sampler, as Stan, Turing and ArviZ's frames name those."""
    text = str(name)
    grouped = text.startswith(("('sample_stats', ", "('log_likelihood', "))
    return grouped or text in _STATISTICS or (text.endswith("__") and not is_bookkeeping(name))


def doubtful_statistics(names: Iterable[Hashable]) -> list[Hashable]:
    """The columns that count as statistics, but could be parameters, as a lone ``lp`` could."""
    found: list[Hashable] = [name for name in names if name in _STATISTICS]
    return [] if _SURE_STATISTICS.intersection(found) else found


@dataclass(frozen=True)
class Roles:
    """A table's columns by role. Bookkeeping, such as a saved index, is in neither list."""

    chain: Hashable | None
    draw: Hashable | None
    statistics: list[Hashable]
    parameters: list[Hashable]

    @classmethod
    def of(cls, columns: Iterable[Hashable], index_names: Iterable[Hashable] = ()) -> Roles:
        """Decide the roles. The labels of chains and draws may also be levels of the index."""
        columns = list(columns)
        labels = [*index_names, *columns]
        data = [name for name in columns if not is_bookkeeping(name)]
        return cls(
            chain=_first_named(labels, _CHAIN_NAMES),
            draw=_first_named(labels, _DRAW_NAMES),
            statistics=[name for name in data if is_sampler_column(name)],
            parameters=[name for name in data if not is_sampler_column(name)],
        )


def read_labels(frame: pd.DataFrame) -> tuple[Roles, np.ndarray | None, np.ndarray | None]:
    """A table's roles, and its checked chain and draw labels, where it has them."""
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"The DataFrame repeats column names: {repeated}. Rename them.")
    roles = Roles.of(frame.columns, filter(None, frame.index.names))

    def labels(name: Hashable | None) -> np.ndarray | None:
        if name is None:
            return None
        return (frame[name] if name in frame else frame.index.get_level_values(name)).to_numpy()

    chain, draw = labels(roles.chain), labels(roles.draw)
    _check_labels(frame, chain, draw)
    counters = [name for name in frame if _plain(name) in (*_CHAIN_NAMES, *_DRAW_NAMES)]
    if fractional := [name for name in counters if _has_fractions(frame[name].to_numpy())]:
        warn(
            f"Taken for counters by their names, although they hold fractions: "
            f"{listing(map(repr, fractional))}. If they are parameters, rename them."
        )
    return roles, chain, draw


def column_values(column: pd.Series) -> np.ndarray:
    """A column as a NumPy array; nullable numbers become floats, and categories objects."""
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    return column.to_numpy(object)


def _has_fractions(values: np.ndarray) -> bool:
    return bool(values.dtype.kind == "f" and (values % 1 > 0).any())


def _check_labels(frame: pd.DataFrame, chain: np.ndarray | None, draw: np.ndarray | None) -> None:
    """Refuse parameters that are named like labels, and warn of a table in long form."""
    for name, labels in ("chain", chain), ("draw", draw):
        if labels is not None and _has_fractions(labels):
            raise ValueError(
                f"the column that is named like the {name} labels holds fractions. If it is a "
                "parameter, rename it."
            )
    if draw is None:
        return
    repeated = pd.DataFrame({"chain": 0 if chain is None else chain, "draw": draw}).duplicated()
    if repeated.sum() > (frame.duplicated().sum() if repeated.any() else 0):
        warn(
            "Different rows have the same chain and draw, and each is taken for a draw. If the "
            "table is in long form, pivot it to one row for each draw; if it joins several runs, "
            "give each its own chain label."
        )


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """The columns along one dimension, with chain and draw labels from columns or the index."""
    roles, chain, draw = read_labels(frame)
    coords = {
        "chain": np.zeros(len(frame), int) if chain is None else chain,
        "draw": frame.index.to_numpy() if draw is None else draw,
        _POSITION: np.arange(len(frame)),
    }
    data = {*roles.parameters, *roles.statistics}
    variables = {
        name: (ROW, column_values(column)) for name, column in frame.items() if name in data
    }
    return xr.Dataset(variables, {name: (ROW, values) for name, values in coords.items()})


def dataset_to_frame(reduced: xr.Dataset, source: pd.DataFrame, settings: dict) -> pd.DataFrame:
    """The source's own rows where whole rows were kept, or else a table of the new values."""
    if _POSITION in reduced.coords:
        rows = np.sort(reduced[_POSITION].values.ravel())
        frame = source.loc[:, [is_bookkeeping(c) or c in reduced for c in source]].iloc[rows].copy()
        if settings.get("corrected"):
            frame.attrs["corrected"] = 1
        return frame
    chain, draw = (grid.values.ravel() for grid in xr.broadcast(reduced["chain"], reduced["draw"]))
    columns = {name: variable.values.ravel() for name, variable in reduced.items()}
    roles = Roles.of(source.columns)
    columns |= {roles.chain: chain, roles.draw: draw}
    frame = pd.DataFrame({name: columns[name] for name in source.columns if name in columns})
    frame.attrs = copy.deepcopy(source.attrs) | {key: settings[key] for key in TABLE_SETTINGS}
    return frame
