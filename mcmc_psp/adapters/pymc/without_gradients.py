"""The log densities of a model's draws, found without running the user's simulator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_function
from pytensor.graph.replace import clone_replace

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.log_density import GivenDensity
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.pymc.density import (
    observed_variables,
    plain_log_density,
    unconstraining_graph,
)
from mcmc_psp.adapters.pymc.graph import nodes_between
from mcmc_psp.adapters.pymc.model import find_model, read_variable, require_overlap
from mcmc_psp.adapters.pymc.operations import is_black_box
from mcmc_psp.adapters.pymc.stored_density import (
    BAMBI_MISMATCH,
    density_from_acceptance,
    has_one_step,
    is_from_bambi,
    stored_log_density,
)
from mcmc_psp.correction.density.densities import Densities, UnusableDensityError

_MISSING = (
    "The model has no gradient, and its log density could only be had by running its simulator for "
    "every draw. To have it without, store the simulator's result in a pm.Deterministic, or sample "
    "with pm.DEMetropolisZ and pass every draw, not a stride; or pass values of your own as "
    "log_density="
)


def model_densities(
    model: Any, source: Draws, given: GivenDensity | None, advance: Advance
) -> Densities:
    """The free variables and their log density. Raises `UnusableDensityError` if there is none.

    The user's own values are the density of the variables as they are stored. All others are on the
    scale that PyMC samples on, so the draws are taken to that scale.
    """
    model, dataset, layout = find_model(model), source.numbers, source.layout
    require_overlap(model, dataset)
    sampled = [var for var in model.free_RVs if var.name in dataset.data_vars]
    draws = [read_variable(model, var, dataset, layout) for var in sampled]
    chain = layout.chain_of(np.arange(layout.count))
    values = np.empty(0) if given is None else read_all(given.variable, layout).astype(float)
    if given is not None and not given.unconstrained:
        points, names = _side_by_side(sampled, draws)
        # A simplex has a column too many, which is found as a derived one.
        return Densities(points, values, names, chain, np.ones(len(names), bool))
    if is_from_bambi(dataset):
        raise UnusableDensityError(BAMBI_MISMATCH)

    inputs, outputs = unconstraining_graph(model, sampled)
    if _calls_black_box(outputs):
        raise UnusableDensityError(_MISSING)
    function = compile_function(inputs, outputs, on_unused_input="ignore")
    unconstrained = _for_each_draw(function, draws, portion(advance, 0.5))
    points, names = _side_by_side(sampled, unconstrained)
    statistics = source.sample_stats
    if given is not None and (has_one_step(statistics) or not statistics):
        return Densities(points, values, names, chain)

    # What the sampler stored is the density that it sampled, whatever the model has become since.
    if has_one_step(statistics) and (stored := stored_log_density(statistics, layout)) is not None:
        return Densities(points, stored.astype(float), names, chain)
    if (summed := density_from_acceptance(statistics, layout, points)) is not None:
        return Densities(points, summed, names, chain, constant_per_chain=True)
    computed = _computed(model, source, unconstrained, portion(advance, 0.5))
    return Densities(points, computed, names, chain)


def _computed(
    model: Any, source: Draws, unconstrained: list[np.ndarray], advance: Advance
) -> Floats:
    """The model's log density, with what is stored in place of what would run the simulator."""
    dataset, layout = source.numbers, source.layout
    if missing := [var.name for var in model.free_RVs if var.name not in dataset.data_vars]:
        raise UnusableDensityError(
            f"The model's posterior depends on {listing(map(repr, missing))}, which has no draws. "
            "The likely cause is another model, or a trace that kept only some variables"
        )
    simulated = [
        var
        for var in model.deterministics
        if var.name in dataset.data_vars and _calls_black_box([var], model.basic_RVs)
    ]
    results = [read_variable(model, var, dataset, layout) for var in simulated]
    names = [var.name for var in model.free_RVs]
    if simulated:
        held = {
            var.name: pytensor.shared(array[0, ...], shape=var.type.shape)
            for var, array in zip(simulated, results, strict=True)
        }
        model = pm.do(_ready_for_do(model), held)
    sampled = [model[name] for name in names]
    likelihood = _stored_likelihood(model, source)
    terms = [
        *sampled,
        *model.potentials,
        *(observed_variables(model) if likelihood is None else ()),
    ]
    inputs, log_density = plain_log_density(model, sampled, terms)
    if _calls_black_box([log_density]):
        raise UnusableDensityError(_MISSING)
    stand_ins = {model[var.name]: model[var.name].type() for var in simulated}
    outputs = [pt.as_tensor(clone_replace(log_density, stand_ins))]
    function = compile_function([*inputs, *stand_ins.values()], outputs, on_unused_input="ignore")
    (values,) = _for_each_draw(function, [*unconstrained, *results], advance)
    return values if likelihood is None else values + likelihood


def _ready_for_do(model: Any) -> Any:
    """A shallow copy without the two things that ``pm.do`` refuses.

    Those are starting values, and a Deterministic that is also a Potential.
    """
    plain = object.__new__(type(model))
    vars(plain).update(vars(model))
    plain.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    plain.potentials = [
        term.copy(name=free_name(term.name, model.named_vars)) for term in model.potentials
    ]
    return plain


def _stored_likelihood(model: Any, source: Draws) -> Floats | None:
    """The sum of the group ``log_likelihood``, if it has all the data at these draws."""
    group, layout = source.container.groups.get("log_likelihood", xr.Dataset()), source.layout
    names = [var.name for var in observed_variables(model)]
    if not names or not set(names) <= set(group.data_vars):
        return None
    own = layout_like(group, layout, "log_likelihood")
    if own is None or not own.matches(layout):
        return None
    return np.asarray(
        sum(read_all(group.variables[name], own).reshape(layout.count, -1).sum(1) for name in names)
    )


def _calls_black_box(outputs: list[Any], known: list[Any] | None = None) -> bool:
    return any(map(is_black_box, nodes_between(known or [], outputs)))


def _for_each_draw(
    function: Callable[..., Any], draws: list[np.ndarray], advance: Advance
) -> list[np.ndarray]:
    """The function's results as (draws, ...). A repeated draw is not computed again."""
    count = len(draws[0])
    moved = np.zeros(count, bool)
    moved[0] = True
    for array in draws:
        moved[1:] |= (array[1:] != array[:-1]).reshape(count - 1, -1).any(axis=1)
    results, rows = [], np.flatnonzero(moved)
    try:
        with np.errstate(all="ignore"):
            for row in rows:
                results.append(
                    [np.array(value) for value in function(*(array[row, ...] for array in draws))]
                )
                advance(1 / len(rows))
    except (ValueError, IndexError, AssertionError) as error:
        cause = str(error).split("\n")[0]
        raise UnusableDensityError(
            f"The log posterior could not be computed for these draws ({cause}). The "
            "likely cause is another model, or other data after pm.set_data"
        ) from error
    return [np.array(values)[np.cumsum(moved) - 1] for values in zip(*results, strict=True)]


def _side_by_side(sampled: list[Any], draws: list[np.ndarray]) -> tuple[Floats, list[str]]:
    """The draws as a matrix, and each column's variable."""
    parts = [array.reshape(len(array), -1).astype(float) for array in draws]
    names = [var.name for var, part in zip(sampled, parts, strict=True) for _ in part.T]
    return np.hstack(parts), names
