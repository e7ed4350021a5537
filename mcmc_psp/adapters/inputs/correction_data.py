"""The user's ``log_density=`` and ``gradients=``, as the arrays that a correction needs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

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
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import from_rows, inner_dims, read_all
from mcmc_psp.adapters.names import variable_of
from mcmc_psp.correction.choice import CorrectionData
from mcmc_psp.correction.density.densities import Densities
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients

# The names under which samplers store the log posterior.
_LP_NAMES = "lp", "lp__", "logp"  # Those of the samplers that transform their draws.
_USUAL_NAMES = *_LP_NAMES, "log_prob", "lnprob", "log_post", "logpost", "log_posterior"
# These samplers work on an unconstrained scale, and store the density of that.
_TRANSFORMING_LIBRARIES = "pymc", "stan", "pyro", "nutpie", "blackjax"
_HAMILTONIAN_STATISTICS = {"diverging", "divergent__", "tree_depth", "treedepth__", "energy__"}


@dataclass(frozen=True)
class LabelledCorrectionData:
    """What a correction needs, for every slice. No values need be in memory yet.

    ``template`` is the data of one slice. Each of its arrays that ``variables`` names is a
    placeholder, for those variables side by side.
    """

    template: CorrectionData
    variables: Mapping[str, list[xr.Variable]] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """The correction's name in the record of a result."""
        return "gradients" if isinstance(self.template, Gradients) else "log_density"

    def inputs(self) -> list[xr.Variable]:
        """All the variables, in the order in which `assemble` takes them."""
        return [variable for variables in self.variables.values() for variable in variables]

    def assemble(self, arrays: Sequence[np.ndarray]) -> CorrectionData:
        """The data of one slice, from a (rows, ...) array for each of the `inputs`."""
        remaining = iter(arrays)
        matrices: dict[str, Any] = {
            name: Columns.join([next(remaining) for _ in variables]).astype(float)
            for name, variables in self.variables.items()
        }
        if matrices and isinstance(self.template, Densities):
            matrices["values"] = matrices["values"].ravel()
        return replace(self.template, **matrices)

    def read(self, layout: Layout, index: Mapping[Hashable, int] | None = None) -> CorrectionData:
        """The data of the slice at ``index``, or of draws that have no slices."""
        variables = (variable.isel(index, missing_dims="ignore") for variable in self.inputs())
        return self.assemble([read_all(variable, layout) for variable in variables])

    def without_values(self) -> LabelledCorrectionData:
        """A copy that can still `assemble`, and is cheap to send to a worker."""
        empty = xr.Variable((), 0)
        return replace(self, variables={k: [empty] * len(v) for k, v in self.variables.items()})


PLACEHOLDER = np.empty((0, 0))


class GivenDensity(NamedTuple):
    """A log density for each draw, and whether it is a sampler's own, of unconstrained draws."""

    variable: xr.Variable
    unconstrained: bool


def read_log_density(draws: Draws, given: Any) -> GivenDensity:
    """From values that are laid out like the draws, or the name of a variable."""
    dataset, statistics, layout = draws.numbers, draws.sample_stats, draws.layout

    if callable(given):
        raise TypeError(
            "log_density is a function, and would cost a run for each draw. Pass the values that "
            "the sampler stored, such as emcee's sampler.get_log_prob().T, or their name."
        )
    if isinstance(given, str):
        given = _named_variable(dataset, statistics, given)
    variable = one_for_each_draw(given, draws, draws.by, "log_density")
    if missing := [dim for dim in draws.by if dim not in variable.dims]:
        raise ValueError(
            f"With {option('by')}, each slice needs its own log density, and this one lacks the "
            f"dimension {missing[0]!r}. Pass one that has it, or {option('gradients')} or "
            f"{option('model')}, or leave one of the two options out."
        )
    # The density that a sampler stores has no slices, so one with slices is the user's own.
    if draws.by or not _transforms_its_draws(dataset, statistics):
        return GivenDensity(variable, False)
    stored = [group[name] for group in (statistics, dataset) for name in _LP_NAMES if name in group]
    if not stored:  # The statistics were left behind, so only the name is left to go by.
        return GivenDensity(variable, getattr(given, "name", None) in _LP_NAMES)
    samplers = (
        one_for_each_draw(array, draws, (), "log_density")
        for array in stored
        if set(array.dims) == set(layout.dims)
    )
    return GivenDensity(
        variable, any(lp.transpose(*variable.dims).equals(variable) for lp in samplers)
    )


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


