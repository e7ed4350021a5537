"""``balanced_uniforms``: noise that is balanced across draws, and yet exactly uniform in each.

The n draws get one each of the n equal strata of (0, 1), as in a Latin hypercube. Draws that are
alike also get strata that lie far apart, at every scale, which makes the pairs (rank, u) a
randomised net. There are two steps.

1. The draws are sorted into blocks of about eight neighbours. Each block hands out the eighths of
   (0, 1) in a random order of its own.
2. Within an eighth the draws are paired with their neighbours, and a coin decides which of a pair
   gets the lower half. This repeats until each draw has its own stratum.

Every choice is fair, so each u is uniform, whatever the draws are. Each column makes its own
choices, so the columns are independent. Starting with pairs would balance a little better, but the
sample correlation of two columns that rank alike would then have twice the variance that it has
under independence. With blocks of b it has b / (b - 1) times that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import Seed, check_seed
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.predictive.neighbours import into_cells

Like = TypeVar("Like")

_CHUNK_VALUES = 2**15  # The working arrays of a chunk this large stay in the processor's cache.
_NO_DRAWS = "Name them chain and draw, or pass an array whose first axis holds the draws."
# The first blocks of neighbours have the one of these sizes that divides n best. Smaller blocks
# balance more finely, but make different observations' noises less like independent ones.
BLOCK_SIZES = 8, 10, 9, 12, 11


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


def stratified_uniforms(
    location: Floats, rng: np.random.Generator, spread: Floats | None = None
) -> Floats:
    """(draws, columns) uniforms, balanced against each column's ranks.

    If the noise will be scaled by a ``spread`` that differs between the draws, it is balanced
    against that too. This matters most in the tails.
    """
    n, width = location.shape
    location = np.nan_to_num(location).clip(-1e100, 1e100)
    if spread is not None:
        spread = np.nan_to_num(spread).clip(0, 1e100) if (spread != spread[0]).any() else None
    block = min((min(size, n) for size in BLOCK_SIZES), key=lambda size: n % size)
    blocks, spare = divmod(n, block)

    # Draws that fill no block are picked at random, and get the strata between the eighths.
    key, columns = location, np.arange(width)
    leftovers = np.empty((0, width), np.int64)
    if spare:
        leftovers = rng.permuted(np.repeat(np.arange(n)[:, None], width, axis=1), axis=0)[:spare]
        key = location.copy()
        key[leftovers, columns] = -np.inf
    order = np.argsort(key, axis=0)[spare:]
    if spread is not None:
        order = into_cells(order.T, location.T, spread.T, block).T

    eighths = rng.permuted(order.reshape(blocks, block, width), axis=1).swapaxes(0, 1)
    if spread is not None:  # Within an eighth, draws are alike if their quantiles there are.
        z = ndtri((np.arange(block) + 0.5) / block)[:, None, None]
        quantiles = location[eighths, columns] + z * spread[eighths, columns]
        eighths = np.take_along_axis(eighths, np.argsort(quantiles, axis=1), axis=1)
    by_stratum = _halve(eighths, rng).reshape(-1, width)
    between = blocks * ((np.arange(spare) + 1) * block // (spare + 1))
    by_stratum = np.insert(by_stratum, between, leftovers, axis=0)

    uniforms = np.empty((n, width))
    uniforms[by_stratum, columns] = (np.arange(n)[:, None] + rng.random((n, width))) / n
    return inside_unit_interval(uniforms)


def inside_unit_interval(uniforms: Floats) -> Floats:
    """Undo any rounding to 0 or 1, where a quantile may be infinite."""
    return uniforms.clip(2.0**-60, 1 - 2.0**-53)


def _halve(members: Integers, rng: np.random.Generator) -> Integers:
    """Arrange each interval's sorted draws by stratum, as (intervals, draws, columns)."""
    intervals, count, width = members.shape
    if count == 1:
        return members
    middle = members[:, :0]
    if count % 2:  # One draw, picked at random, gets the middle stratum.
        picked = rng.integers(count, size=(intervals, 1, width))
        middle = np.take_along_axis(members, picked, axis=1)
        members = np.where(np.arange(count - 1)[:, None] < picked, members[:, :-1], members[:, 1:])
    first, second = members[:, 0::2], members[:, 1::2]
    swap = (second - first) * rng.integers(2, size=first.shape, dtype=bool)
    halves = np.stack([first + swap, second - swap], axis=1).reshape(2 * intervals, -1, width)
    halves = _halve(halves, rng)
    return np.concatenate([halves[0::2], middle, halves[1::2]], axis=1)
