"""What a posterior prediction reads from the draws, and the groups that it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import describe_group, open_container, record_coords
from mcmc_psp.adapters.inputs.layout import Dims, SampleDims, find_layout
from mcmc_psp.adapters.inputs.unlabelled import mapping_to_dataset
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.pymc.decisions import Names, ask_pymc
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.model import (
    find_model,
    read_variable,
    require_overlap,
    require_own_draws,
)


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


class ForwardModel:
    """The variables to predict (``outputs``), and the stored ones that they need (``inputs``)."""

    def __init__(
        self, data: Any, model: Any, sample_dims: SampleDims, choices: dict[str, Names]
    ) -> None:
        self.model, self._data = find_model(model), data
        self.draws = PredictiveDraws(data, sample_dims)
        self._container = self.draws.container
        require_overlap(self.model, self.draws.dataset)
        require_own_draws(self.model, self._container)

        decisions = ask_pymc(self.model, self.draws.dataset, self._container.groups, choices)
        if not decisions.returned:
            raise ValueError("There is nothing to predict. Name variables in var_names.")
        self.outputs = [self.model[name] for name in decisions.returned]
        reused = {self.model[name] for name in decisions.reused}
        needed = list(ancestors(self.outputs, blockers=reused))
        self.inputs = [var for var in needed if var in reused]
        drawn = [var for var in self.model.basic_RVs if var in needed and var not in reused]
        self._require_joint([var for var in drawn if var not in self.outputs])

    def _require_joint(self, drawn_anew: list[Any]) -> None:
        settings = self._container.settings
        if not self._container.is_joint:
            raise ValueError(
                "These draws come from by= or per_variable=True, so they are not joint draws of "
                "the model. Thin without that option, or simulate slices with balanced_uniforms."
            )
        lost = [var.name for var in drawn_anew if var in self.model.free_RVs]
        if lost and settings.get("method", "draws") != "draws":
            raise ValueError(
                f"These free points have no values for {listing(map(repr, lost))}, which would be "
                "drawn from the prior. Thin with the default method='draws'."
            )

    def require_groups(self) -> None:
        """Refuse to extend what has no groups, before any work is done."""
        if self._container.is_bare:
            raise TypeError(
                f"A {type(self._data).__name__} has no groups to extend. Leave out "
                "extend_inferencedata, or pass the whole InferenceData or DataTree."
            )

    def as_arrays(self, results: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The (draws, ...) values of each output by name, with an axis for each sample dim."""
        return {
            var.name: values.reshape(*self.draws.shape, *values.shape[1:])
            for var, values in zip(self.outputs, results, strict=True)
        }

    def as_groups(self, results: list[np.ndarray], predictions: bool, extend: bool) -> Any:
        """PyMC's groups for the (draws, ...) values of each output."""
        arrays, dims, data = self.as_arrays(results), self.draws.dims, self._data
        coords = {dim: self.draws.dataset[dim] for dim in dims}
        options = {"model": self.model, "coords": coords, "sample_dims": list(dims)}
        if predictions:
            new = pm.predictions_to_inference_data(arrays, **options)
        else:
            new = pm.to_inference_data(posterior_predictive=arrays, **options)
        main = "predictions" if predictions else "posterior_predictive"
        if len(dims) == 1:  # PyMC 5 turns the index of stacked draws into plain tuples.
            labels = self.draws.dataset[dims[0]].coords
            predicted = open_container(new).groups[main].drop_vars(list(labels), errors="ignore")
            new[main] = predicted.assign_coords(labels)
        if not extend:
            return new
        groups, old = open_container(new).groups, self._container.groups
        if main in old:
            warn(InputWarning, f"The group {main!r} existed already, and was replaced.")
        for name, dataset in groups.items():
            if dataset.data_vars and not (
                name in old and name in ("observed_data", "constant_data")
            ):
                data[name] = dataset
        return data
