"""Weights, given by name or as an array, as a variable along the draws."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing, log_weights_remedy
from mcmc_psp._utils.options import either, option
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.alignment import one_for_each_draw
from mcmc_psp.adapters.inputs.containers import BARE, Container, DrawGroup, Groups
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.adapters.inputs.reading import is_dask
from mcmc_psp.adapters.names import (
    could_weigh,
    is_log_weight_like,
    is_weight_like,
    mentions_logs,
    mentions_weights,
    split_element,
)

DROPPED = "weight_variable"


def extract_weights(
    group: DrawGroup, weights: Any, by: Dims = ()
) -> tuple[DrawGroup, xr.Variable | None]:
    """The weights, and the draws without them, so that they cannot be applied twice."""
    if isinstance(weights, str):
        group = set_element_apart(group, weights)
    groups = group.container.groups
    homes = {name: groups[name] for name in (group.name, "sample_stats") if name in groups}
    if weights is None:
        _warn_of_unused(list(homes.values()), group.layout)
        return group, None

    path = None
    if isinstance(weights, str):
        home = next((home for home in homes if weights in homes[home].variables), None)
        if home is None:
            raise ValueError(
                f"{option('weights', weights)} names no variable. "
                f"Choose from: {listing(group.dataset, most=20)}."
            )
        path, weights = f"{home}/{weights}", homes[home][weights]
    variable = one_for_each_draw(weights, group, by, "weights")
    path = path or _find_holder(homes, variable, getattr(weights, "name", None))
    _refuse_logarithms(homes, path, variable)
    variable.attrs = {DROPPED: path}
    return replace(group, container=drop_weights(group.container, path)), variable


def set_element_apart(group: DrawGroup, name: str) -> DrawGroup:
    """The draws with the element ``x[0]`` of a vector as a variable of that name."""
    dataset, (base, indices) = group.dataset, split_element(name)
    if name in dataset.variables or len(indices) != 1 or base not in dataset.data_vars:
        return group
    inner = [dim for dim in dataset[base].dims if dim not in group.layout.dims]
    if len(inner) != 1 or sum(inner[0] in other.dims for other in dataset.values()) > 1:
        return group
    labels = dataset.get_index(inner[0])
    if not len(found := np.flatnonzero(labels.astype(str) == indices[0])):
        return group
    element = dataset[base].variable.isel({inner[0]: found[0]})
    rest = dataset.assign_coords({inner[0]: labels}).drop_isel({inner[0]: found[0]})
    return group.with_dataset(rest.assign({name: element}))


def _refuse_logarithms(homes: Groups, path: str, weights: xr.Variable) -> None:
    """Log weights can all be positive, and would then pass for weights that are nearly equal."""
    home, _, name = path.rpartition("/")
    if is_log_weight_like(name):
        stored = homes[home][name].variable.transpose(*weights.dims).values
        if np.array_equal(stored, weights.values, equal_nan=True) and np.nanstd(stored) > 0:
            raise ValueError(
                f"{name!r} is named like the logarithms of weights. If it holds those, pass "
                f"{log_weights_remedy(name)}; if it holds the weights themselves, rename it."
            )


def _find_holder(homes: Groups, weights: xr.Variable, inherited_name: Hashable) -> str:
    """The ``group/name`` of the variable whose values are these weights; empty if there is none.

    Equal values are proof. A multiple or a logarithm of the weights could also be a parameter that
    they were computed from, so there the name must be that of a weight too.
    """
    holders, multiples = [], []
    for home, name, stored in _possible_holders(homes, weights, inherited_name):
        if is_dask(stored) and stored.data.name == getattr(weights.data, "name", None):
            return f"{home}/{name}"  # The same Dask array, so nothing need be computed.
        values, given = stored.transpose(*weights.dims).values.astype(float), weights.values
        named = name == inherited_name or is_weight_like(name)
        if not named and np.ptp(values) == 0:  # Any constant would match equal weights.
            continue
        if is_log_weight_like(name) and _proportional(np.exp(values - np.nanmax(values)), given):
            holders.append((False, f"{home}/{name}"))
        elif np.array_equal(values, given, equal_nan=True):
            holders.append((not named, f"{home}/{name}"))
        elif _proportional(values, given):
            if is_weight_like(name):
                holders.append((False, f"{home}/{name}"))
            multiples.append(name)
    if multiples and not holders:
        warn(
            InputWarning,
            f"The weights are a multiple of {multiples[0]!r}, which stays in the result. Do not "
            "weigh by it again. If it only holds the weights, pass "
            f"{option('weights', multiples[0])}.",
        )
    return min(holders)[1] if holders else ""


def _possible_holders(
    homes: Groups, weights: xr.Variable, inherited_name: Hashable
) -> Iterator[tuple[str, Hashable, xr.Variable]]:
    for home, dataset in homes.items():
        for name, stored in dataset.variables.items():
            if dict(stored.sizes) != dict(weights.sizes) or stored.dtype.kind not in "biuf":
                continue
            # Comparing would compute a Dask array, so there the name must give a reason to look.
            free_to_read = name in dataset.data_vars and not (is_dask(stored) or is_dask(weights))
            if name == inherited_name or is_weight_like(name) or free_to_read:
                yield home, name, stored.to_base_variable().copy(deep=False)


def _proportional(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether ``a`` is a positive multiple of ``b``, within the rounding of float32."""
    with np.errstate(all="ignore"):
        shares = [
            np.nan_to_num(x.astype(float)) / np.nansum(np.abs(x), dtype=float) for x in (a, b)
        ]
    return bool(np.allclose(shares[0], shares[1], rtol=1e-4, atol=1e-12))


def drop_weights(container: Container, path: str) -> Container:
    """The container without the variable ``group/name``, if it has that."""
    group, _, name = path.rpartition("/")
    groups = dict(container.groups)
    for key in {group, "posterior" if group == BARE else BARE} & set(groups):
        groups[key] = groups[key].drop_vars([k for k in groups[key].variables if str(k) == name])
    return replace(container, groups=groups)


def _may_weigh(name: Hashable, variable: xr.Variable, layout: Layout) -> bool:
    if set(variable.dims) != set(layout.dims) or variable.dtype.kind not in "biuf":
        return False
    # Dask is not asked to compute, so there the name alone decides.
    return is_weight_like(name) if is_dask(variable) else could_weigh(name, variable.values.ravel())


def _warn_of_unused(datasets: list[xr.Dataset], layout: Layout) -> None:
    suspects: list[Hashable] = [
        name
        for dataset in datasets
        for name in dataset.data_vars
        if mentions_weights(name) and _may_weigh(name, dataset.variables[name], layout)
    ]
    if suspects:
        name = suspects[0]
        remedy = option("weights", name)
        if mentions_logs(name):
            remedy = either("the exponential as weights=", option("log_weights", name))
        warn(
            InputWarning,
            f"{name!r} is named like a weight, but every draw is counted equally. If it does weigh "
            f"the draws, pass {remedy}; if not, rename it.",
        )
