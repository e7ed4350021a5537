"""The log densities of a model's draws, found without running the user's simulator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_function
from pytensor.graph.replace import clone_replace

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance, portion, silent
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
from mcmc_psp.adapters.pymc.matching import lags_behind, matching_sign, sign_by_shape, spaced_rows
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

    The draws are taken to the scale that PyMC samples on, unless the values are the density of the
    variables as they are stored.
    """
    model, dataset, layout = find_model(model), source.numbers, source.layout
    require_overlap(model, dataset)
    sampled = [var for var in model.free_RVs if var.name in dataset.data_vars]
    draws = [read_variable(model, var, dataset, layout) for var in sampled]
    chain = layout.chain_of(np.arange(layout.count))
    density_on_scale = cache(partial(_ModelDensity, model, source))
    stored = _stored_values(source, given, density_on_scale)
    if stored is not None and not stored.unconstrained:
        points, names = _side_by_side(sampled, draws)
        # A simplex has a column too many, which is found as a derived one.
        return Densities(points, stored.signed(points), names, chain, np.ones(len(names), bool))
    if is_from_bambi(dataset):
        raise UnusableDensityError(BAMBI_MISMATCH)

    unconstrained = _for_each_draw(_unconstrainer(model, sampled), draws, portion(advance, 0.5))
    points, names = _side_by_side(sampled, unconstrained)
    if stored is not None:
        return Densities(points, stored.signed(points), names, chain)
    if (summed := density_from_acceptance(source.sample_stats, layout, points)) is not None:
        return Densities(points, summed, names, chain, constant_per_chain=True)
    density = density_on_scale(jacobian=True)
    return Densities(points, density(density.arrays, portion(advance, 0.5)), names, chain)


class _StoredValues(NamedTuple):
    """A log density for each draw, its scale, and its sign: 1, -1, or 0 if that is not known."""

    values: np.ndarray
    unconstrained: bool
    sign: int

    def signed(self, points: Floats) -> Floats:
        """The values with the sign of a log density of these points."""
        values = self.values.astype(float)
        return (self.sign or sign_by_shape(values, points)) * values


def _stored_values(
    source: Draws, given: GivenDensity | None, density_on_scale: Callable[..., _ModelDensity]
) -> _StoredValues | None:
    """The given values, or else the sampler's; None if they are not the density of these draws."""
    statistics, layout = source.sample_stats, source.layout
    if given is not None:
        values = read_all(given.variable, layout)
    elif (lp := stored_log_density(statistics, layout)) is not None:
        values = lp
    else:
        return None
    is_samplers = given is None or given.unconstrained
    rows = spaced_rows(values)
    # A model that needs its simulator, or that cannot be run on these draws, says nothing of them.
    with suppress(UnusableDensityError, ValueError, RuntimeError):
        for jacobian in is_samplers, not is_samplers:  # The likelier scale comes first.
            density = density_on_scale(jacobian=jacobian)
            if sign := matching_sign(values[rows], density, [a[rows] for a in density.arrays]):
                return _StoredValues(values, jacobian, sign)
            if jacobian and lags_behind(values, density, density.arrays):
                return None
    if not is_samplers:
        return _StoredValues(values, unconstrained=False, sign=1)
    # What one step stored is the density that it sampled, whatever the model has become since.
    return _StoredValues(values, unconstrained=True, sign=0) if has_one_step(statistics) else None


class _ModelDensity:
    """The model's log density, with what is stored in place of what would run the simulator.

    It is a function of ``arrays``, or of some of their rows. They are the draws of the free
    variables, the simulator's stored results, and the stored log likelihood or else zeros.
    """

    def __init__(self, model: Any, source: Draws, *, jacobian: bool) -> None:
        dataset, layout = source.numbers, source.layout
        if missing := [var.name for var in model.free_RVs if var.name not in dataset.data_vars]:
            raise UnusableDensityError(
                f"The model's posterior depends on {listing(map(repr, missing))}, which has no "
                "draws. The likely cause is another model, or a trace that kept only some variables"
            )
        simulated = [
            var
            for var in model.deterministics
            if var.name in dataset.data_vars and _calls_black_box([var], model.basic_RVs)
        ]
        likelihood = _stored_likelihood(model, source)
        self._free = len(model.free_RVs)
        self.arrays = [read_variable(model, v, dataset, layout) for v in model.free_RVs + simulated]
        results = dict(zip(simulated, self.arrays[self._free :], strict=True))
        self.arrays.append(np.zeros(layout.count) if likelihood is None else likelihood)
        self._function = _compile_density(model, results, likelihood is None, jacobian)
        self._unconstrain = _unconstrainer(model, model.free_RVs)

    def __call__(self, arrays: Sequence[np.ndarray], advance: Advance = silent) -> Floats:
        def at_draw(*draw: np.ndarray) -> Any:
            return self._function(*self._unconstrain(*draw[: self._free]), *draw[self._free :])

        *inputs, likelihood = arrays
        return _for_each_draw(at_draw, inputs, advance)[0] + likelihood


def _compile_density(
    model: Any, results: dict[Any, np.ndarray], with_likelihood: bool, jacobian: bool
) -> Callable[..., Any]:
    """A function of the unconstrained values, and then of the deterministics in ``results``."""
    names = [var.name for var in model.free_RVs]
    if results:
        held = {
            var.name: pytensor.shared(array[0, ...], shape=var.type.shape)
            for var, array in results.items()
        }
        model = pm.do(_ready_for_do(model), held)
    sampled = [model[name] for name in names]
    terms = [*sampled, *model.potentials, *(observed_variables(model) if with_likelihood else ())]
    inputs, log_density = plain_log_density(model, sampled, terms, jacobian=jacobian)
    if _calls_black_box([log_density]):
        raise UnusableDensityError(_MISSING)
    stand_ins = {model[var.name]: model[var.name].type() for var in results}
    outputs = [pt.as_tensor(clone_replace(log_density, stand_ins))]
    return compile_function([*inputs, *stand_ins.values()], outputs, on_unused_input="ignore")


def _unconstrainer(model: Any, sampled: list[Any]) -> Callable[..., Any]:
    """The function from a stored draw to its values on the sampler's scale."""
    inputs, outputs = unconstraining_graph(model, sampled)
    if _calls_black_box(outputs):
        raise UnusableDensityError(_MISSING)
    return compile_function(inputs, outputs, on_unused_input="ignore")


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
