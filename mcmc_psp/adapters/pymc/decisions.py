"""Asking PyMC what a prediction returns, and which stored draws it reuses.

The rules differ between PyMC's versions, and no function of PyMC's reports them. So its own
``sample_posterior_predictive`` is run on a stand-in for one draw, with a compiler that notes what
it is asked to compile and computes nothing. None of the model's operations is called.
"""

from __future__ import annotations

import inspect
import uuid
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import Groups

Names = str | Sequence[str] | None


class Decisions(NamedTuple):
    """The names of the variables that are returned, and of those that are read from the draws."""

    returned: list[str]
    reused: set[str]


def ask_pymc(model: Any, draws: xr.Dataset, groups: Groups, choices: dict[str, Names]) -> Decisions:
    """What PyMC would do, given the other ``groups`` of the draws' container.

    ``choices`` has ``var_names``, ``sample_vars`` and ``freeze_vars``.
    """
    options: dict[str, Any] = {
        option: _check_names(model, option, names)
        for option, names in choices.items()
        if names is not None
    }
    recorder = _Recorder()
    mode = Mode("py", RewriteDatabaseQuery(include=[])).register((recorder, -1))
    observed_count = len(model.observed_RVs)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            returned = pm.sample_posterior_predictive(
                _stand_in(model, draws, groups),
                model,
                progressbar=False,
                return_inferencedata=False,
                compile_kwargs={"mode": mode},
                **options,
            )
    finally:
        del model.observed_RVs[observed_count:]  # PyMC 5 adds to this list.
    for warning in caught:
        _pass_on(warning)
    copied = {name for name in returned if name not in recorder.computed}
    if not copied <= set(draws.data_vars):
        raise RuntimeError(
            f"PyMC {pm.__version__} did not show which stored draws it would reuse. Use "
            "pm.sample_posterior_predictive, and please report this."
        )
    return Decisions(list(returned), recorder.inputs | copied)


def _check_names(model: Any, option: str, given: str | Sequence[str]) -> list[str]:
    if option not in inspect.signature(pm.sample_posterior_predictive).parameters:
        raise TypeError(
            f"{option} needs PyMC 6, and this is PyMC {pm.__version__}. Upgrade it, or leave "
            f"{option} out: this version draws anew all that is named in var_names."
        )
    is_one = isinstance(given, str | Variable)
    names: list[Any] = [given] if is_one else list(dict.fromkeys(given))
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} takes names, and not variables. Pass 'y' or y.name for y.")
    if unknown := [name for name in names if name not in model]:
        raise ValueError(
            f"{option} has {listing(map(repr, unknown))}, which the model lacks. Choose from: "
            f"{listing(model.named_vars, most=20)}."
        )
    return names


def _stand_in(model: Any, draws: xr.Dataset, groups: Groups) -> Any:
    """One draw of zeros with the same names and labels, in the container that PyMC expects."""
    labels = {}
    for dim, index in draws.indexes.items():
        if dim in model.coords and dim not in ("chain", "draw"):
            labels[dim] = _in_the_models_order(index, model.coords[dim])
    zeros = {str(name): _zeros(model, str(name)) for name in draws.data_vars}
    parts = {"posterior": xr.Dataset(zeros, labels)}
    for name in "constant_data", "observed_data":
        if name in groups:
            parts[name] = groups[name].compute()
    if pm.__version__.startswith("5."):
        import arviz as az  # It is slow to import, and PyMC 6 does without it.

        return az.InferenceData(**parts)
    return xr.DataTree.from_dict(parts)


def _zeros(model: Any, name: str) -> xr.Variable:
    """One draw that has the type of the model's variable, if it has one of this name."""
    if name not in model.named_vars:
        return xr.Variable(("chain", "draw"), np.zeros((1, 1)))
    shape = [1 if size is None else size for size in model[name].type.shape]
    dims = [f"{name} axis {k}" for k in range(len(shape))]
    return xr.Variable(("chain", "draw", *dims), np.zeros((1, 1, *shape), model[name].dtype))


def _in_the_models_order(index: Any, labels: Sequence[Any] | None) -> np.ndarray:
    """The draws are read by label, so the same labels in another order are no change."""
    if labels is not None and index.is_unique and len(labels) == len(index):
        order = index.get_indexer(list(labels))
        if (order >= 0).all():
            index = index[order]
    return np.asarray(index)


def _pass_on(warning: warnings.WarningMessage) -> None:
    if warning.category.__name__ == "ImplicitFreezeWarning":
        warn(
            InputWarning,
            "Some stored draws were used, as in PyMC, though they depend on something that has "
            f"changed or is drawn anew. {warning.message}",
        )
    elif "Potentials" in str(warning.message):
        warn(
            InputWarning,
            "The model's Potentials are ignored in prediction, as in PyMC, which can bias it.",
        )
    else:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


class _Recorder(GraphRewriter):
    """Notes the names of a function's inputs and outputs, and then makes it compute nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.inputs: set[str] = set()
        self.computed: set[str] = set()
        # A model may cache its functions by their options, and would then not call a like recorder.
        self.serial = uuid.uuid4().hex

    def apply(self, fgraph: Any) -> None:
        self.inputs = {var.name for var in fgraph.inputs if not isinstance(var, SharedVariable)}
        updated = fgraph.update_mapping or {}
        for position, output in enumerate(list(fgraph.outputs)):
            if position in updated:  # A random generator keeps its state.
                replacement = fgraph.inputs[updated[position]]
            else:
                self.computed.add(output.name)
                replacement = pt.constant(0.0)
            client, index = fgraph.get_output_client(position)
            fgraph.change_node_input(client, index, replacement, check=False)