def given_densities(draws: Draws, values: xr.Variable) -> LabelledCorrectionData:
    """All the variables that the density may depend on, with those that were asked for marked."""
    dataset, layout, selected = draws.numbers, draws.layout, draws.names
    statistics = draws.container.statistics
    names = [
        name
        for name in numeric_names(dataset, layout)
        if name in selected or name not in statistics
    ]
    columns = replace(draws, names=names).columns
    require_memory(
        24 * layout.count * columns.width,
        f"Correcting {layout.count:,} draws of {columns.width:,} columns by their log densities",
        "Thin the parameters alone, and take the rest with thin_like.",
    )
    named = np.repeat(
        [name in selected for name in names], [part.width for part in columns.variables]
    )
    chain = layout.chain_of(np.arange(layout.count))
    template = Densities(PLACEHOLDER, PLACEHOLDER, columns.labels(dataset), chain, named)
    points = [dataset.variables[name] for name in names]
    return LabelledCorrectionData(template, {"points": points, "values": [values]})


def suggested_option(draws: Draws) -> str | None:
    """The option that would correct these draws by what their sampler stored, if there is one."""
    dataset, statistics = draws.dataset, draws.sample_stats
    names = [name for name in _USUAL_NAMES if name in statistics or name in dataset]
    if not _transforms_its_draws(dataset, statistics):
        return option("log_density", names[0]) if names else None
    from_pymc = dataset.attrs.get("inference_library") == "pymc"
    return "model=" if from_pymc and (names or "accept" in statistics) else None


def given_gradients(draws: Draws, given: Any) -> LabelledCorrectionData:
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
    columns = replace(draws, names=list(arrays)).columns
    require_room_for_gradients(layout.count, columns.width)
    names = [variable_of(part.name) for part in columns.variables for _ in range(part.width)]
    variables = {
        "points": [dataset.variables[name] for name in arrays],
        "values": [*arrays.values()],
    }
    return LabelledCorrectionData(Gradients(PLACEHOLDER, PLACEHOLDER, names), variables)


def _from_array(
    array: np.ndarray, draws: Draws, names: list[Hashable]
) -> dict[Hashable, xr.Variable]:
    """Shaped like the only variable, or with a last axis over all the variables' elements."""
    dataset, layout, axes = draws.numbers, draws.layout, unlabelled_axes(draws)
    if len(names) == 1 and array.shape == (only := dataset.variables[names[0]]).shape:
        return {names[0]: xr.Variable(only.dims, array)}
    columns = Columns.of(dataset, names, layout.dims)
    shapes = (*(dataset.sizes[dim] for dim in axes), columns.width), (layout.count, columns.width)
    if array.shape not in shapes or any(part.dtype.kind == "c" for part in columns.variables):
        raise ValueError(
            f"gradients has shape {array.shape}, but the draws of {listing(names)} make "
            f"{shapes[0]}. Pass that shape, or a Dataset or dict with each variable's gradient."
        )
    arrays = columns.split(array.reshape(shapes[0]), cast=False)
    return {
        part.name: xr.Variable((*axes, *part.dims), arrays[part.name]) for part in columns.variables
    }


def _from_labelled(given: Any, draws: Draws, names: list[Hashable]) -> dict[Hashable, xr.Variable]:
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
        # Gradients that are laid out like the draws are not read, so that Dask's stay lazy.
        is_ordered = layout.order is None and given_layout.order is None
        if not (is_ordered and given_layout.dims == layout.dims and given_layout.matches(layout)):
            gradient = from_rows(read_all(gradient, given_layout)[rows], layout, inner)
        arrays[name] = gradient
    return arrays
