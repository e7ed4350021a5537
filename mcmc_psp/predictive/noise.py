"""Balanced draws of one random variable, given its parameters in every posterior draw."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.progress import Advance
from mcmc_psp.predictive import tuning
from mcmc_psp.predictive.families import FAMILIES
from mcmc_psp.predictive.stratify import stratified_uniforms
from mcmc_psp.predictive.uniforms import for_column_chunks

if TYPE_CHECKING:
    from mcmc_psp.adapters.pymc.graph import Noise

Uniforms = Callable[[Floats, Floats | None], Floats]
"""Gives balanced (draws, columns) uniforms for a location and a spread."""


def draw_balanced(
    noise: Noise,
    parameters: list[np.ndarray],
    selector: np.ndarray | None,
    out: np.ndarray,
    rng: np.random.Generator,
    advance: Advance,
) -> None:
    """Fill ``out``, which is (draws, ...) and may share its memory with a parameter.

    A parameter's first axis has the draws, or length 1 if it is the same in all. ``selector`` says
    which component of a mixture each element takes, if this variable is one of those.
    """
    count, support = len(out), noise.family == "multivariate_normal"
    shape = out.shape[1 : out.ndim - support]
    flat = out.reshape(count, math.prod(shape), *out.shape[out.ndim - support :])
    if selector is not None and selector.shape[1:] != shape[: selector.ndim - 1]:
        selector = None

    def fill(columns: slice, own: np.random.Generator) -> None:
        pairs = zip(parameters, noise.core_ndims, strict=True)
        given = [_columns_of(array, core, shape, columns) for array, core in pairs]
        groups = None
        if selector is not None:  # One distribution may hold all components along its last axis.
            padded = selector.reshape(selector.shape + (1,) * (len(shape) + 1 - selector.ndim))
            groups = _columns_of(padded, 0, shape, columns)
        uniforms = partial(_uniforms, groups, count, own)
        with np.errstate(all="ignore"):
            if support:
                values = _multivariate_normal(uniforms, count, *given)
            else:
                given = [np.broadcast_to(array, (count, *array.shape[1:])) for array in given]
                values = _univariate(noise, given, uniforms, own)
        _refuse_invalid(noise, values, given)
        flat[:, columns] = values

    for_column_chunks(fill, count * math.prod(flat.shape[2:]), flat.shape[1], rng, advance)


def _columns_of(array: np.ndarray, core: int, shape: tuple[int, ...], columns: slice) -> Floats:
    """Some elements of a parameter, as (draws, columns, ...), without broadcasting all of it."""
    inner = array.shape[array.ndim - core :]
    missing = len(shape) + 1 + core - array.ndim
    array = array.reshape(len(array), *(1,) * missing, *array.shape[1:])
    array = np.broadcast_to(array, (len(array), *shape, *inner))
    if len(shape) > 1:
        where: list[Any] = [*np.unravel_index(np.arange(columns.start, columns.stop), shape)]
        return array[:, *where].astype(float)
    return (array if shape else array[:, None])[:, columns].astype(float, copy=False)


def _uniforms(
    groups: Floats | None,
    count: int,
    rng: np.random.Generator,
    location: Floats,
    spread: Floats | None,
) -> Floats:
    shape = count, location.shape[1]
    location = np.broadcast_to(location, shape)
    if groups is not None:
        # Sort by the component first, so that the draws that use this one are balanced as a set.
        location = np.nan_to_num(location, posinf=0, neginf=0)
        location = location + groups * (2 * np.ptp(location, axis=0) + 1)
    return stratified_uniforms(
        location, rng, spread if spread is None else spread + np.zeros(shape)
    )


def _univariate(
    noise: Noise, given: list[Floats], uniforms: Uniforms, rng: np.random.Generator
) -> np.ndarray:
    if noise.family == "categorical":
        return _categorical(uniforms, *given)
    if noise.family == "bernoulli" and not noise.truncated and noise.selector is None:
        return _bernoulli(given[0], rng)
    if (family := FAMILIES.get(noise.family)) is None:
        return _order_statistic(noise, given, uniforms, rng)
    if noise.truncated:
        *given, lower, upper = given
        return family.truncated_quantile(uniforms(*family.keys(*given)), lower, upper, *given)
    return family.quantile(uniforms(*family.keys(*given)), *given)


def _bernoulli(p: Floats, rng: np.random.Generator) -> Floats:
    """Systematic sampling (Madow, 1949), which leaves the number of successes within 1 of sum(p).

    The draws are taken in the order of p, shuffled among neighbours for each column on its own.
    """
    ranks = np.argsort(np.argsort(p, axis=0), axis=0)
    order = np.argsort(ranks + 2 * tuning.BLOCKS[0] * rng.random(p.shape), axis=0)
    valid = (p >= 0) & (p <= 1)
    totals = np.cumsum(np.take_along_axis(np.where(valid, p, 0), order, axis=0), axis=0)
    steps = np.diff(np.floor(totals + rng.random(p.shape[1])), axis=0, prepend=0)
    values = np.empty(p.shape)
    np.put_along_axis(values, order, steps.clip(0, 1), axis=0)
    return np.where(valid, values, np.nan)


def _categorical(uniforms: Uniforms, probabilities: Floats) -> Floats:
    cdf = np.cumsum(probabilities, axis=-1)
    codes = np.arange(cdf.shape[-1])
    mean = probabilities @ codes
    spread = np.sqrt(np.abs(probabilities @ codes**2 - mean**2)) if len(codes) > 2 else None
    values = (cdf[..., :-1] <= (uniforms(mean, spread) * cdf[..., -1])[..., None]).sum(axis=-1)
    valid = (probabilities > -1e-9).all(axis=-1) & (np.abs(cdf[..., -1] - 1) < 1e-3)
    return np.where(valid, values, np.nan)


def _order_statistic(
    noise: Noise, given: list[Floats], uniforms: Uniforms, rng: np.random.Generator
) -> np.ndarray:
    """Draw K replicates, and keep the one of a balanced rank.

    The rank is uniform and independent of the replicates, so the result is an exact draw.
    """
    count = tuning.REPLICATES
    replicates = np.sort(noise.sample(rng, given, (count, *given[0].shape)), axis=0)
    ranks = (count * uniforms(replicates.mean(0), None)).astype(np.int64)
    return np.take_along_axis(replicates, ranks[None], axis=0)[0]


def _multivariate_normal(uniforms: Uniforms, count: int, mean: Floats, cov: Floats) -> Floats:
    """Draw each element given those before it, balanced against its conditional mean and sd.

    This is ``mean + L z`` for the Cholesky factor L. Balancing z[k] against all that comes before
    it in row k balances that element's whole distribution, and not only its mean.
    """
    root = _triangular_root(cov)
    values, z = np.empty((2, count, *mean.shape[1:]))
    for k in range(mean.shape[-1]):
        conditional = mean[..., k] + np.einsum("...j,...j->...", root[..., k, :k], z[..., :k])
        z[..., k] = ndtri(uniforms(conditional, root[..., k, k]))
        values[..., k] = conditional + root[..., k, k] * z[..., k]
    return values


def _triangular_root(cov: Floats) -> Floats:
    """A lower triangular L with ``L L' = cov``, also if that is singular; NaN if not valid."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(np.nan_to_num(cov))
    root = np.linalg.qr((axes * np.sqrt(variances.clip(0))[..., None, :]).mT, mode="r").mT
    root *= np.where(np.diagonal(root, 0, -2, -1) < 0, -1, 1)[..., None, :]
    valid = (variances[..., 0] >= -1e-6 * variances[..., -1]) & np.isfinite(cov).all(axis=(-2, -1))
    return np.where(valid[..., None, None], root, np.nan)


def _refuse_invalid(noise: Noise, values: np.ndarray, given: list[Floats]) -> None:
    """NaN may pass from a parameter to a real value, as in PyMC, but must not arise here."""
    if not np.isnan(values).any():
        return
    if noise.dtype.kind == "f" and any(np.isnan(array).any() for array in given):
        return
    raise ValueError(
        f"In some draws, the {noise.family} distribution of {noise.name!r} has parameters that are "
        "NaN or out of range, such as a negative scale. Check the model, and any new data."
    )
