"""``gradients=``, as the matrices that the correction needs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.alignment import align_slices, layout_like, unlabelled_axes
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.containers import BARE, open_container
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.reading import inner_dims, read_all
from mcmc_psp.adapters.names import variable_of
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients


def given_gradients(draws: Draws, given: Any) -> Gradients:
    """The draws and the user's gradients, row for row."""
    dataset, layout, statistics = draws.numbers, draws.layout, draws.container.statistics
    numeric = [name for name in numeric_names(dataset, layout) if name not in statistics]
    if isinstance(given, list) or hasattr(given, "__dlpack__"):
        arrays = _from_array(np.asarray(given), draws, numeric)
    else:
        arrays = _from_labelled(given, draws, numeric)
    if discrete := [name for name in arrays if dataset.variables[name].dtype.kind != "f"]:
        raise ValueError(
            f"{listing(map(repr, discrete))} is not real-valued, and so has no gradient. Pass "
            "gradients= for the continuous variables only, by name."
        )
    columns = Columns.of(dataset, arrays, layout.dims)
    require_room_for_gradients(layout.count, columns.width)
    points = columns.join([read_all(dataset.variables[name], layout) for name in arrays])
    names = [variable_of(part.name) for part in columns.variables for _ in range(part.width)]
    return Gradients(points.astype(float), columns.join([*arrays.values()]).astype(float), names)


def _from_array(
    array: np.ndarray, draws: Draws, names: list[Hashable]
) -> dict[Hashable, np.ndarray]:
    """Shaped like the only variable, or with a last axis over all the variables' elements."""
    dataset, layout, axes = draws.numbers, draws.layout, unlabelled_axes(draws)
    if len(names) == 1 and array.shape == (only := dataset.variables[names[0]]).shape:
        return {names[0]: read_all(xr.Variable(only.dims, array), layout)}
    columns = Columns.of(dataset, names, layout.dims)
    shapes = (*(dataset.sizes[dim] for dim in axes), columns.width), (layout.count, columns.width)
    if array.shape not in shapes or any(part.dtype.kind == "c" for part in columns.variables):
        raise ValueError(
            f"gradients has shape {array.shape}, but the draws of {listing(names)} make "
            f"{shapes[0]}. Pass that shape, or a Dataset or dict with each variable's gradient."
        )
    flat = xr.Variable((*axes, "__column__"), array.reshape(shapes[0]))
    return columns.split(read_all(flat, layout), cast=False)


def _from_labelled(given: Any, draws: Draws, names: list[Hashable]) -> dict[Hashable, np.ndarray]:
    dataset, layout = draws.numbers, draws.layout
    opened = open_container(given, "gradients", unlabelled_axes(draws))
    own = opened.groups[opened.resolve(draws.name if draws.name != BARE else "posterior")]
    if opened.is_lone_array and len(names) == 1:
        own = own.rename_vars({next(iter(own)): names[0]})
    if opened.is_mapping:  # Its arrays have no labels, and are laid out like the draws.
        fits = all(name in names and own[name].shape == dataset[name].shape for name in own)
        own = dataset[list(own)].copy(data={k: v.values for k, v in own.items()}) if fits else own
    if unknown := [name for name in own if name not in names]:
        raise ValueError(
            f"gradients has {listing(map(repr, unknown))}, which the draws lack. Name each "
            f"gradient after its variable: {listing(names, most=20)}."
        )
    own_layout = layout_like(own, layout, "gradients")
    rows = everything = np.arange(layout.count)
    if own_layout is not None and not own_layout.matches(layout):
        rows = own_layout.find(layout.chain_labels(everything), layout.draw_labels(everything))
    if own_layout is None or (rows < 0).any():
        raise ValueError(
            "gradients does not have the chain and draw labels of the draws. Pass one for each "
            f"draw ({layout.describe()}), with the same labels."
        )
    arrays = {}
    for name in [name for name in names if name in own]:
        inner = inner_dims(dataset.variables[name], layout.dims)
        if set(inner_dims(own.variables[name], own_layout.dims)) != set(inner):
            raise ValueError(
                f"The gradient of {name!r} has dimensions {own[name].dims}, and its draws have "
                f"{dataset[name].dims}. Lay the gradients out like the draws."
            )
        array = align_slices(own[name], dataset.drop_dims(layout.dims), "gradients")
        arrays[name] = read_all(array.variable.transpose(*own_layout.dims, *inner), own_layout)[
            rows
        ]
    return arrays
