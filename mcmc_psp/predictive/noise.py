"""Balanced draws of one random variable, given its parameters in every posterior draw.

They come from its quantile function, or from PyMC's own sampler where that function is not safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.parallel import spans
from mcmc_psp._utils.progress import Advance
from mcmc_psp.predictive.families import DERIVED_FAMILIES, FAMILIES, Family
from mcmc_psp.predictive.pooled_strata import pooled_uniforms, predictions_overlap
from mcmc_psp.predictive.uniforms import BLOCK_SIZES, for_column_chunks, stratified_uniforms

if TYPE_CHECKING:
    from mcmc_psp.adapters.pymc.graph import Noise

Uniforms = Callable[[Floats, Floats | None], Floats]
"""Gives balanced (draws, columns) uniforms for a location and a spread."""

# Where no quantile function is known, this number of independent draws are ranked in its place.
# Means then gain about half this factor in squared error.
_REPLICATES = 16
_REJECTION_ROUNDS = 10_000  # Tries to land within a truncated variable's bounds, as in PyMC.
_REJECTION_BATCH = 256  # With few elements at a time, hopeless bounds are found out quickly.


def draw_balanced(
    noise: Noise,
    parameters: list[np.ndarray],
    selector: np.ndarray | None,
    out: np.ndarray,
    rng: np.random.Generator,
    advance: Advance,
    is_one_draw: bool = False,
) -> None:
    """Fill ``out``, which is (draws, ...) and may share its memory with a parameter.

    A parameter's first axis has the draws, or length 1 if it is the same in all. ``selector`` says
    which component of a mixture each element takes, if this variable is one of those. With
    ``is_one_draw``, the rows are replicates of one draw.
    """
    count, support = len(out), noise.family == "multivariate_normal"
    shape = out.shape[1 : out.ndim - support]
    flat = out.reshape(count, math.prod(shape), *out.shape[out.ndim - support :])
    if selector is not None and selector.shape[1:] != shape[: selector.ndim - 1]:
        selector = None

    def fill(columns: slice, chunk_rng: np.random.Generator) -> None:
        pairs = zip(parameters, noise.core_ndims, strict=True)
        given = [_columns_of(array, core, shape, columns) for array, core in pairs]
        groups = None
        if selector is not None:  # One distribution may hold all components along its last axis.
            padded = selector.reshape(selector.shape + (1,) * (len(shape) + 1 - selector.ndim))
            groups = _columns_of(padded, 0, shape, columns)
        uniforms = partial(_uniforms, groups, count, chunk_rng)
        with np.errstate(all="ignore"):
            if support and is_one_draw:
                values = _multivariate_replicates(noise, count, chunk_rng, *_as_floats(given))
            elif support:
                values = _multivariate_normal(noise, uniforms, count, *_as_floats(given))
            else:
                # Each parameter is read several times, which is slow while its rows lie far apart.
                dense = map(np.ascontiguousarray, given)
                given = [np.broadcast_to(array, (count, *array.shape[1:])) for array in dense]
                values = _univariate(noise, given, uniforms, chunk_rng)
        flat[:, columns] = values

    for_column_chunks(fill, count * math.prod(flat.shape[2:]), flat.shape[1], rng, advance)


def _columns_of(array: np.ndarray, core: int, shape: tuple[int, ...], columns: slice) -> np.ndarray:
    """Some elements of a parameter, as (draws, columns, ...), without broadcasting all of it."""
    inner = array.shape[array.ndim - core :]
    missing = len(shape) + 1 + core - array.ndim
    array = array.reshape(len(array), *(1,) * missing, *array.shape[1:])
    array = np.broadcast_to(array, (len(array), *shape, *inner))
    if len(shape) > 1:
        where: list[Any] = [*np.unravel_index(np.arange(columns.start, columns.stop), shape)]
        return array[:, *where]
    return (array if shape else array[:, None])[:, columns]


def _as_floats(arrays: list[np.ndarray]) -> list[Floats]:
    return [array.astype(float, copy=False) for array in arrays]


def _uniforms(
    groups: np.ndarray | None,
    count: int,
    rng: np.random.Generator,
    location: Floats,
    spread: Floats | None,
) -> Floats:
    location = np.broadcast_to(location, (count, location.shape[1]))
    if spread is None:
        return stratified_uniforms(_set_apart(location, np.zeros(1), groups), rng)
    if not np.isfinite(spread).all():
        spread = np.nan_to_num(spread, posinf=0)
    spread = np.broadcast_to(spread, location.shape)
    pooled = predictions_overlap(location, spread)
    location = _set_apart(location, spread, groups)
    if pooled.all():  # The usual case needs no copies.
        return pooled_uniforms(location, spread, rng)
    u = np.empty(location.shape)
    if pooled.any():
        u[:, pooled] = pooled_uniforms(location[:, pooled], spread[:, pooled], rng)
    u[:, ~pooled] = stratified_uniforms(location[:, ~pooled], rng, spread[:, ~pooled])
    return u


def _set_apart(location: Floats, spread: Floats, groups: np.ndarray | None) -> Floats:
    """Shift draws by their component of a mixture, so that those of each are balanced as a set."""
    if groups is None:
        return location
    location = np.nan_to_num(location, posinf=0, neginf=0)
    gap = 2 * np.ptp(location, axis=0) + 12 * spread.max(axis=0)
    return location + groups * np.where(gap > 0, gap, 1)


def _univariate(
    noise: Noise, given: list[np.ndarray], uniforms: Uniforms, rng: np.random.Generator
) -> np.ndarray:
    """The parameters keep their types, since a float cannot hold every large integer."""
    count = noise.basic_parameter_count
    given, derived = given[:count], _as_floats(given[count:])
    if noise.family == "categorical":
        return _categorical(noise, uniforms, *_as_floats(given))
    if (family := FAMILIES.get(noise.family)) is None:
        replicates = sorted_replicates(noise, given, rng)
        return order_statistic(replicates, uniforms(replicates.mean(0, dtype=float), None))

    parameters = _as_floats(given[:-2] if noise.truncated else given)
    if noise.family == "bernoulli" and not noise.truncated and noise.selector is None:
        if not family.is_invertible(*parameters).all():
            raise invalid_parameters(noise, "such as a probability above 1")
        return _bernoulli(parameters[0], rng)
    if noise.derived_family:
        u = uniforms(*DERIVED_FAMILIES[noise.derived_family](*derived))
    else:
        u = uniforms(*family.normal_approximation(*parameters))
    return _invert_where_safe(noise, family, u, given, family.is_invertible(*parameters), rng)


def _invert_where_safe(
    noise: Noise,
    family: Family,
    u: Floats,
    given: list[np.ndarray],
    safe: Mask,
    rng: np.random.Generator,
) -> np.ndarray:
    """The quantiles at u. PyMC's sampler draws the other elements, or says what is wrong."""
    at: Any = ... if safe.all() else safe  # The usual case needs no copies.
    parameters = _as_floats([array[at] for array in given])
    quantiles = np.full(u.shape, np.nan)
    if noise.truncated:
        *parameters, lower, upper = parameters
        quantiles[at] = family.truncated_quantile(u[at], lower, upper, *parameters)
    else:
        quantiles[at] = family.quantile(u[at], *parameters)
        if np.isnan(quantiles[at]).any():
            raise invalid_parameters(noise)

    values, rest = quantiles.astype(noise.dtype, copy=False), np.isnan(quantiles)
    if rest.any():
        given = [array[rest] for array in given]
        if noise.truncated:
            values[rest] = within_bounds(noise, given, rng)
        else:
            replicates = sorted_replicates(noise, given, rng)
            values[rest] = order_statistic(replicates, u[rest])
    return values


