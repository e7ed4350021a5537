"""Finding the model, and checking that draws belong to it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import Container
from mcmc_psp.adapters.inputs.layout import Layout, find_layout
from mcmc_psp.adapters.inputs.reading import inner_dims, read_all
from mcmc_psp.adapters.pymc.density import density_of
from mcmc_psp.adapters.pymc.matching import matching_sign, spaced_rows
from mcmc_psp.adapters.pymc.stored_density import (
    BAMBI_MISMATCH,
    BAMBI_REMEDY,
    is_from_bambi,
    stored_log_density,
)


def find_model(model: Any) -> Any:
    """The given model, or else that of the enclosing ``with`` block."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("There is no model. Pass model=, or call this inside `with model:`.")
    if any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__):
        raise TypeError(
            "model is a Bambi model, whose stored draws are by default not those of its PyMC "
            f"model. {BAMBI_REMEDY}."
        )
    if not hasattr(model, "free_RVs"):
        hint = " Variables are named with var_names=." if isinstance(model, str | list) else ""
        raise TypeError(f"model is of type {type(model).__name__}. Pass a pymc.Model.{hint}")
    return model


def require_overlap(model: Any, dataset: xr.Dataset) -> None:
    """Refuse draws that hold none of the model's variables."""
    names = [var.name for var in (*model.free_RVs, *model.deterministics)]
    if model.free_RVs and not set(names) & set(dataset.data_vars):
        raise ValueError(
            f"The model does not match the draws. It has the variables {listing(names)}, and they "
            f"have {listing(dataset.data_vars)}. Pass the model that was sampled."
        )


def require_own_draws(model: Any, container: Container) -> None:
    """Refuse Bambi's draws, unless their stored log density shows them to be the model's."""
    dataset = container.groups[container.resolve("posterior")]
    statistics = container.groups.get("sample_stats", xr.Dataset())
    if is_from_bambi(dataset) and not has_stored_density(model, dataset, statistics):
        raise ValueError(f"{BAMBI_MISMATCH}. Or predict with Bambi's own model.predict.")


def has_stored_density(model: Any, dataset: xr.Dataset, statistics: xr.Dataset) -> bool:
    """Whether the model gives some of these draws the log density that their sampler stored."""
    if not statistics or any(var.name not in dataset for var in model.free_RVs):
        return False
    layout = find_layout(dataset, None, "'posterior'")
    if (stored := stored_log_density(statistics, layout)) is None:
        return False
    # A dimension that was added for several predictions of each draw only repeats the draws.
    added = set(dataset.dims) - {*layout.dims, *model.coords}
    dataset = dataset.isel(dict.fromkeys(added, 0))
    draws = [read_variable(model, var, dataset, layout) for var in model.free_RVs]
    rows, density = spaced_rows(stored), density_of(model, model.free_RVs)
    return bool(matching_sign(stored[rows], density.of_draws, [array[rows] for array in draws]))


def read_variable(
    model: Any, var: Any, dataset: xr.Dataset, layout: Layout, *, may_have_grown: bool = False
) -> np.ndarray:
    """The draws of a model's variable as (draws, ...), with its axes and labels in its order.

    With ``may_have_grown``, the model may have further labels after those of the draws.
    """
    array = in_model_order(model, dataset[var.name], layout)
    own = inner_dims(array.variable, layout.dims)
    dims = tuple(model.named_vars_to_dims.get(var.name, ()))
    shape, expected = tuple(array.sizes[dim] for dim in own), _known_shape(model, var, dims)
    if may_have_grown and own == dims:
        expected = tuple(
            None if _has_grown(model, array, dim) else size
            for dim, size in zip(dims, expected, strict=True)
        )
    fits = len(shape) == len(expected) and set(layout.dims) <= set(array.dims)
    if not fits or any(
        size not in (None, found) for size, found in zip(expected, shape, strict=True)
    ):
        wanted = str(expected).replace("None", "any")
        raise ValueError(
            f"The model does not match the draws: a draw of {var.name!r} has shape {shape}, where "
            f"the model has {wanted}. Pass the model that was sampled, and all of each variable. "
            "If you lengthened a dimension to predict, put its new labels after the old ones."
        )
    return read_all(array.variable, layout).astype(var.dtype, copy=False)


def in_model_order(model: Any, array: xr.DataArray, layout: Layout) -> xr.DataArray:
    """The draws of a model's variable, with their axes and labels in the model's order."""
    own = inner_dims(array.variable, layout.dims)
    dims = tuple(model.named_vars_to_dims.get(array.name, ()))
    if len(dims) == len(own) and set(dims) == set(own):
        array = array.transpose(*layout.dims, *dims)
        for dim in set(dims) & set(array.indexes):
            labels, index = model.coords.get(dim), array.get_index(dim)
            if labels is not None and index.is_unique and len(labels) == len(index):
                order = index.get_indexer(list(labels))
                # Other labels altogether are new data, which PyMC also matches by position.
                if (order >= 0).all() and (np.diff(order) < 0).any():
                    array = array.isel({dim: order})
    return array


def _has_grown(model: Any, array: xr.DataArray, dim: str) -> bool:
    labels, stored = model.coords.get(dim), list(array.get_index(dim))
    return labels is None or list(labels[: len(stored)]) == stored


def _known_shape(model: Any, var: Any, dims: tuple[str, ...]) -> tuple[int | None, ...]:
    """A variable's sizes, as far as they are known without compiling anything."""
    sizes = list(var.type.shape)
    for axis, dim in enumerate(dims[: len(sizes)]):
        if sizes[axis] is None and isinstance(length := model.dim_lengths.get(dim), SharedVariable):
            sizes[axis] = int(length.get_value())
    return tuple(sizes)
