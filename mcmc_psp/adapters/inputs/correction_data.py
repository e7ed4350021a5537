"""The user's ``log_density=`` and ``gradients=``, as the arrays that a correction needs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.alignment import (
    align_slices,
    layout_like,
    one_for_each_draw,
    unlabelled_axes,
)
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.containers import BARE, open_container
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.reading import inner_dims, read_all
from mcmc_psp.adapters.names import variable_of
from mcmc_psp.correction.density.densities import Densities
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients

# The names under which samplers store the log posterior.
_LP_NAMES = "lp", "lp__", "logp"  # Those of the samplers that transform their draws.
_USUAL_NAMES = *_LP_NAMES, "log_prob", "lnprob", "log_post", "logpost", "log_posterior"
# These samplers work on an unconstrained scale, and store the density of that.
_TRANSFORMING_LIBRARIES = "pymc", "stan", "pyro", "nutpie", "blackjax"
_HAMILTONIAN_STATISTICS = {"diverging", "divergent__", "tree_depth", "treedepth__", "energy__"}


class GivenDensity(NamedTuple):
    """A log density for each row, and whether it is a sampler's own, of unconstrained draws."""

    values: Floats
    unconstrained: bool


def read_log_density(draws: Draws, given: Any) -> GivenDensity:
    """From values that are laid out like the draws, or the name of a variable."""
    dataset, statistics, layout = draws.numbers, draws.sample_stats, draws.layout

    def read(values: Any) -> Floats:
        variable = one_for_each_draw(values, draws, (), "log_density")
        return read_all(variable, layout).astype(float)

    if callable(given):
        raise TypeError(
            "log_density is a function, and would cost a run for each draw. Pass the values that "
            "the sampler stored, such as emcee's sampler.get_log_prob().T, or their name."
        )
    if isinstance(given, str):
        given = _named_variable(dataset, statistics, given)
    values = read(given)
    if not _transforms_its_draws(dataset, statistics):
        return GivenDensity(values, False)
    stored = [group[name] for group in (statistics, dataset) for name in _LP_NAMES if name in group]
    if not stored:  # The statistics were left behind, so only the name is left to go by.
        return GivenDensity(values, getattr(given, "name", None) in _LP_NAMES)
    own = [read(array) for array in stored if set(array.dims) == set(layout.dims)]
    return GivenDensity(values, any(np.array_equal(values, lp, equal_nan=True) for lp in own))


def _named_variable(dataset: xr.Dataset, statistics: xr.Dataset, name: str) -> xr.DataArray:
    for group in dataset, statistics:
        if name in group.variables:
            return group[name]
    raise ValueError(
        f"{option('log_density', name)} names no variable. Choose from: "
        f"{listing([*statistics, *dataset], most=20)}."
    )


def _transforms_its_draws(dataset: xr.Dataset, statistics: xr.Dataset) -> bool:
    names = {*dataset.data_vars, *statistics.data_vars}
    library = str(dataset.attrs.get("inference_library", "")).lower()
    return (
        "lp__" in names
        or not names.isdisjoint(_HAMILTONIAN_STATISTICS)
        or any(part in library for part in _TRANSFORMING_LIBRARIES)
    )


def given_densities(draws: Draws, values: Floats) -> Densities:
    """All the variables that the density may depend on, with those that were asked for marked."""
    dataset, layout, selected = draws.numbers, draws.layout, draws.names
    statistics = draws.container.statistics
    names = [
        name
        for name in numeric_names(dataset, layout)
        if name in selected or name not in statistics
    ]
    columns = Columns.of(dataset, names, layout.dims)
    require_memory(
        24 * layout.count * columns.width,
        f"Correcting {layout.count:,} draws of {columns.width:,} columns by their log densities",
        "Thin the parameters alone, and take the rest with thin_like.",
    )
    points = columns.join([read_all(dataset.variables[name], layout) for name in names])
    named = np.repeat(
        [name in selected for name in names], [part.width for part in columns.variables]
    )
    chain = layout.chain_of(np.arange(layout.count))
    return Densities(points.astype(float), values, columns.labels(dataset), chain, named)


def suggested_option(draws: Draws) -> str | None:
    """The option that would correct these draws by what their sampler stored, if there is one."""
    dataset, statistics = draws.dataset, draws.sample_stats
    names = [name for name in _USUAL_NAMES if name in statistics or name in dataset]
    if not _transforms_its_draws(dataset, statistics):
        return option("log_density", names[0]) if names else None
    from_pymc = dataset.attrs.get("inference_library") == "pymc"
    return "model=" if from_pymc and (names or "accept" in statistics) else None


