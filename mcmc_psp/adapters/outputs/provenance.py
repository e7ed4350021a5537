"""Whether a previous result was made from these data, and what of it is to be kept."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.alignment import align_slices
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.containers import DrawGroup
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import inner_dims, read_all, read_rows
from mcmc_psp.adapters.outputs.record import VARIABLE, PreviousResult
from mcmc_psp.adapters.outputs.take import COLUMN, KEPT

_VARIABLES_CHECKED = 4

Trust = Literal["names", "arithmetic", "no values"]
"""What a variable with the name of a thinned one is: the same variable; perhaps computed from it,
as ``2 * mu`` is still named ``mu``; or unrelated, as in another group."""


def find_rows(previous: PreviousResult, group: DrawGroup, trust: Trust) -> xr.DataArray:
    """The rows of a dataset that a previous result holds, checked to be the same draws.

    Labels alone prove little, since every fit has a chain 0 and a draw 0. Values are compared where
    they can be. If they cannot confirm the labels, any sign of relabelling gets a warning.
    """
    dataset, layout = group.dataset, group.layout
    rows = align_slices(previous.rows_in(layout, group.where), dataset, previous.role)
    if trust != "no values" and _values_agree(previous, rows, group, trust):
        return rows
    if reason := _sign_of_relabelling(previous, rows, layout):
        warn(
            InputWarning,
            f"The draws of {previous.role} were found by their labels, which may name other draws "
            f"here: {reason}. To have them checked by value, pass a Dataset that also holds a "
            "variable that was thinned. If labels have changed, thin again from these data.",
        )
    return rows


def _values_agree(
    previous: PreviousResult, rows: xr.DataArray, group: DrawGroup, trust: Trust
) -> bool:
    """Whether one shared variable confirms the rows. Raises if the values show other draws."""
    if previous.dataset is None:
        return False
    dataset, layout = group.dataset, group.layout
    in_result = set(numeric_names(previous.dataset, previous.layout))
    shared = [name for name in numeric_names(dataset, layout) if name in in_result]
    differing = []
    for name in sorted(shared, key=lambda name: dataset.variables[name].size):
        if (element := _first_element(name, previous, rows, group)) is None:
            continue
        column, own_rows, kept = element
        verdict = _related(np.asarray(read_rows(column, layout, own_rows)).real.astype(float), kept)
        if verdict:
            return True
        if verdict is not None and (trust == "names" or _holds_elsewhere(column, layout, kept)):
            differing.append(name)
        if len(differing) == _VARIABLES_CHECKED:
            break
    if differing:
        raise ValueError(
            f"{previous.role} does not belong to these data: its draws of "
            f"{listing(map(repr, differing))} are not those with the same chain and draw here. "
            "Pass a result thinned from these draws, with their present labels, or rename "
            "variables that changed."
        )
    return False


def _holds_elsewhere(column: xr.Variable, layout: Layout, kept: np.ndarray) -> bool:
    """Whether real-valued kept draws are all in the column, which shows that labels have moved."""
    return bool((kept % 1 != 0).all() and np.isin(kept, read_all(column, layout).real).all())


def _sign_of_relabelling(previous: PreviousResult, rows: xr.DataArray, layout: Layout) -> str:
    """A reason to think that labels have changed since the thinning; empty if there is none."""
    own, settings = previous.layout, previous.settings
    sources = read_all(previous.sources["source_chain"].variable, own)
    same_chains = (own.chain_labels(np.arange(own.count)) == sources.T).all()
    if not same_chains and len(own.chains) > 1:
        return f"the chains of {previous.role} were relabelled, or it joins several results"
    if own.count > settings.get("n", own.count) and len(own.chains) == 1:
        return f"{previous.role} joins several results"
    # A part of the chain that was renumbered looks just like the chain's beginning.
    size, chain = settings.get("source_size", layout.count), layout.chain_of(rows.values)
    chains, last_draw = len(np.unique(chain)), (rows.values - layout.starts[chain]).max()
    if size < layout.count and chain.max() < chains and last_draw <= size / chains:
        return f"it was thinned from {size} draws, perhaps renumbered, and these are {layout.count}"
    if layout.counts_from_zero and own.count == settings.get("n", own.count):
        if size > layout.count:
            return f"it was thinned from {size} draws, and these are only {layout.count}"
        if size == layout.count and not settings.get("source_from_zero", 1):
            return "these are numbered from 0, and the draws that were thinned were not"
    if size == layout.count and settings.get("source_from_zero") and 0 not in layout.draws:
        return "the draws that were thinned were numbered from 0, and these are not"
    return ""


def check_index_survived(rows: xr.DataArray, layout: Layout) -> None:
    """Refuse a table whose index is 0, 1, 2, ..., because that index was probably reset."""
    if 5 <= rows.size < layout.count and np.array_equal(rows, np.arange(rows.size)):
        raise ValueError(
            "thinned has lost the index that names its rows. Pass it as thin_psp returned it, or "
            "read it with index_col=0."
        )


def _first_element(
    name: Hashable, previous: PreviousResult, rows: xr.DataArray, group: DrawGroup
) -> tuple[xr.Variable, np.ndarray, np.ndarray] | None:
    """One element of a variable: along the full chain, its kept rows, and its kept values."""
    assert previous.dataset is not None
    if VARIABLE in rows.dims:
        if str(name) not in rows[VARIABLE]:
            return None
        rows = rows.sel({VARIABLE: str(name)})
    full, reduced = group.dataset[name], previous.dataset[name]
    for dim in dict.fromkeys([*rows.dims[:-1], *inner_dims(full.variable, group.layout.dims)]):
        label = (rows if dim in rows.dims else full).get_index(dim)[0]
        arrays = [_at_label(array, dim, label) for array in (full, reduced, rows)]
        if any(array is None for array in arrays):
            return None
        full, reduced, rows = arrays  # type: ignore[assignment]
    if set(reduced.dims) != set(previous.layout.dims):
        return None
    kept = read_all(reduced.variable, previous.layout).real.astype(float)
    return full.variable, rows.values, kept


def _at_label(array: xr.DataArray, dim: Hashable, label: object) -> xr.DataArray | None:
    if dim not in array.dims:
        return array
    found = np.flatnonzero(array.get_index(dim) == label)
    return array.isel({dim: found[0]}) if len(found) else None


def _related(full_values: np.ndarray, reduced_values: np.ndarray) -> bool | None:
    """Whether the values are equal, or one is a monotone function of the other.

    None if both are the same constant, which proves nothing.
    """
    if np.array_equal(full_values, reduced_values, equal_nan=True):
        return True if len(np.unique(full_values)) > 1 or len(full_values) == 1 else None
    both = pd.DataFrame({"full": full_values, "reduced": reduced_values})
    return bool(len(both) >= 10 and abs(both.corr("spearman").to_numpy()[0, 1]) > 0.999)


def kept_points(previous: PreviousResult, draws: Draws, columns: Columns) -> xr.Variable:
    """A previous result's values as points: the slices, then ``KEPT``, then the columns."""
    dataset, by, arrays = draws.numbers, draws.by, []
    shape = [dataset.sizes[dim] for dim in by]
    for part in columns.variables:
        expected = (*previous.layout.dims, *by, *part.dims)
        kept = None if previous.dataset is None else previous.dataset.get(part.name)
        if kept is None or set(kept.dims) != set(expected):
            raise ValueError(
                f"keep does not belong to these data: it has no {part.name!r} with dimensions "
                f"{expected}. Pass a result that was made from them, with the same options."
            )
        inner = dataset.drop_dims(set(dataset.dims) - {*by, *part.dims})
        kept = align_slices(kept, inner, "keep").transpose(*expected)
        arrays.append(read_all(kept.variable, previous.layout).reshape(-1, *part.shape))
    points = columns.join(arrays).astype(float).reshape(previous.layout.count, *shape, -1)
    if not np.isfinite(points).all():
        raise ValueError("keep holds NaN or infinity. Pass a result made from these data.")
    return xr.Variable((KEPT, *by, COLUMN), points).transpose(*by, KEPT, COLUMN)
