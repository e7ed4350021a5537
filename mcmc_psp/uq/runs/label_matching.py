"""Lining one run's values up with another's, by their labels."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.runs.reading_values import label_values


class OtherLayoutError(ValueError):
    """Two runs' values do not describe the same things."""


def aligned(new: xr.Dataset, own: xr.Dataset) -> xr.Dataset:
    """``new`` with its labels in the order of ``own``."""
    if set(new) != set(own):
        raise OtherLayoutError(
            f"the outputs {listing(map(repr, new))}, and not {listing(map(repr, own))}"
        )
    for name in own:
        mine, theirs = own.variables[name], new.variables[name]
        if dict(theirs.sizes) != dict(mine.sizes):
            raise OtherLayoutError(f"the shape {dict(theirs.sizes)}, and not {dict(mine.sizes)}")
    if set(new.coords) != set(own.coords):
        raise OtherLayoutError(f"the coordinates {list(new.coords)}, and not {list(own.coords)}")
    for name in own.variables:
        units = [str(side.variables[name].attrs.get("units")) for side in (new, own)]
        if units[0] != units[1] and "None" not in units:
            raise OtherLayoutError(f"{name!r} in {units[0]}, and not in {units[1]}")

    orders = {dim: order for dim in own.dims if (order := _order(new, own, dim)) is not None}
    new = new.isel(orders) if orders else new
    for name in own.coords:
        mine, theirs = own.variables[name], new.variables[name]
        same_dims = set(theirs.dims) == set(mine.dims)
        if not same_dims or not _same(theirs.transpose(*mine.dims), mine):
            raise OtherLayoutError(f"other values of the coordinate {name!r}")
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


def _order(new: xr.Dataset, own: xr.Dataset, dim: Hashable) -> Integers | None:
    """Where each of one dimension's own labels is among the new; None if nothing need move.

    A dimension without an index is labelled by its other coordinates, as a mesh's nodes are.
    """
    names = [
        name
        for name in own.coords
        if own.variables[name].dims == new.variables[name].dims == (dim,)
    ]
    if dim in names:
        names = [dim]
    if all(_same(new.variables[name], own.variables[name]) for name in names):
        return None
    # As text, labels that were stored can be compared with those of any type.
    for convert in np.asarray, _as_text:
        theirs, mine = (
            _as_tuples([convert(label_values(side.variables[name])) for name in names])
            for side in (new, own)
        )
        if theirs.is_unique and mine.is_unique and ((order := theirs.get_indexer(mine)) >= 0).all():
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
