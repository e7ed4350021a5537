"""A model's unconstrained draws, and the gradient of its log posterior at each."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.model import find_model, read_variable, require_overlap
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients

# For each model: the terms of its posterior, and the function that was compiled for them.
_compiled: WeakKeyDictionary[Any, tuple[list[Any], Any]] = WeakKeyDictionary()


class NoGradientsError(Exception):
    """The model cannot give the gradients of these draws. Thinning can go on without them."""


def model_gradients(
    model: Any, dataset: xr.Dataset, layout: Layout, constant_data: xr.Dataset, advance: Advance
) -> Gradients:
    """The continuous variables on the scale that PyMC samples them on; discrete ones are fixed."""
    model = find_model(model)
    require_overlap(model, dataset)
    # A free variable without draws was added after sampling, and is no part of the posterior.
    sampled = [var for var in model.free_RVs if var.name in dataset.data_vars]
    terms = [*sampled, *model.observed_RVs, *model.potentials]
    _check_terms(model, terms, sampled, constant_data)
    continuous = [var for var in sampled if var.dtype.startswith("float")]
    if not continuous:
        raise NoGradientsError("The model has no continuous variable, and so no gradient")
    require_room_for_gradients(
        layout.count, sum(dataset[v.name].size for v in sampled) // layout.count
    )
    try:
        draws = [read_variable(model, var, dataset, layout) for var in sampled]
        function = _function(model, terms, sampled, continuous)
        return _evaluate(function, draws, [var.name for var in continuous], advance)
    except (NullTypeGradError, NotImplementedError) as error:
        raise NoGradientsError(f"The model has no gradient ({_first_line(error)})") from error
    except (ValueError, IndexError, AssertionError) as error:
        raise NoGradientsError(
            f"The log posterior of {listing(repr(var.name) for var in sampled)} could not be "
            f"computed for these draws ({_first_line(error)}). The likely cause is another model, "
            "or other data after pm.set_data"
        ) from error


def _check_terms(model: Any, terms: list[Any], sampled: list[Any], constant: xr.Dataset) -> None:
    observed = [model.rvs_to_values[var] for var in model.observed_RVs]
    used = set(ancestors([*terms, *observed]))
    if missing := [var.name for var in model.free_RVs if var in used and var not in sampled]:
        raise NoGradientsError(
            f"The model's posterior depends on {listing(map(repr, missing))}, which has no "
            "draws. The likely cause is another model, or a trace that kept only some variables"
        )
    for var in model.data_vars:
        if var in used and var.name in constant and hasattr(var, "get_value"):
            then, now = np.atleast_1d(constant[var.name].values, var.get_value(borrow=True))
            if then.shape != now.shape or not np.allclose(then, now, 1e-6, 0, equal_nan=True):
                raise NoGradientsError(
                    f"The model's data {var.name!r} are not those that were sampled. Thin before "
                    "pm.set_data, or set them back"
                )


def _function(model: Any, terms: list[Any], sampled: list[Any], continuous: list[Any]) -> Any:
    """From one draw of ``sampled`` to each continuous variable unconstrained, then its gradient."""
    key = [*terms, *(model.rvs_to_transforms[var] for var in sampled)]
    if (known := _compiled.get(model)) is not None and list(map(id, known[0])) == list(
        map(id, key)
    ):
        return known[1]
    stored = {var: var.type(var.name) for var in sampled}
    unconstrained = {}
    for var in sampled:
        value, transform = model.rvs_to_values[var], model.rvs_to_transforms[var]
        # A bound may depend on other variables, which the transform finds among the inputs.
        forward = var if transform is None else transform.forward(var, *var.owner.inputs)
        unconstrained[value] = value.type.filter_variable(clone_replace(forward, stored))
    values = [model.rvs_to_values[var] for var in continuous]
    log_density = rewrite_pregrad(model.logp(vars=terms, jacobian=True))
    gradients: Any = pt.grad(log_density, values, disconnected_inputs="ignore")
    outputs = clone_replace(
        [pt.concatenate([v.ravel() for v in part]) for part in (values, gradients)], unconstrained
    )
    sizes = pt.stack([unconstrained[value].size for value in values])
    function = compile_function(list(stored.values()), [*outputs, sizes], on_unused_input="ignore")
    _compiled[model] = key, function
    return function


def _evaluate(
    function: Any, draws: list[np.ndarray], names: list[Hashable], advance: Advance
) -> Gradients:
    count = len(draws[0])
    real = [array.reshape(count, -1) for array in draws if array.dtype.kind == "f"]
    rows = np.flatnonzero(~np.all([np.isnan(array).all(axis=1) for array in real], axis=0))
    with np.errstate(all="ignore"):
        sizes = function(*(array[rows[0], ...] for array in draws))[2].tolist()
        found: Floats = np.full((2, count, sum(sizes)), np.nan)
        for row in rows:
            found[0, row], found[1, row], _ = function(*(array[row, ...] for array in draws))
            advance(1 / len(rows))
    owners = [name for name, size in zip(names, sizes, strict=True) for _ in range(size)]
    return Gradients(found[0], found[1], owners)


def _first_line(error: Exception) -> str:
    return str(error).split("\n")[0].split(". ")[0] or type(error).__name__
