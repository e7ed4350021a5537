"""Full and reduced draws, of any type, opened and read as matrices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import check_matrix, warn_if_steps_first
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import silent
from mcmc_psp.adapters.corrections import find_evidence
from mcmc_psp.adapters.inputs.columns import Columns, VarNames, selection_names
from mcmc_psp.adapters.inputs.containers import BARE, Container, describe_group, open_container
from mcmc_psp.adapters.inputs.densities import suggested_option
from mcmc_psp.adapters.inputs.layout import Dims, Layout, SampleDims, find_layout, is_steps_first
from mcmc_psp.adapters.inputs.padding import hidden_padding, with_nan_at
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.inputs.stored_record import stored_settings, stored_slices
from mcmc_psp.adapters.inputs.weights import extract_weights
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import CorrectionData, Request
from mcmc_psp.preprocess.valid_draws import find_valid_draws

Functionals = Mapping[str, Callable[[xr.Dataset], Any]] | None


@dataclass(frozen=True)
class Draws:
    """Draws without their padding. ``values`` has the parameters, then the functionals."""

    values: Floats
    labels: list[str]
    owners: Integers
    parameters: int
    weights: Floats
    chain: Integers
    rows: Integers


@dataclass(frozen=True)
class Source:
    """One side of a comparison, before it is read.

    ``suggestion`` is an option that was not given, and could correct these draws. ``padding`` marks
    the rows that are padding although they hold integers.
    """

    dataset: xr.Dataset
    layout: Layout
    names: list[Hashable]
    weights: xr.Variable | None = None
    evidence: CorrectionData | None = None
    suggestion: str | None = None
    padding: Mask | None = None

    def read(self, functionals: Functionals, role: str) -> Draws:
        """Load the variables and evaluate the functionals."""
        layout = self.layout
        columns = Columns.of(self.dataset, self.names, layout.dims)
        require_memory(
            64 * layout.count * columns.width,
            f"Comparing {layout.count:,} draws of {columns.width:,} parameters",
            f"Compare fewer variables at a time, with {option('var_names')}.",
        )
        numbers = with_nan_at(self.padding, self.dataset, layout)
        arrays = [read_all(numbers.variables[name], layout) for name in self.names]
        parts, labels = [columns.join(arrays)], columns.labels(self.dataset)
        weights = None if self.weights is None else read_all(self.weights, layout)
        sample = find_valid_draws(parts[0], weights).sample
        for name, function in (functionals or {}).items():
            result = self._evaluate(name, function, role)
            key = free_name(str(name), [*result.dims, *result.coords])
            evaluated = xr.Dataset({key: result})
            own = Columns.of(evaluated, [key], layout.dims)
            parts.append(own.join([read_all(evaluated.variables[key], layout)]))
            labels += [label.replace(key, str(name), 1) for label in own.labels(evaluated)]
        values = parts[0] if len(parts) == 1 else np.hstack(parts, dtype=float)
        values = values if len(sample) == len(values) else values[sample.rows]
        values = np.ascontiguousarray(values, dtype=float)
        owners = columns.variable_numbers()
        chain = layout.chain_of(sample.rows)
        return Draws(values, labels, owners, columns.width, sample.weights, chain, sample.rows)

    def _evaluate(
        self, name: str, function: Callable[[xr.Dataset], Any], role: str
    ) -> xr.DataArray:
        try:
            result = function(self.dataset.copy())
        except Exception as error:
            error.add_note(f"In the functional {name!r}, on the {role} draws.")
            raise
        dims, shape = self.layout.dims, self.layout.shape
        if not isinstance(result, xr.DataArray | xr.Dataset):
            array = np.asarray(result)
            if array.shape[: len(dims)] == shape:
                inner = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(dims))]
                result = xr.DataArray(array, dims=(*dims, *inner))
        if not isinstance(result, xr.DataArray) or tuple(map(result.sizes.get, dims)) != shape:
            found = dict(result.sizes) if hasattr(result, "sizes") else np.shape(result)
            raise ValueError(
                f"The functional {name!r} gave shape {found} on the {role} draws. Return one "
                f"array, with a value or an array for each draw: {dims} of sizes {shape}."
            )
        if result.dtype.kind not in "biufc":
            raise TypeError(f"The functional {name!r} gave dtype {result.dtype}. Return numbers.")
        return result.reset_coords(drop=True)


def is_array(data: Any) -> bool:
    """Whether the draws are a plain array."""
    return isinstance(data, np.ndarray | list | tuple)


def _as_chains(data: Any, name: str, sample_dims: SampleDims) -> np.ndarray:
    """A plain array as (chain, draw, column). Two ``sample_dims`` name its first two axes."""
    array = np.asarray(data)
    if sample_dims is not None and not isinstance(sample_dims, str) and len(sample_dims) == 2:
        if array.ndim not in (2, 3):
            raise ValueError(
                f"{name} has shape {array.shape}, which {option('sample_dims', sample_dims)} does "
                "not fit. Pass an array with those two axes, and at most one more."
            )
        array = np.atleast_3d(array.swapaxes(0, 1) if is_steps_first(sample_dims) else array)
    chains = len(array) if array.ndim == 3 else 1
    matrix = check_matrix(array.reshape(-1, array.shape[-1]) if array.ndim == 3 else array, name)
    return matrix.reshape(chains, -1, matrix.shape[1])


def open_full(
    data: Any,
    var_names: VarNames,
    filter_vars: str | None,
    group: str,
    sample_dims: SampleDims,
    weights: Any,
    by: Dims = (),
    request: Request | None = None,
    stated: Stated | None = None,
) -> tuple[Source, int]:
    """The full draws, and how many of them diverged."""
    if is_array(data):
        array = _as_chains(data, "full", sample_dims)
        if not is_steps_first(sample_dims or ()):
            remedy = f"pass {option('sample_dims', ('draw', 'chain'))}, or use array.swapaxes(0, 1)"
            warn_if_steps_first(array.shape, "The array of full draws", remedy)
        data, sample_dims = xr.Dataset({"x": (("chain", "draw", "x_dim_0"), array)}), None
    container = open_container(data, "full", sample_dims, stated)
    main = container.resolve(group)
    layout = find_layout(container.groups[main], sample_dims, describe_group(main))
    container, weight_values = extract_weights(container, main, layout, weights, by)
    names = selection_names(container, main, layout, var_names, filter_vars)
    stats = container.groups.get("sample_stats" if main == "posterior" else BARE, xr.Dataset())
    divergences = sum(
        int(stats[name].sum()) for name in ("diverging", "divergent__") if name in stats
    )
    dataset, padding = container.groups[main], hidden_padding(container, main, layout)
    groups = container.groups | {main: with_nan_at(padding, dataset, layout)}
    found = find_evidence(
        replace(container, groups=groups), main, layout, request or Request(), names, silent
    )
    correctable = not (request or by or weights is not None or stored_settings(container))
    suggestion = suggested_option(container, main) if correctable else None
    return Source(dataset, layout, names, weight_values, found, suggestion, padding), divergences


def open_reduced(
    data: Any, sample_dims: SampleDims, stated: Stated
) -> tuple[Container | np.ndarray, dict[str, Any], Dims]:
    """The reduced draws, their recorded settings, and the dimensions of their slices."""
    if is_array(data):
        return _as_chains(data, "reduced", sample_dims), {}, ()
    container = open_container(data, "reduced", sample_dims, stated)
    return container, stored_settings(container), stored_slices(container)