def _bernoulli(p: Floats, rng: np.random.Generator) -> Floats:
    """Systematic sampling (Madow, 1949), which leaves the number of successes within 1 of sum(p).

    The draws are taken in the order of p, shuffled among neighbours for each column on its own.
    """
    ranks = np.argsort(np.argsort(p, axis=0), axis=0)
    order = np.argsort(ranks + 2 * BLOCK_SIZES[0] * rng.random(p.shape), axis=0)
    totals = np.cumsum(np.take_along_axis(p, order, axis=0), axis=0)
    steps = np.diff(np.floor(totals + rng.random(p.shape[1])), axis=0, prepend=0)
    values = np.empty(p.shape)
    np.put_along_axis(values, order, steps.clip(0, 1), axis=0)
    return values


def _categorical(noise: Noise, uniforms: Uniforms, probabilities: Floats) -> np.ndarray:
    cdf = np.cumsum(probabilities, axis=-1)
    if not ((probabilities > -1e-9).all() and (np.abs(cdf[..., -1] - 1) < 1e-3).all()):
        raise invalid_parameters(noise, "such as probabilities that do not sum to 1")
    codes = np.arange(cdf.shape[-1])
    mean = probabilities @ codes
    spread = np.sqrt(np.abs(probabilities @ codes**2 - mean**2)) if len(codes) > 2 else None
    return (cdf[..., :-1] <= (uniforms(mean, spread) * cdf[..., -1])[..., None]).sum(axis=-1)


