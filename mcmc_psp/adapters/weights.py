"""Weights, given by name or as an array, as a variable along the draws."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing, warn
from mcmc_psp.adapters.containers import BARE, Container
from mcmc_psp.adapters.layout import Dims, Layout
from mcmc_psp.adapters.names import is_weight_like
from mcmc_psp.adapters.record import align_slices

DROPPED = "weight_variable"


def extract_weights(
    container: Container, group: str, layout: Layout, weights: Any, by: Dims = ()
) -> tuple[Container, xr.Variable | None]:
    """The weights, and the container without them, so that they cannot be applied twice."""
    homes = [name for name in (group, "sample_stats") if name in container.groups]
    dataset = container.groups[group]
    if weights is None:
        _warn_of_unused([container.groups[home] for home in homes], layout)
        return container, None

    name = weights if isinstance(weights, str) else getattr(weights, "name", None)
    home = next((home for home in homes if name in container.groups[home].variables), None)
    if isinstance(weights, str):
        if home is None:
            raise ValueError(
                f"weights={weights!r} names no variable. Choose from: {listing(dataset, most=20)}."
            )
        weights = container.groups[home][name]
    elif home is not None and not _same_values(container.groups[home][name], weights):
        home = None  # The weights were computed from that variable, and only inherited its name.
    if isinstance(weights, pd.Series) and container.table is not None:
        weights = _in_table_order(weights, container.table.index)
    variable = _as_variable(weights, dataset, layout, by).to_base_variable().copy(deep=False)
    variable.attrs = {} if home is None else {DROPPED: f"{home}/{name}"}
    return drop_weights(container, variable.attrs.get(DROPPED, "")), variable


def drop_weights(container: Container, path: str) -> Container:
    """The container without the variable ``group/name``, if it has that."""
    group, _, name = path.rpartition("/")
    groups = dict(container.groups)
    for key in {group, "posterior" if group == BARE else BARE} & set(groups):
        groups[key] = groups[key].drop_vars([k for k in groups[key].variables if str(k) == name])
    return replace(container, groups=groups)


def _in_table_order(weights: pd.Series, index: pd.Index) -> pd.Series:
    if weights.index.equals(index):
        return weights
    if not (weights.index.is_unique and index.isin(weights.index).all()):
        raise ValueError(
            "The index of weights does not match the DataFrame's. Give both the same index, or "
            "pass weights.to_numpy() to match them by position."
        )
    return weights.reindex(index)


def _same_values(stored: xr.DataArray, weights: Any) -> bool:
    if is_weight_like(stored.name):  # log weights, say, of which these are the exponential
        return True
    if isinstance(weights, xr.DataArray):
        return bool(stored.variable.broadcast_equals(weights.variable))
    return bool(stored.shape == np.shape(weights) and np.array_equal(stored, weights))


def _as_variable(weights: Any, dataset: xr.Dataset, layout: Layout, by: Dims) -> xr.Variable:
    if isinstance(weights, xr.DataArray):
        if not set(layout.dims) <= set(weights.dims) <= {*layout.dims, *by}:
            raise ValueError(
                f"weights has dimensions {weights.dims}. Pass one for each draw: {layout.dims}."
            )
        variable = align_slices(weights, dataset, "weights").variable
    else:
        is_series = isinstance(weights, pd.Series)
        values = weights.to_numpy(na_value=np.nan) if is_series else np.asarray(weights)
        if values.shape not in (layout.shape, (layout.count,)):
            raise ValueError(
                f"weights has shape {values.shape}, but the draws have shape {layout.shape}. "
                "Pass one weight for each draw."
            )
        variable = xr.Variable(layout.dims, values.reshape(layout.shape))
    if variable.dtype.kind not in "biuf":
        raise TypeError(f"weights has dtype {variable.dtype}. Pass real numbers.")
    return variable


def _warn_of_unused(datasets: list[xr.Dataset], layout: Layout) -> None:
    suspects: list[Hashable] = [
        name
        for dataset in datasets
        for name in dataset.data_vars
        if is_weight_like(name) and set(dataset[name].dims) == set(layout.dims)
    ]
    if suspects:
        name = suspects[0]
        remedy = (
            "the exponential as weights=" if "log" in str(name).lower() else f"weights={name!r}"
        )
        warn(
            f"{name!r} is named like a weight, but every draw is counted equally. If it does weigh "
            f"the draws, pass {remedy}; if not, rename it."
        )
