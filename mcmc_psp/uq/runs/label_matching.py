"""The labels of a run's values, and how one run is lined up with another by them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.checks import listing


class OtherLayoutError(ValueError):
    """Two runs' values do not describe the same things."""


def index_coordinates(dim: Hashable, index: pd.Index) -> xr.Coordinates:
    """Any pandas index as the labels of a dimension."""
    if isinstance(index, pd.MultiIndex):
        names = [
            f"{dim}_level_{k}" if level in (None, dim) else level
            for k, level in enumerate(index.names)
        ]
        return xr.Coordinates.from_pandas_multiindex(index.set_names(names), dim)
    return xr.Coordinates({dim: index.rename(dim)})


def label_values(variable: xr.Variable) -> np.ndarray:
    """A variable's values. Times keep their zone, which ``.values`` would drop."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return variable.to_index().to_numpy(object)
    return variable.values


def aligned(new: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """``new`` with its labels in the order of ``reference``."""
    if set(new) != set(reference):
        raise OtherLayoutError(
            f"the outputs {listing(map(repr, new))}, and not {listing(map(repr, reference))}"
        )
    for name in reference:
        expected, actual = reference.variables[name], new.variables[name]
        if dict(actual.sizes) != dict(expected.sizes):
            raise OtherLayoutError(
                f"the shape {dict(actual.sizes)}, and not {dict(expected.sizes)}"
            )
    if set(new.coords) != set(reference.coords):
        raise OtherLayoutError(
            f"the coordinates {list(new.coords)}, and not {list(reference.coords)}"
        )
    for name in reference.variables:
        units = [str(side.variables[name].attrs.get("units")) for side in (new, reference)]
        if units[0] != units[1] and "None" not in units:
            raise OtherLayoutError(f"{name!r} in {units[0]}, and not in {units[1]}")

    orders = {
        dim: order for dim in reference.dims if (order := _order(new, reference, dim)) is not None
    }
    new = new.isel(orders) if orders else new
    for name in reference.coords:
        expected, actual = reference.variables[name], new.variables[name]
        same_dims = set(actual.dims) == set(expected.dims)
        if not same_dims or not _same(actual.transpose(*expected.dims), expected):
            found, usual = (listing(_as_text(label_values(v)), most=4) for v in (actual, expected))
            raise OtherLayoutError(
                f"other values of the coordinate {name!r} ({found}; not {usual})"
            )
    return new


def is_cut_short(short: xr.Dataset, whole: xr.Dataset) -> bool:
    """Whether a run is the start of another, as when a solver stopped early."""
    if dict(short.sizes) == dict(whole.sizes) or set(short.dims) != set(whole.dims):
        return False
    try:
        aligned(whole.isel({dim: slice(size) for dim, size in short.sizes.items()}), short)
    except OtherLayoutError:
        return False
    return True


def _order(new: xr.Dataset, reference: xr.Dataset, dim: Hashable) -> Integers | None:
    """Where ``new`` has each of the reference's labels along ``dim``; None if nothing need move.

    A dimension without an index is labelled by its other coordinates, as a mesh's nodes are.
    """
    names = [
        name
        for name in reference.coords
        if reference.variables[name].dims == new.variables[name].dims == (dim,)
    ]
    if dim in names:
        names = [dim]
    if all(_same(new.variables[name], reference.variables[name]) for name in names):
        return None
    # As text, labels that were stored can be compared with those of any type.
    for convert in np.asarray, _as_text:
        actual, expected = (
            _as_tuples([convert(label_values(side.variables[name])) for name in names])
            for side in (new, reference)
        )
        if (
            actual.is_unique
            and expected.is_unique
            and ((order := actual.get_indexer(expected)) >= 0).all()
        ):
            return order
    return None


def _as_tuples(coordinates: list[Any]) -> pd.Index:
    return pd.Index(list(zip(*coordinates, strict=True)), tupleize_cols=False)


def _same(first: xr.Variable, second: xr.Variable) -> bool:
    a, b = label_values(first), label_values(second)
    if a.dtype.kind in "iuf" and b.dtype.kind in "iuf":
        # Times that a solver adds up may differ in their last digits.
        rounding = 1e-12 * np.abs(b[np.isfinite(b)]).max(initial=0) if b.dtype.kind == "f" else 0
        return bool(
            np.array_equal(a, b) or (rounding and np.allclose(a, b, 0, rounding, equal_nan=True))
        )
    if a.dtype == b.dtype and a.dtype != object and np.array_equal(a, b):
        return True
    return _as_text(a) == _as_text(b)


def _as_text(labels: np.ndarray) -> list[str]:
    def text(label: object) -> str:
        return str(tuple(map(text, label))) if isinstance(label, tuple) else str(label)

    return [text(label) for label in pd.Index(labels.ravel(), tupleize_cols=False)]
