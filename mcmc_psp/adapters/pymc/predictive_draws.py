"""The posterior draws of a prediction, in any form that PyMC or ``thin_psp`` takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import describe_group, open_container, record_coords
from mcmc_psp.adapters.inputs.layout import Dims, SampleDims, find_layout
from mcmc_psp.adapters.inputs.unlabelled import mapping_to_dataset
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.pymc.model import read_variable


class PredictiveDraws:
    """The posterior ``dataset`` of a ``container``, with its draws along any number of ``dims``."""

    def __init__(self, data: Any, sample_dims: SampleDims) -> None:
        if isinstance(data, list):
            data, sample_dims = _points_to_dataset(data), None
        self.container = container = open_container(data, sample_dims=sample_dims)
        if container.table is not None:
            raise TypeError("A table does not hold a model's arrays. Pass a Dataset or an idata.")
        main = container.resolve("posterior")
        stored = container.groups[main]
        self.dataset = self._flat = stored.drop_vars(record_coords(stored).values())

        if sample_dims is not None and not isinstance(sample_dims, str) and len(sample_dims) > 2:
            self.dims = _check_dims(self.dataset, tuple(sample_dims))
            joined = free_name("sample", [*self.dataset.dims, *self.dataset.variables])
            unlabelled = self.dataset.drop_vars(self.dims, errors="ignore")
            self._flat = unlabelled.stack({joined: self.dims}, create_index=False)
            layout = find_layout(self._flat, joined, describe_group(main))
        else:
            layout = find_layout(self.dataset, sample_dims, describe_group(main), keep_order=True)
            self.dims = layout.dims
        # Without `order`, stacked draws are read and returned in the order that they came in.
        self._layout = replace(layout, order=None)
        self.count = layout.count
        self.shape = tuple(self.dataset.sizes[dim] for dim in self.dims)

    def read(self, model: Any, var: Any) -> np.ndarray:
        """The draws of one of the model's variables, as (draws, ...)."""
        inner = [dim for dim in self.dataset[var.name].dims if dim not in self.dims]
        arrays = self.dataset.data_vars.values()
        added = [dim for dim in inner if all(dim in array.dims for array in arrays)]
        if added and len(inner) > var.ndim:
            raise ValueError(
                f"The model does not match the draws: {var.name!r} has a dimension more than in "
                f"the model. If {added[0]!r} counts draws too, pass "
                f"sample_dims={[*self.dims, added[0]]}. Or else pass the model that was sampled."
            )
        return read_variable(model, var, self._flat, self._layout, may_have_grown=True)


def _check_dims(dataset: xr.Dataset, dims: Dims) -> Dims:
    if len(set(dims)) < len(dims) or not set(dims) <= set(dataset.dims):
        raise ValueError(
            f"sample_dims={list(dims)} does not fit the draws. Name each dimension that counts "
            f"draws once, from: {listing(dataset.dims)}."
        )
    return dims


def _points_to_dataset(points: list[Any]) -> xr.Dataset:
    """A list of dicts, such as ``[pm.find_MAP()]``, as one chain."""
    if not points or not all(isinstance(point, Mapping) for point in points):
        raise TypeError("A list must hold one or more points: dicts from names to values.")
    arrays = {}
    for name in dict.fromkeys(name for point in points for name in point):
        shapes = {np.shape(point[name]) if name in point else None for point in points}
        if len(shapes) > 1:
            raise ValueError(
                f"{name!r} is missing from some of the points, or differs in shape between them. "
                "Give every point the same variables."
            )
        arrays[name] = np.array([point[name] for point in points])
    dataset = mapping_to_dataset(arrays, "draw", "the points")
    return dataset.expand_dims(chain=[0]).assign_coords(draw=np.arange(len(points)))
