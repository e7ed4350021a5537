"""What a posterior prediction reads from the draws, and the groups that it returns."""

from __future__ import annotations

import itertools
import json
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import get_mode

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import (
    SLICED_BY,
    describe_group,
    open_container,
    record_coords,
)
from mcmc_psp.adapters.inputs.layout import Dims, SampleDims, find_layout
from mcmc_psp.adapters.inputs.unlabelled import mapping_to_dataset
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.pymc.decisions import Names, ask_pymc
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.model import (
    find_model,
    in_model_order,
    read_variable,
    require_overlap,
    require_own_draws,
)
from mcmc_psp.adapters.pymc.slices import NO_SLICE, smallest_labels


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
        marked = [
            dim for dim in json.loads(stored.attrs.get(SLICED_BY, "[]")) if dim in stored.dims
        ]
        self.slice_dims = container.slice_dims or tuple(marked)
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

    def repeated_dims(self, model: Any, var: Any) -> Dims:
        """The dimensions of slices that a variable lacks, so that ``by=`` has repeated it."""
        inner = [dim for dim in self.dataset[var.name].dims if dim not in self.dims]
        named = model.named_vars_to_dims.get(var.name, ())
        surplus = [dim for dim in inner if dim not in named] if named else inner[var.ndim :]
        return tuple(dim for dim in self.slice_dims if dim in surplus)

    def slice_numbers(self, model: Any, var: Any, dim: Hashable) -> Floats:
        """For each element of a variable, its position along one dimension of slices."""
        repeated = dict.fromkeys(self.repeated_dims(model, var), 0)
        array = self._flat[var.name].isel(repeated)
        numbers = (
            xr.Variable([dim], np.arange(array.sizes[dim]))
            if dim in array.dims
            else xr.Variable((), NO_SLICE)
        )
        array = in_model_order(
            model, array.copy(deep=False, data=numbers.set_dims(array.sizes).data), self._layout
        )
        return np.array(array.isel(dict.fromkeys(self._layout.dims, 0)), float)

    def read(self, model: Any, var: Any, index: Mapping[Hashable, int]) -> np.ndarray:
        """A variable as (draws, ...). If it is repeated, these are its draws at ``index``."""
        at = {dim: index[dim] for dim in self.repeated_dims(model, var)}
        inner = [dim for dim in self.dataset[var.name].dims if dim not in (*self.dims, *at)]
        arrays = self.dataset.data_vars.values()
        added = [dim for dim in inner if all(dim in array.dims for array in arrays)]
        if added and len(inner) > var.ndim:
            raise ValueError(
                f"The model does not match the draws: {var.name!r} has a dimension more than in "
                f"the model. If {added[0]!r} counts draws too, pass "
                f"sample_dims={[*self.dims, added[0]]}. Or else pass the model that was sampled."
            )
        return read_variable(model, var, self._flat.isel(at), self._layout, may_have_grown=True)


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
        self.model, self.data = find_model(model), data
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
        self._drawn = [var for var in self.model.free_RVs if var in needed and var not in reused]
        self._require_joint([var.name for var in self._drawn if var not in self.outputs])

    def _require_joint(self, lost: list[str]) -> None:
        settings = self._container.settings
        if not (self.draws.dataset.attrs | settings).get("joint", 1):
            raise ValueError(
                "These draws come from per_variable=True, so they are not joint draws of the "
                "model. Thin without that option."
            )
        if lost and settings.get("method", "draws") != "draws":
            raise ValueError(
                f"These free points have no values for {listing(map(repr, lost))}, which would be "
                "drawn from the prior. Thin with the default method='draws'."
            )

    def drawn_from_prior(self) -> list[str]:
        """The parameters of the likelihood that are drawn anew, for being named or missing."""
        fitted = set(ancestors([*self.model.observed_RVs, *self.model.potentials]))
        return [
            var.name
            for var in self._drawn
            if var in fitted and (var in self.outputs or var.name not in self.draws.dataset)
        ]

    def left_out(self) -> list[str]:
        """The random variables that are neither among the draws nor drawn here."""
        unsampled = [var for var in self.model.free_RVs if var.name not in self.draws.dataset]
        return [var.name for var in unsampled if var not in self._drawn]

    @cached_property
    def slices(self) -> dict[Hashable, list[Integers]]:
        """For each dimension of slices and each output, every element's position along it.

        An element that depends on no slice is given to the first.
        """
        if not (dims := self.draws.slice_dims):
            return {}
        first = dict.fromkeys(dims, 0)
        draw = [self.draws.read(self.model, var, first)[0] for var in self.inputs]
        smallest, positions = smallest_labels(self.inputs, self.outputs, draw), {}
        for dim in dims:
            numbers = [self.draws.slice_numbers(self.model, var, dim) for var in self.inputs]
            lows = smallest(numbers)
            highs = [-x for x in smallest([np.where(x == NO_SLICE, x, -x) for x in numbers])]
            trios = zip(self.outputs, lows, highs, strict=True)
            if mixed := [var.name for var, low, high in trios if (low < high).any()]:
                raise ValueError(
                    f"Each {dim!r} has its own draws, which are not joint with the others'. But "
                    f"{listing(map(repr, mixed))} combines several of them in one element, or "
                    "passes them together through an operation that may. Leave that out of "
                    "var_names, or thin without by=."
                )
            positions[dim] = [np.where(low == NO_SLICE, 0, low).astype(np.int64) for low in lows]
        return positions

    def passes(self) -> list[dict[Hashable, int]]:
        """The slices for which the model must be run anew.

        One pass serves all slices, unless they share a parameter and each has its own draws of it.
        """
        repeated = {d for var in self.inputs for d in self.draws.repeated_dims(self.model, var)}
        used = {
            dim: np.unique(np.hstack([numbers.ravel() for numbers in positions])).tolist()
            for dim, positions in self.slices.items()
            if dim in repeated
        }
        return [dict(zip(used, at, strict=True)) for at in itertools.product(*used.values())]

    def read(self, index: Mapping[Hashable, int]) -> list[np.ndarray]:
        """The (draws, ...) values of each input, for one of the `passes`."""
        return [self.draws.read(self.model, var, index) for var in self.inputs]

    def elements_at(
        self, index: Mapping[Hashable, int], output: int, shape: tuple[int, ...]
    ) -> Mask:
        """Which elements of an output belong to the slices at ``index``."""
        mask = np.ones(shape, bool)
        for dim, position in index.items():
            mask &= self.slices[dim][output] == position
        return mask

    def stored_names(self, outputs: list[int]) -> list[str]:
        """The stored variables that some of the outputs depend on."""
        needed = set(ancestors([self.outputs[k] for k in outputs], blockers=self.inputs))
        return [str(var.name) for var in self.inputs if var in needed]

    def templates(self, shapes: list[tuple[int, ...]]) -> xr.Dataset:
        """Zeros for each output, with the dimensions and the labels that PyMC would give it."""
        zeros = {
            var.name: np.zeros((1, 1, *shape))
            for var, shape in zip(self.outputs, shapes, strict=True)
        }
        new = pm.predictions_to_inference_data(zeros, model=self.model)
        dataset = open_container(new).groups["predictions"].isel(chain=0, draw=0, drop=True)
        return dataset.drop_attrs()

    def require_groups(self) -> None:
        """Refuse to extend what has no groups, before any work is done."""
        if self._container.is_bare:
            raise TypeError(
                f"A {type(self.data).__name__} has no groups to extend. Leave out "
                "extend_inferencedata, or pass the whole InferenceData or DataTree."
            )

    def as_arrays(self, results: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The (draws, ...) values of each output by name, with an axis for each sample dim."""
        return {
            var.name: values.reshape(*self.draws.shape, *values.shape[1:])
            for var, values in zip(self.outputs, results, strict=True)
        }

    def as_groups(
        self,
        results: list[np.ndarray],
        predictions: bool,
        extend: bool,
        idata_kwargs: dict[str, Any],
    ) -> Any:
        """PyMC's groups for the (draws, ...) values of each output."""
        arrays, dims, data = self.as_arrays(results), self.draws.dims, self.data
        coords = {dim: self.draws.dataset[dim] for dim in dims}
        options = {"model": self.model, "sample_dims": list(dims)} | idata_kwargs
        options["coords"] = coords | (idata_kwargs.get("coords") or {})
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


def compile_options(backend: str | None, compile_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """The options for PyMC's compiler, with any ``backend`` as their mode."""
    if hasattr(pm.pytensorf, "resolve_backend_compile_kwargs"):
        return dict(pm.pytensorf.resolve_backend_compile_kwargs(backend, compile_kwargs))
    options = dict(compile_kwargs or {})
    if backend is None:
        return options
    # PyMC 5 has no such keyword, so the backend is passed as PyTensor's mode of that name.
    if "mode" in options:
        raise ValueError("backend= sets the mode of compile_kwargs. Pass only one of the two.")
    return options | {"mode": get_mode("FAST_RUN" if backend == "c" else backend.upper())}
