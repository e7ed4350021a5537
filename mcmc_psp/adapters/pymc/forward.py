"""What a posterior prediction reads from the draws and what it returns, by PyMC's own rules.

PyMC calls a variable *volatile* if its stored draws no longer hold, because something that it
depends on has changed or is drawn anew. PyMC 5 draws such a variable again. PyMC 6 keeps the stored
draws of every random variable, and computes only volatile deterministics again.
"""

from __future__ import annotations

import inspect
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.tensor.random.type import RandomType

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import describe_group, open_container, record_coords
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.adapters.inputs.stored_record import stored_settings, stored_slices
from mcmc_psp.adapters.pymc.graph import ancestors, nodes_between
from mcmc_psp.adapters.pymc.model import find_model, read_variable, require_overlap

_KEEPS_STORED_DRAWS = "freeze_vars" in inspect.signature(pm.sample_posterior_predictive).parameters


class Prediction:
    """The variables to predict (``outputs``), and the stored ones that they need (``inputs``)."""

    def __init__(self, data: Any, model: Any, var_names: str | Sequence[str] | None) -> None:
        self.model, self._data = find_model(model), data
        self._container = container = open_container(data)
        if container.table is not None:
            raise TypeError("A table does not hold a model's arrays. Pass a Dataset or an idata.")
        main = container.resolve("posterior")
        self._draws = container.groups[main].drop_vars(
            record_coords(container.groups[main]).values()
        )
        layout = find_layout(self._draws, None, describe_group(main), "Name them chain and draw.")
        # Without `order`, stacked draws are read and returned in the order that they came in.
        self._layout = replace(layout, order=None)
        self.count = self._layout.count
        require_overlap(self.model, self._draws)
        if self.model.potentials:
            warn(
                InputWarning,
                "The model's Potentials are ignored in prediction, as in PyMC, which can bias it.",
            )

        self.outputs = self._find_outputs(var_names)
        traced = (*self.model.free_RVs, *self.model.deterministics)
        stored = {var for var in traced if var.name in self._draws.data_vars}
        usable = stored - self._volatile(stored)
        needed = list(ancestors(self.outputs, blockers=usable))
        self.inputs = [var for var in needed if var in usable]
        drawn = [var for var in self.model.basic_RVs if var in needed and var not in usable]
        self._require_joint([var for var in drawn if var not in self.outputs])
        logging.getLogger("pymc").info("Sampling: %s", sorted(drawn, key=str))

    def read(self, var: Any) -> np.ndarray:
        """The stored draws of one of the inputs."""
        return read_variable(self.model, var, self._draws, self._layout)

    def _find_outputs(self, var_names: str | Sequence[str] | None) -> list[Any]:
        model = self.model
        if var_names is not None:
            names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
            if unknown := [name for name in names if name not in model]:
                raise ValueError(
                    f"var_names has {listing(map(repr, unknown))}, which the model lacks. Choose "
                    f"from: {listing(model.named_vars, most=20)}."
                )
            return [model[name] for name in names]
        was_observed = self._container.groups.get("observed_data", ())
        observed = [*model.observed_RVs, *(model[name] for name in was_observed if name in model)]
        derived = [
            var
            for var in model.deterministics
            if not set(observed).isdisjoint(ancestors([var], blockers=model.basic_RVs))
        ]
        return list(dict.fromkeys([*observed, *derived]))

    def _volatile(self, stored: set[Any]) -> set[Any]:
        random = set(self.model.basic_RVs)
        volatile = set() if _KEEPS_STORED_DRAWS else set(self.outputs)
        volatile |= {var for var in ancestors(self.outputs) if self._has_changed(var)}
        outdated = []
        for node in nodes_between([], self.outputs):
            inherits = not volatile.isdisjoint(node.inputs)
            for var in node.outputs:
                if _KEEPS_STORED_DRAWS and var in random and var in stored:
                    if inherits:
                        outdated.append(var.name)
                elif inherits or (var in random and var not in stored):
                    volatile.add(var)
        if outdated and "constant_data" in self._container.groups:
            warn(
                InputWarning,
                f"The stored draws of {listing(map(repr, outdated))} were used, as in PyMC, though "
                "they depend on something that has changed. To draw them anew, drop them from the "
                "posterior.",
            )
        return volatile

    def _has_changed(self, var: Any) -> bool:
        """Whether this is data, or a dimension's length, that may differ from what was sampled."""
        if not isinstance(var, SharedVariable) or isinstance(var.type, RandomType):
            return False
        constant = self._container.groups.get("constant_data", xr.Dataset())
        if var.name in constant.data_vars:
            then, now = constant[var.name].values, var.get_value(borrow=True)
            return not np.array_equal(np.atleast_1d(then), np.atleast_1d(now), equal_nan=True)
        for dim, length in self.model.dim_lengths.items():
            known = self._draws.coords.get(dim, constant.coords.get(dim))
            if length is var and known is not None:
                if (labels := self.model.coords.get(dim)) is None:
                    return bool(known.size != var.get_value())
                return set(labels) != set(np.ravel(known)) and not np.array_equal(labels, known)
        return True

    def _require_joint(self, drawn_anew: list[Any]) -> None:
        settings = stored_settings(self._container)
        if stored_slices(self._container) or not settings.get("joint", 1):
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

    def package(self, results: list[np.ndarray], predictions: bool, extend: bool) -> Any:
        """PyMC's groups for the (draws, ...) values of each output."""
        layout, data = self._layout, self._data
        arrays = {
            var.name: values.reshape(*layout.shape, *values.shape[1:])
            for var, values in zip(self.outputs, results, strict=True)
        }
        coords = {dim: self._draws[dim] for dim in layout.dims}
        options = {"model": self.model, "coords": coords, "sample_dims": list(layout.dims)}
        if extend and self._container.is_bare:
            raise TypeError(
                f"A {type(data).__name__} has no groups to extend. Leave out extend_inferencedata, "
                "or pass the whole InferenceData or DataTree."
            )
        if not arrays:
            raise ValueError("There is nothing to predict. Name variables in var_names.")
        if predictions:
            new = pm.predictions_to_inference_data(arrays, **options)
        else:
            new = pm.to_inference_data(posterior_predictive=arrays, **options)
        main = "predictions" if predictions else "posterior_predictive"
        if len(layout.dims) == 1:  # PyMC 5 turns the index of stacked draws into plain tuples.
            labels = self._draws[layout.dims[0]].coords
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
