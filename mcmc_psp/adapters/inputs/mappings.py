"""A dict of arrays, as NumPyro's ``get_samples()`` gives, seen as a dataset."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing, warn_if_steps_first
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.layout import Dims, SampleDims, is_steps_first
from mcmc_psp.adapters.names import free_name

_LIKE_THINNED = "Give the others the shape of the draws that were thinned, with chains first."
_CHOICE = (
    "Pass sample_dims=('chain', 'draw') if the first axis counts chains, ('draw', 'chain') if the "
    "second does, or sample_dims='draw' if neither does."
)


def mapping_to_dataset(
    data: Mapping[Hashable, Any], sample_dims: SampleDims, role: str
) -> xr.Dataset:
    """The leading axis of each array holds the draws, or two axes if two ``sample_dims`` say so."""
    arrays = {name: _as_array(values, name, role) for name, values in data.items()}
    if not arrays:
        raise ValueError(f"{role} is an empty dict. Pass an array of draws for each variable.")
    dims = _leading_dims(arrays, sample_dims, role)
    shapes = {name: array.shape[: len(dims)] for name, array in arrays.items()}
    # thin_like has no sample_dims to offer.
    choice = _LIKE_THINNED if role == "other" else _CHOICE
    if len(set(shapes.values())) > 1 or any(len(shape) < len(dims) for shape in shapes.values()):
        found = listing(f"{name!r} {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"The arrays of {role} must all start with the same {' and '.join(map(str, dims))} "
            f"axes, and have these shapes: {found}. Drop those that are not draws. {choice}"
        )
    if clash := [dim for dim in dims if dim in arrays]:
        raise ValueError(f"{clash[0]!r} names both an array and an axis. Pass other sample_dims.")
    if len(dims) == 2 and role != "reduced" and not is_steps_first(dims):
        remedy = "use array.swapaxes(0, 1)"
        if role != "other":
            remedy = f"pass {option('sample_dims', ('draw', 'chain'))}, or {remedy}"
        warn_if_steps_first(next(iter(shapes.values())), f"Each array of {role}", remedy)
    variables = {}
    for name, array in arrays.items():
        inner = [free_name(f"{name}_dim_{k}", arrays) for k in range(array.ndim - len(dims))]
        variables[name] = ((*dims, *inner), array)
    return xr.Dataset(variables, attrs={"sample_dims": list(dims)})


def _as_array(values: Any, name: Hashable, role: str) -> np.ndarray:
    if isinstance(values, Mapping):
        raise TypeError(
            f"{role}[{name!r}] is a {type(values).__name__}, not an array of draws. Pass the inner "
            "object, or make groups with xarray.DataTree.from_dict."
        )
    return np.asarray(values)


def _leading_dims(arrays: dict[Hashable, np.ndarray], sample_dims: SampleDims, role: str) -> Dims:
    if sample_dims is not None:
        return (sample_dims,) if isinstance(sample_dims, str) else tuple(sample_dims)
    first, *others = {array.shape[:2] for array in arrays.values()}
    if not others and len(first) == 2 and first[0] < first[1]:
        raise ValueError(
            f"The arrays of {role} all start with the shape {first}, which could be {first[0]} "
            f"chains of {first[1]} draws, or {first[0]} draws of a vector. {_CHOICE}"
        )
    return (free_name("draw", arrays),)
