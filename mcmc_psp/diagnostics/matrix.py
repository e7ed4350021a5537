"""One side of a comparison as a matrix: its parameters, and the user's functionals of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option, option_name
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.names import free_name
from mcmc_psp.preprocess.valid_draws import find_valid_draws

Functionals = Mapping[str, Callable[[xr.Dataset], Any]] | None


@dataclass(frozen=True)
class DrawMatrix:
    """Draws without their padding. ``values`` has the parameters, then the functionals."""

    values: Floats
    labels: list[str]
    owners: Integers  # For each parameter, the number of the variable that it is an element of.
    weights: Floats
    chain: Integers
    rows: Integers

    @property
    def parameters(self) -> int:
        """How many of the columns are parameters."""
        return len(self.owners)


def check_functionals(functionals: Functionals) -> None:
    """Refuse anything but names and functions."""
    if functionals is not None and not (
        isinstance(functionals, Mapping) and all(map(callable, functionals.values()))
    ):
        raise TypeError("functionals must map names to functions, as in {'odds': f}.")


def read_matrix(draws: Draws, functionals: Functionals, role: str) -> DrawMatrix:
    """Load the variables and evaluate the functionals."""
    layout, columns = draws.layout, draws.columns
    require_memory(
        64 * layout.count * columns.width,
        f"Comparing {layout.count:,} draws of {columns.width:,} parameters",
        f"Compare fewer variables at a time, with {option('var_names')}.",
    )
    parameters, weights = draws.read()
    parts, labels = [parameters], columns.labels(draws.dataset)
    sample = find_valid_draws(parameters, weights).sample
    for name, function in (functionals or {}).items():
        result = _evaluate(draws, name, function, role)
        key = free_name(str(name), [*result.dims, *result.coords])
        evaluated = xr.Dataset({key: result})
        added = Columns.of(evaluated, [key], layout.dims)
        parts.append(added.join([read_all(evaluated.variables[key], layout)]))
        labels += [label.replace(key, str(name), 1) for label in added.labels(evaluated)]
    values = parts[0] if len(parts) == 1 else np.hstack(parts, dtype=float)
    values = values if len(sample) == len(values) else values[sample.rows]
    values = np.ascontiguousarray(values, dtype=float)
    owners, chain = columns.variable_numbers(), layout.chain_of(sample.rows)
    return DrawMatrix(values, labels, owners, sample.weights, chain, sample.rows)


def finite_part(draws: DrawMatrix) -> tuple[DrawMatrix, Mask]:
    """The columns that hold no NaN or infinity, and so can be compared; and which those are."""
    finite = np.asarray(np.isfinite(draws.values).all(axis=0))
    if not finite[: draws.parameters].any():
        raise ValueError(
            f"Every column of the full draws holds NaN or infinity: {listing(draws.labels)}. Drop "
            f"those draws, or name other variables in {option_name('var_names')}."
        )
    if finite.all():
        return draws, finite
    values, owners = draws.values[:, finite], draws.owners[finite[: draws.parameters]]
    labels = [draws.labels[j] for j in np.flatnonzero(finite)]
    return replace(draws, values=values, labels=labels, owners=owners), finite


def _evaluate(
    draws: Draws, name: str, function: Callable[[xr.Dataset], Any], role: str
) -> xr.DataArray:
    try:
        result = function(draws.dataset.copy())
    except Exception as error:
        error.add_note(f"In the functional {name!r}, on the {role} draws.")
        raise
    dims, shape = draws.layout.dims, draws.layout.shape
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
