"""Finding the model, and checking that draws belong to it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import inner_dims, read_all


def find_model(model: Any) -> Any:
    """The given model, or else that of the enclosing ``with`` block."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("There is no model. Pass model=, or call this inside `with model:`.")
    if not hasattr(model, "free_RVs"):
        raise TypeError(f"model is of type {type(model).__name__}. Pass a pymc.Model.")
    return model


def require_overlap(model: Any, dataset: xr.Dataset) -> None:
    """Refuse draws that hold none of the model's variables."""
    names = [var.name for var in (*model.free_RVs, *model.deterministics)]
    if model.free_RVs and not set(names) & set(dataset.data_vars):
        raise ValueError(
            f"The model does not match the draws. It has the variables {listing(names)}, and they "
            f"have {listing(dataset.data_vars)}. Pass the model that was sampled."
        )


def read_variable(model: Any, var: Any, dataset: xr.Dataset, layout: Layout) -> np.ndarray:
    """The draws of a model's variable as (draws, ...), with its axes and labels in its order."""
    array = dataset[var.name]
    own = inner_dims(array.variable, layout.dims)
    dims = tuple(model.named_vars_to_dims.get(var.name, ()))
    if len(dims) == len(own) and set(dims) == set(own):
        array, own = array.transpose(*layout.dims, *dims), dims
        for dim in set(dims) & set(array.indexes):
            labels, index = model.coords.get(dim), array.get_index(dim)
            if labels is not None and index.is_unique and len(labels) == len(index):
                order = index.get_indexer(list(labels))
                # Other labels altogether are new data, which PyMC also matches by position.
                if (order >= 0).all() and (np.diff(order) < 0).any():
                    array = array.isel({dim: order})
    shape, expected = tuple(array.sizes[dim] for dim in own), _known_shape(model, var, dims)
    fits = len(shape) == len(expected) and set(layout.dims) <= set(array.dims)
    if not fits or any(
        size not in (None, found) for size, found in zip(expected, shape, strict=True)
    ):
        wanted = str(expected).replace("None", "any")
        raise ValueError(
            f"The model does not match the draws: a draw of {var.name!r} has shape {shape}, where "
            f"the model has {wanted}. Pass the model that was sampled, and all of each variable."
        )
    return read_all(array.variable, layout).astype(var.dtype, copy=False)


def _known_shape(model: Any, var: Any, dims: tuple[str, ...]) -> tuple[int | None, ...]:
    """A variable's sizes, as far as they are known without compiling anything."""
    sizes = list(var.type.shape)
    for axis, dim in enumerate(dims[: len(sizes)]):
        if sizes[axis] is None and isinstance(length := model.dim_lengths.get(dim), SharedVariable):
            sizes[axis] = int(length.get_value())
    return tuple(sizes)