def _multivariate_normal(
    noise: Noise, uniforms: Uniforms, count: int, mean: Floats, cov: Floats
) -> Floats:
    """Draw each element given those before it, balanced against its conditional mean and sd.

    This is ``mean + L z`` for the Cholesky factor L. Balancing z[k] against all that comes before
    it in row k balances that element's whole distribution, and not only its mean.
    """
    root = _checked_root(noise, cov)
    values, z = np.empty((2, count, *mean.shape[1:]))
    for k in range(mean.shape[-1]):
        conditional = mean[..., k] + np.einsum("...j,...j->...", root[..., k, :k], z[..., :k])
        z[..., k] = ndtri(uniforms(conditional, root[..., k, k]))
        values[..., k] = conditional + root[..., k, k] * z[..., k]
    return values


def _multivariate_replicates(
    noise: Noise, count: int, rng: np.random.Generator, mean: Floats, cov: Floats
) -> Floats:
    """``mean + L z`` for a Latin hypercube z. The loop above would be too slow for every draw."""
    z = ndtri(stratified_uniforms(np.zeros((count, mean[0].size)), rng))
    z = z.reshape(count, *mean.shape[1:])
    return np.asarray(
        mean + np.einsum("...ij,...j->...i", _checked_root(noise, cov), z, optimize=True)
    )


def _checked_root(noise: Noise, cov: Floats) -> Floats:
    root = _triangular_root(cov)
    # As in PyMC, NaN passes from a parameter to the values.
    if (np.isnan(root).any(axis=(-2, -1)) & ~np.isnan(cov).any(axis=(-2, -1))).any():
        raise invalid_parameters(noise, "such as a covariance with a negative variance")
    return root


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


def invalid_parameters(noise: Noise, detail: str = "such as a negative scale") -> ValueError:
    """The error for parameters from which nothing can be drawn."""
    return ValueError(
        f"In some draws, the {noise.family} distribution of {noise.name!r} has parameters that are "
        f"NaN or out of range, {detail}. Check the model, and any new data."
    )


def sorted_replicates(
    noise: Noise, given: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Several independent draws of each element, in order along a new first axis."""
    return np.sort(_sample(noise, given, _REPLICATES, rng), axis=0)


def order_statistic(replicates: np.ndarray, u: Floats) -> np.ndarray:
    """The replicate of rank u. A rank that is uniform whatever they are gives an exact draw."""
    ranks = (len(replicates) * u).astype(np.int64)
    return np.take_along_axis(replicates, ranks[None], axis=0)[0]


def within_bounds(noise: Noise, given: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Draw by rejection. The parameters are vectors, and the last two are the bounds."""
    *parameters, lower, upper = given
    values = np.empty(len(lower), noise.dtype)
    if (np.isnan(lower) | np.isnan(upper) | (lower > upper)).any():
        raise invalid_parameters(noise, "such as a lower bound above the upper one")
    for batch in spans(len(values), _REJECTION_BATCH):
        pending = np.arange(batch.start, batch.stop)
        for _ in range(_REJECTION_ROUNDS):
            drawn = _sample(noise, [array[pending] for array in parameters], 1, rng)[0]
            values[pending] = drawn
            pending = pending[(drawn < lower[pending]) | (drawn > upper[pending])]
            if not len(pending):
                break
        else:
            raise ValueError(
                f"In some draws, the {noise.family} distribution of {noise.name!r} has next to no "
                f"probability between its bounds, {lower[pending[0]]} and {upper[pending[0]]}. "
                "Check the bounds, the model and any new data."
            )
    return values


def _sample(
    noise: Noise, given: list[np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count, ...) draws. As in PyMC, NaN passes from a parameter to a real value."""
    known = ~np.isnan(given).any(axis=0)
    values = np.empty((count, *known.shape), noise.dtype)
    if not known.all():
        if noise.dtype.kind != "f":
            raise invalid_parameters(noise)
        values[:, ~known] = np.nan
    if known.any():
        try:
            size = count, int(known.sum())
            values[:, known] = noise.sample(rng, [array[known] for array in given], size)
        except (ValueError, OverflowError) as error:
            reason = str(error).split(". ")[0].rstrip(".")
            raise invalid_parameters(noise, f"and PyMC's sampler says {reason!r}") from error
    if np.isnan(values[:, np.isfinite(given).all(axis=0)]).any():
        raise invalid_parameters(noise)
    return values
