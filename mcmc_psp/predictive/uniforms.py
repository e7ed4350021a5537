"""``balanced_uniforms``: balanced noise for people who simulate their predictions themselves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import Seed, check_seed
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.predictive.stratify import stratified_uniforms

Like = TypeVar("Like")

_CHUNK_VALUES = 2**16  # The working arrays of a chunk this large stay in the processor's cache.
_NO_DRAWS = "Name them chain and draw, or pass an array whose first axis holds the draws."


def balanced_uniforms(like: Like, *, random_seed: Seed = None) -> Like:
    """Uniform noise for each draw, balanced across the draws and against the ranks of ``like``.

    Pass the noise through an inverse distribution function to simulate from it. Each value is
    exactly uniform on (0, 1), and those of one draw are independent. But for each element, the
    draws cover (0, 1) evenly, and so do those in which ``like`` is low, or high.

    Parameters
    ----------
    like : array_like, DataArray, Dataset, Series or DataFrame
        What the noise will be added to, such as each draw's predicted mean. The draws lie along
        the first axis; in xarray, along ``chain`` and ``draw``, or ``sample``.
    random_seed : int, Generator or None
        The same seed gives the same noise. Use another for each separate source of noise.

    Returns
    -------
    The type and the shape of ``like``
        Floats between 0 and 1.

    Examples
    --------
    >>> from scipy import stats
    >>> mean = np.random.default_rng(0).normal(size=(1000, 3))
    >>> y = stats.norm.ppf(balanced_uniforms(mean, random_seed=0), mean, 2.0)
    >>> bool(abs(y.mean(0) - mean.mean(0)).max() < 0.01)
    True
    """
    rng = np.random.default_rng(check_seed(random_seed))
    data: Any = like
    if isinstance(data, xr.DataTree) and data.is_leaf:
        return cast(Like, xr.DataTree(balanced_uniforms(data.to_dataset(), random_seed=rng)))
    if isinstance(data, xr.Dataset):
        return cast(Like, data.map(balanced_uniforms, keep_attrs=False, random_seed=rng))
    if isinstance(data, xr.DataArray):
        layout = find_layout(data.to_dataset(name="__like__"), None, "like", _NO_DRAWS)
        ordered = data.variable.transpose(*layout.dims, ...)
        values = ordered.values.reshape(layout.count, *ordered.shape[len(layout.dims) :])
        noise = xr.Variable(ordered.dims, _of_array(values, rng).reshape(ordered.shape))
        return cast(Like, xr.DataArray(noise.transpose(*data.dims), data.coords, name=data.name))
    values = _of_array(np.asarray(data), rng)
    if isinstance(data, pd.DataFrame):
        return cast(Like, pd.DataFrame(values, data.index, data.columns))
    if isinstance(data, pd.Series):
        return cast(Like, pd.Series(values, data.index, name=data.name))
    return cast(Like, values)


def _of_array(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise TypeError(f"like has dtype {values.dtype}, which has no ranks. Pass real numbers.")
    if not values.ndim or not len(values):
        raise ValueError(f"like has shape {values.shape}. Pass a value or an array for each draw.")
    require_memory(16 * values.size, f"Noise of shape {values.shape}", "Make it in pieces.")
    matrix = values.reshape(len(values), -1)
    out = np.empty(matrix.shape)

    def fill(columns: slice, chunk_rng: np.random.Generator) -> None:
        out[:, columns] = stratified_uniforms(matrix[:, columns].astype(float), chunk_rng)

    for_column_chunks(fill, *matrix.shape, rng, silent)
    return out.reshape(values.shape)


def for_column_chunks(
    work: Callable[[slice, np.random.Generator], None],
    count: int,
    width: int,
    rng: np.random.Generator,
    advance: Advance,
) -> None:
    """Share the columns of (count, width) among the cores, in chunks with their own generators."""
    chunks = spans(width, _CHUNK_VALUES // count)
    tasks = zip(chunks, rng.spawn(len(chunks)), strict=True)
    for _ in thread_map(lambda task: work(*task), tasks):
        advance(1 / len(chunks))