def given_gradients(draws: Draws, given: Any) -> Gradients:
    """The draws and the user's gradients, row for row."""
    dataset, layout, statistics = draws.numbers, draws.layout, draws.container.statistics
    numeric = [name for name in numeric_names(dataset, layout) if name not in statistics]
    if isinstance(given, list) or hasattr(given, "__dlpack__"):
        arrays = _from_array(np.asarray(given), draws, numeric)
    else:
        arrays = _from_labelled(given, draws, numeric)
    if discrete := [name for name in arrays if dataset.variables[name].dtype.kind != "f"]:
        raise ValueError(
            f"{listing(map(repr, discrete))} is not real-valued, and so has no gradient. Pass "
            "gradients= for the continuous variables only, by name."
        )
    columns = Columns.of(dataset, arrays, layout.dims)
    require_room_for_gradients(layout.count, columns.width)
    points = columns.join([read_all(dataset.variables[name], layout) for name in arrays])
    names = [variable_of(part.name) for part in columns.variables for _ in range(part.width)]
    return Gradients(points.astype(float), columns.join([*arrays.values()]).astype(float), names)


def _from_array(
    array: np.ndarray, draws: Draws, names: list[Hashable]
) -> dict[Hashable, np.ndarray]:
    """Shaped like the only variable, or with a last axis over all the variables' elements."""
    dataset, layout, axes = draws.numbers, draws.layout, unlabelled_axes(draws)
    if len(names) == 1 and array.shape == (only := dataset.variables[names[0]]).shape:
        return {names[0]: read_all(xr.Variable(only.dims, array), layout)}
    columns = Columns.of(dataset, names, layout.dims)
    shapes = (*(dataset.sizes[dim] for dim in axes), columns.width), (layout.count, columns.width)
    if array.shape not in shapes or any(part.dtype.kind == "c" for part in columns.variables):
        raise ValueError(
            f"gradients has shape {array.shape}, but the draws of {listing(names)} make "
            f"{shapes[0]}. Pass that shape, or a Dataset or dict with each variable's gradient."
        )
    flat = xr.Variable((*axes, "__column__"), array.reshape(shapes[0]))
    return columns.split(read_all(flat, layout), cast=False)


def _from_labelled(given: Any, draws: Draws, names: list[Hashable]) -> dict[Hashable, np.ndarray]:
    dataset, layout = draws.numbers, draws.layout
    opened = open_container(given, "gradients", unlabelled_axes(draws))
    gradients = opened.groups[opened.resolve(draws.name if draws.name != BARE else "posterior")]
    if opened.is_lone_array and len(names) == 1:
        gradients = gradients.rename_vars({next(iter(gradients)): names[0]})
    # A dict's arrays have no labels, and are laid out like the draws.
    if opened.is_mapping and all(
        name in names and array.shape == dataset[name].shape for name, array in gradients.items()
    ):
        values = {name: array.values for name, array in gradients.items()}
        gradients = dataset[list(gradients)].copy(data=values)
    if unknown := [name for name in gradients if name not in names]:
        raise ValueError(
            f"gradients has {listing(map(repr, unknown))}, which the draws lack. Name each "
            f"gradient after its variable: {listing(names, most=20)}."
        )
    given_layout = layout_like(gradients, layout, "gradients")
    rows = everything = np.arange(layout.count)
    if given_layout is not None and not given_layout.matches(layout):
        rows = given_layout.find(layout.chain_labels(everything), layout.draw_labels(everything))
    if given_layout is None or (rows < 0).any():
        raise ValueError(
            "gradients does not have the chain and draw labels of the draws. Pass one for each "
            f"draw ({layout.describe()}), with the same labels."
        )
    arrays = {}
    for name in [name for name in names if name in gradients]:
        inner = inner_dims(dataset.variables[name], layout.dims)
        if set(inner_dims(gradients.variables[name], given_layout.dims)) != set(inner):
            raise ValueError(
                f"The gradient of {name!r} has dimensions {gradients[name].dims}, and its draws "
                f"have {dataset[name].dims}. Lay the gradients out like the draws."
            )
        array = align_slices(gradients[name], dataset.drop_dims(layout.dims), "gradients")
        gradient = array.variable.transpose(*given_layout.dims, *inner)
        arrays[name] = read_all(gradient, given_layout)[rows]
    return arrays
