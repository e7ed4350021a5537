"""A model's unconstrained draws, and the gradient of its log posterior at each."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pytensor.gradient import NullTypeGradError

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.inputs.alignment import align_slices
from mcmc_psp.adapters.inputs.correction_data import PLACEHOLDER, LabelledCorrectionData
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.reading import from_rows, inner_dims
from mcmc_psp.adapters.pymc.density import (
    Density,
    density_of,
    is_continuous,
    observed_variables,
    posterior_terms,
)
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.matching import lags_behind, matching_sign
from mcmc_psp.adapters.pymc.model import (
    find_model,
    has_stored_density,
    in_model_order,
    read_variable,
    require_overlap,
)
from mcmc_psp.adapters.pymc.stored_density import (
    BAMBI_MISMATCH,
    is_from_bambi,
    is_from_nuts_alone,
    stored_log_density,
)
from mcmc_psp.correction.stein.identity import MIN_DRAWS
from mcmc_psp.correction.stein.jumps import Evaluation, has_jumps
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients

_IMPOSSIBLE = (
    "The model gives some of these draws a density of 0. The likely cause is another model, or a "
    "constraint that was added after sampling"
)
_OTHER_DENSITY = (
    "The model's log density is not the one that the sampler stored with these draws. The likely "
    "cause is another model, other data, or draws that were changed after sampling"
)
_JUMP = (
    "The model's density has a wall or a jump near the draws, which would bias the correction. The "
    "likely cause is a switch or a rounding of a parameter, a bound without a transform, or an "
    "angle that wraps round"
)


class NoGradientsError(Exception):
    """The model cannot give the gradients of these draws. Thinning can go on without them."""


class NotDifferentiableError(NoGradientsError):
    """The model has no gradient at all, as with a black-box operation."""


def model_gradients(model: Any, source: Draws, advance: Advance) -> Gradients:
    """The continuous variables on the scale that PyMC samples them on; discrete ones are fixed."""
    model = find_model(model)
    dataset, layout, statistics = source.numbers, source.layout, source.sample_stats
    require_overlap(model, dataset)
    # A free variable without draws was added after sampling, and is no part of the posterior.
    sampled = [var for var in model.free_RVs if var.name in dataset.data_vars]
    require_room_for_gradients(
        layout.count, sum(dataset[v.name].size for v in sampled) // layout.count
    )
    try:
        if is_from_bambi(dataset) and not has_stored_density(model, dataset, statistics):
            raise NoGradientsError(BAMBI_MISMATCH)
        _check_terms(model, sampled, source.container.groups.get("constant_data", xr.Dataset()))
        if not any(map(is_continuous, sampled)):
            raise NotDifferentiableError
        draws = [read_variable(model, var, dataset, layout) for var in sampled]
        density = density_of(model, sampled)
        # The stored density also covers any variable that the trace left out, and lags behind
        # the step of a discrete one.
        comparable = len(density.continuous) == len(model.free_RVs)
        stored = None
        if comparable and is_from_nuts_alone(dataset, statistics):
            stored = stored_log_density(statistics, layout)
        with np.errstate(all="ignore"):
            return _checked_gradients(density, sampled, draws, stored, advance)
    except (NullTypeGradError, NotImplementedError) as error:
        raise NotDifferentiableError from error
    except (ValueError, IndexError, AssertionError) as error:
        raise NoGradientsError(
            f"The log posterior of {listing(repr(var.name) for var in sampled)} could not be "
            f"computed for these draws ({_first_line(error)}). The likely cause is another model, "
            "or other data after pm.set_data"
        ) from error


def by_slice(model: Any, source: Draws, gradients: Gradients) -> LabelledCorrectionData:
    """The model's gradients, so that each slice has its own parameters and those that all share.

    Stein's identity holds for any subset of the parameters, so no grouping can make it wrong.
    """
    model, dataset, owners = find_model(model), source.numbers, np.array(gradients.names)
    variables: dict[str, list[xr.Variable]] = {"points": [], "values": []}
    names: list[str] = []
    for name in map(str, dict.fromkeys(gradients.names)):
        array = in_model_order(model, dataset[name], source.layout)
        for field, matrix in ("points", gradients.points), ("values", gradients.values):
            variables[field].append(_along_slices(matrix[:, owners == name], array, source))
        sizes = variables["points"][-1].sizes
        names += [name] * math.prod(
            sizes[d] for d in sizes if d not in (*source.layout.dims, *source.by)
        )
    if gradients.discrete is not None:
        discrete = [var.name for var in model.free_RVs if not is_continuous(var)]
        variables["discrete"] = [dataset.variables[name] for name in discrete if name in dataset]
    template = Gradients(PLACEHOLDER, PLACEHOLDER, names, known_fault=gradients.known_fault)
    return LabelledCorrectionData(template, variables)


def _along_slices(columns: Floats, array: xr.DataArray, source: Draws) -> xr.Variable:
    """One variable's unconstrained columns, with its dimensions up to the last that is sliced.

    A transform may shorten the last axes, as that of a simplex does. If it shortens a sliced one,
    no column belongs to one slice, and all slices share them all.
    """
    inner = inner_dims(array.variable, source.layout.dims)
    dims = inner[: max((k + 1 for k, dim in enumerate(inner) if dim in source.by), default=0)]
    if columns.shape[1] % math.prod(array.sizes[dim] for dim in dims):
        dims = ()
    rows = columns.reshape(len(columns), *(array.sizes[dim] for dim in dims), -1)
    variable = from_rows(rows, source.layout, (*dims, f"__{array.name}_column__"))
    labelled = xr.DataArray(
        variable, {dim: array[dim].variable for dim in dims if dim in array.indexes}
    )
    return align_slices(labelled, source.dataset.drop_dims(source.layout.dims), "model").variable


def _check_terms(model: Any, sampled: list[Any], constant: xr.Dataset) -> None:
    observed = [model.rvs_to_values[var] for var in observed_variables(model)]
    used = set(ancestors([*posterior_terms(model, sampled), *observed]))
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


def _checked_gradients(
    density: Density,
    sampled: list[Any],
    draws: list[np.ndarray],
    stored: np.ndarray | None,
    advance: Advance,
) -> Gradients:
    """The gradients, with any fault that the log density reveals."""
    real = [draws[k].reshape(len(draws[k]), -1) for k in density.continuous]
    rows = np.flatnonzero(~np.all([np.isnan(array).all(axis=1) for array in real], axis=0))
    gradients, log_densities = _evaluate(density, sampled, draws, rows, advance)

    def beside_draw(position: int, offset: Floats) -> Evaluation | None:
        return density.moved(_values(density, draws, rows[position]), offset)

    if not np.isfinite(log_densities).all():
        return replace(gradients, known_fault=_IMPOSSIBLE)
    if stored is not None:
        comparison = stored[rows], density.of_draws, [array[rows] for array in draws]
        if not matching_sign(*comparison, log_densities) and not lags_behind(*comparison):
            return replace(gradients, known_fault=_OTHER_DENSITY)
    # A shorter chain is refused in any case.
    long_enough = len(rows) >= MIN_DRAWS
    if long_enough and has_jumps(beside_draw, gradients.points[rows], costly=density.costly):
        return replace(gradients, known_fault=_JUMP)
    return gradients


def _evaluate(
    density: Density, sampled: list[Any], draws: list[np.ndarray], rows: Integers, advance: Advance
) -> tuple[Gradients, Floats]:
    """The gradients, which are NaN outside ``rows``; and the log density of each of ``rows``."""
    count, first = len(draws[0]), _values(density, draws, rows[0])
    owners = [sampled[k].name for k in density.continuous for _ in range(first[k].size)]
    points, slopes = np.full((2, count, len(owners)), np.nan)
    log_densities = np.full(count, np.nan)
    for row in rows:
        values = _values(density, draws, row)
        points[row] = density.point(values)
        log_densities[row], slopes[row], _ = density(values)
        advance(1 / len(rows))
    discrete = [array.reshape(count, -1) for array in draws if array.dtype.kind != "f"]
    gradients = Gradients(points, slopes, owners, np.hstack(discrete) if discrete else None)
    return gradients, log_densities[rows]


def _values(density: Density, draws: list[np.ndarray], row: int) -> list[np.ndarray]:
    return list(density.unconstrain(*(array[row, ...] for array in draws)))


def _first_line(error: Exception) -> str:
    return str(error).split("\n")[0].split(". ")[0] or type(error).__name__
