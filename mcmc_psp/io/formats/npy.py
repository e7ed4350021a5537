"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing, warn_if_steps_first
from mcmc_psp._utils.options import either
from mcmc_psp.adapters.inputs.layout import is_steps_first
from mcmc_psp.adapters.tables.densities import parse_sum
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source, zip_members


def is_npz(source: Source) -> bool:
    """Whether a zip archive holds only arrays."""
    return bool(source.members) and all(name.endswith(".npy") for name in source.members)


@contextmanager
def _loading() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "object" not in str(error).lower():
            raise ValueError(f"the array is damaged or cut off ({error}). Save it again.") from None
        raise ValueError(
            "the array holds pickled Python objects, which are not safe to load. Save numbers: "
            "np.save(path, array.astype(float))."
        ) from None


def read_npy(source: Source) -> Contents:
    """One array, as the variable ``x``."""
    with _loading():
        array = np.load(source.path, mmap_mode="c", allow_pickle=False)
    return _read_array("x", np.asarray(array), source)


def _read_array(name: str, array: np.ndarray, source: Source) -> Contents:
    """(draw,), (draw, parameter) or (chain, draw, ...); or a table with named fields."""
    if array.dtype.names and array.ndim == 1:
        return read_frame(pd.DataFrame(array), source, format="NumPy")
    source.stated.refuse("an array")
    if array.dtype.kind not in "biufc" or not array.ndim or not array.size:
        raise ValueError(f"an array of {array.dtype} with shape {array.shape} holds no draws.")
    if (named := _with_named_axes({name: array}, source)) is not None:
        return named
    if array.ndim > 2:
        warn_if_steps_first(array.shape, f"{source.path}: the array", _steps_first_remedy())
    draws = array if array.ndim > 2 else array[None]
    return Contents({"posterior": to_group({name: draws})}, "NumPy")


def _steps_first_remedy() -> str:
    return either("save array.swapaxes(0, 1)", "pass --sample-dims draw chain")


def _with_named_axes(arrays: dict[str, np.ndarray], source: Source) -> Contents | None:
    """The arrays, if the user has said which of their first two axes counts the chains."""
    if source.axes is None or sorted(source.axes) != ["chain", "draw"]:
        return None
    source.stated.refuse("an array")
    leading = {array.shape[:2] for array in arrays.values()}
    if len(leading) != 1 or len(shape := leading.pop()) < 2:
        raise ValueError(
            f"the arrays must all start with the same {' and '.join(source.axes)} axes, and have "
            f"these shapes: {_shapes(arrays)}. Save only the draws, or leave out --sample-dims."
        )
    if is_steps_first(source.axes):
        arrays = {name: array.swapaxes(0, 1) for name, array in arrays.items()}
    else:
        warn_if_steps_first(shape, f"{source.path}: each array", _steps_first_remedy())
    return _as_chains(arrays, source)


def _as_chains(arrays: dict[str, np.ndarray], source: Source) -> Contents:
    """(chain, draw, ...) arrays. Those that make up the user's log density are statistics."""
    names = [term.name for term in parse_sum(source.stated.density, arrays)]
    members = {
        "posterior": {name: array for name, array in arrays.items() if name not in names},
        "sample_stats": {name: arrays[name] for name in names},
    }
    groups = {group: to_group(held) for group, held in members.items() if held}
    return Contents(groups, "NumPy", {"statistics": names})


def _shapes(arrays: dict[str, np.ndarray]) -> str:
    return listing(f"{name!r} {array.shape}" for name, array in arrays.items())


def read_npz(source: Source) -> Contents:
    """A variable for each array. Their leading axes are the draws, or the chains and the draws."""
    require_room(sum(member.file_size for member in zip_members(source.path)) // 8, 16)
    with _loading(), np.load(source.path, allow_pickle=False) as archive:
        arrays = {name: np.asarray(array) for name, array in archive.items()}
    if single := [name for name, array in arrays.items() if not array.ndim]:
        source.warning(f"single values are not draws, and were left out: {listing(single)}.")
        arrays = {name: array for name, array in arrays.items() if array.ndim}
    if (named := _with_named_axes(arrays, source)) is not None:
        return named
    leading = {array.shape[:2] for array in arrays.values()}
    if len({shape[0] for shape in leading}) != 1:
        raise ValueError(
            "the arrays must all start with the same draws, and have these shapes: "
            f"{_shapes(arrays)}. Save only the draws."
        )
    first, *others = leading
    if not others and len(first) == 2 and first[0] < first[1]:
        source.stated.refuse("an array")
        if len(arrays) == 1 and next(iter(arrays.values())).ndim == 2:
            source.warning(
                f"the array was read as {first[0]} chains of {first[1]} draws. If its rows are "
                "draws, save array[None]."
            )
        return _as_chains(arrays, source)
    if len(arrays) == 1:
        return _read_array(*arrays.popitem(), source)
    if not others and len(first) == 2:
        source.warning(
            f"the arrays were read as {first[0]} draws of vectors. If their second axis counts "
            f"chains, {_steps_first_remedy()}."
        )
    columns = {
        f"{name}[{','.join(map(str, index))}]" if index else name: array[:, *index]
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[1:])
    }
    return read_frame(pd.DataFrame(columns), source, format="NumPy")
