"""The user's ``log_density=`` and ``gradients=``, as the arrays that a correction needs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp.adapters.inputs.alignment import align_slices, layout_like, unlabelled_axes
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.containers import BARE, open_container
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import from_rows, inner_dims, read_all
from mcmc_psp.adapters.names import variable_of
from mcmc_psp.correction.choice import CorrectionData
from mcmc_psp.correction.density.densities import Densities
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients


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
        vectors = {"counts", "values"} if isinstance(self.template, Densities) else {"counts"}
        matrices |= {name: matrices[name].ravel() for name in vectors & set(matrices)}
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
    template = replace(template, named_are_parameters=draws.names_were_given)
    points = [dataset.variables[name] for name in names]
    return LabelledCorrectionData(template, {"points": points, "values": [values]})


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
