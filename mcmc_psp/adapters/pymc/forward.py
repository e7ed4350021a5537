"""What a posterior prediction reads from the draws, and the groups that it returns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import open_container
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.pymc.decisions import Names, ask_pymc
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.model import find_model, require_overlap, require_own_draws
from mcmc_psp.adapters.pymc.predictive_draws import PredictiveDraws


class Prediction:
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
