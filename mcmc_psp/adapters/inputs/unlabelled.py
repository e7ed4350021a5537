"""Draws that have no labels, given some: dicts of arrays, plain arrays and emcee's sampler."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import check_matrix, listing, warn_if_steps_first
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


def is_array(data: Any) -> bool:
    """Whether the draws are a plain array."""
    return isinstance(data, np.ndarray | list | tuple)


def array_to_chains(data: Any, sample_dims: SampleDims, role: str) -> np.ndarray:
    """A plain array as (chain, draw, column). Two ``sample_dims`` name its first two axes."""
    array = np.asanyarray(data)
    if _names_two_axes(sample_dims):
        if array.ndim not in (2, 3):
            raise ValueError(
                f"{role} has shape {array.shape}, which {option('sample_dims', sample_dims)} does "
                "not fit. Pass an array with those two axes, and at most one more."
            )
        array = np.atleast_3d(array.swapaxes(0, 1) if is_steps_first(sample_dims) else array)
    chains = len(array) if array.ndim == 3 else 1
    matrix = check_matrix(array.reshape(-1, array.shape[-1]) if array.ndim == 3 else array, role)
    array = matrix.reshape(chains, -1, matrix.shape[1])
    if role in ("data", "full") and not is_steps_first(sample_dims or ()):
        remedy = f"pass {option('sample_dims', ('draw', 'chain'))}, or use array.swapaxes(0, 1)"
        warn_if_steps_first(array.shape, "The array of full draws", remedy)
    return array


def chains_to_array(chains: np.ndarray, source: Any, sample_dims: SampleDims) -> np.ndarray:
    """The inverse of `array_to_chains`: the axes of ``source``, with fewer draws."""
    if np.iscomplexobj(source):
        chains = chains[..., ::2] + 1j * chains[..., 1::2]
    if _names_two_axes(sample_dims):
        chains = chains.swapaxes(0, 1) if is_steps_first(sample_dims) else chains
        return chains if np.ndim(source) == 3 else chains[..., 0]
    if np.ndim(source) == 3:
        return chains
    return chains.reshape(-1, *np.shape(source)[1:])


def _names_two_axes(sample_dims: SampleDims) -> TypeGuard[Sequence[Hashable]]:
    return sample_dims is not None and not isinstance(sample_dims, str) and len(sample_dims) == 2


def is_ensemble(data: Any) -> bool:
    """Whether an object hands out its draws as emcee's do. emcee itself need not be installed."""
    return all(callable(getattr(data, method, None)) for method in ("get_chain", "get_log_prob"))


def ensemble_to_tree(sampler: Any) -> xr.DataTree:
    """The parameters as ``x``, and their log density as ``lp``, as `read_draws` names them."""
    if not getattr(sampler, "iteration", 1):
        raise ValueError("The sampler has no draws yet. Run it first.")
    draws, lp = (
        np.asarray(a).swapaxes(0, 1) for a in (sampler.get_chain(), sampler.get_log_prob())
    )
    dims = "chain", "draw", "x_dim_0"
    labels = {dim: np.arange(size) for dim, size in zip(dims, draws.shape, strict=True)}
    statistics = xr.Dataset({"lp": (dims[:2], lp)}, {dim: labels[dim] for dim in dims[:2]})
    posterior = xr.Dataset({"x": (dims, draws)}, labels)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
