"""Quantile functions for which SciPy's own are too slow, or may search without end.

Their arguments have one shape, and lie where the family's ``is_invertible`` allows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy  # It loads `scipy.stats`, which is slow to import, only when that is used.
from scipy import special

from mcmc_psp._compiled.jit import compiled_loop, inlined
from mcmc_psp._utils.array_types import Floats, Mask

_WALK_FROM_ZERO = 60  # Below this mean, walking up from 0 is cheaper than one call of the cdf.
_LONGEST_WALK = 2000  # After this number of steps a walk gives way to bisection.
_HEAVY_TAIL = 500  # With a tail this many counts long, bisection is faster than a walk.
LARGEST_EXACT = 2.0**53
"""Up to here a float holds every whole number."""


# The table of normal quantiles has the middles of equal steps of u. It leaves out the two tails.
_NORMAL_STEPS = 2048
_NORMAL_TAIL = 0.02


def normal_quantile(u: Floats) -> Floats:
    """The standard normal's, within 1e-10: Taylor's series from a table, and SciPy in the tails."""
    levels = np.ravel(u)
    z = np.empty(len(levels))
    _sum_series(_normal_table(), levels, z)
    beyond = np.flatnonzero(np.isnan(z))
    z[beyond] = special.ndtri(levels[beyond])
    return z.reshape(u.shape)


@cache
def _normal_table() -> Floats:
    """A row for each step, with the quantile and its slope."""
    u = (np.arange(_NORMAL_STEPS) + 0.5) / _NORMAL_STEPS
    z = np.where(np.minimum(u, 1 - u) > _NORMAL_TAIL, special.ndtri(u), np.nan)
    return np.column_stack([z, np.sqrt(2 * np.pi) * np.exp(z**2 / 2)])


@compiled_loop
def _sum_series(table: Floats, u: Floats, out: Floats) -> None:
    for i in range(len(u)):
        row = np.uint32(u[i] * _NORMAL_STEPS if 0 < u[i] < 1 else 0)
        z, d = table[row, 0], table[row, 1] * (u[i] - (row + 0.5) / _NORMAL_STEPS)
        rest = (1 / 6 + z * z * (1 / 3)) + d * z * (7 / 24 + z * z * (1 / 4))
        out[i] = z + d * (1 + d * (z / 2 + d * rest))


# The table of gamma quantiles has a row for each 1 / sqrt(shape), and a column for each ndtri(u).
_SPREAD_STEP = 0.01
_SCORE_STEP = 0.04
_MAX_SPREAD = 1.7
_MAX_SCORE = 5


def gamma_quantile(u: Floats, shape: Floats) -> Floats:
    """The quantile of Gamma(shape, 1), to a relative 1e-7.

    With ``s = 1 / sqrt(shape)``, ``log(x / shape) / s`` is a smooth function of s and ``ndtri(u)``.
    It is interpolated in a table, and SciPy finds the quantiles beyond that.
    """
    spread, x = 1 / np.sqrt(shape), np.empty(u.shape)
    rows, columns = spread / _SPREAD_STEP, (normal_quantile(u) + _MAX_SCORE) / _SCORE_STEP
    _interpolate(_gamma_table(), rows.ravel(), columns.ravel(), x.ravel())
    x = shape * np.exp(spread * x)
    if (beyond := np.isnan(x)).any():
        x[beyond] = special.gammaincinv(shape[beyond], u[beyond])
    return x


@cache
def _gamma_table() -> Floats:
    scores = np.arange(-_MAX_SCORE, _MAX_SCORE, _SCORE_STEP)
    spreads = np.arange(_SPREAD_STEP, _MAX_SPREAD, _SPREAD_STEP)[:, None]
    quantiles = special.gammaincinv(spreads**-2, special.ndtr(scores))
    return np.vstack([scores, np.log(quantiles * spreads**2) / spreads])


@compiled_loop
def _interpolate(table: Floats, rows: Floats, columns: Floats, out: Floats) -> None:
    """Cubic interpolation at fractional rows and columns; NaN beyond the table."""
    height, width = table.shape
    for k in range(len(out)):
        if not (0 <= rows[k] < height - 2 and 1 <= columns[k] < width - 2):
            out[k] = np.nan
            continue
        i, j = max(int(rows[k]), 1), int(columns[k])
        down, across = _cubic_weights(rows[k] - i), _cubic_weights(columns[k] - j)
        total = 0.0
        for a in range(4):
            for b in range(4):
                total += down[a] * across[b] * table[np.uint64(i + a - 1), np.uint64(j + b - 1)]
        out[k] = total


@inlined
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange's weights at t, for the points -1, 0, 1 and 2."""
    inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) / 2
    return inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)


def geometric_quantile(u: Floats, p: Floats) -> Floats:
    """The smallest number of trials whose cdf reaches u."""
    return np.maximum(np.ceil(np.log1p(-u) / np.log1p(-p)), 1)


def poisson_quantile(u: Floats, mean: Floats) -> Floats:
    """The smallest count whose cdf reaches u."""

    def cdf(k: Floats, at: Mask) -> Floats:
        return special.pdtr(k, mean[at])

    def log_pmf(k: Floats, at: Mask) -> Floats:
        return k * np.log(mean[at]) - mean[at] - special.gammaln(k + 1)

    return _invert(u, np.zeros_like(mean), mean, -mean, cdf, log_pmf)


def binomial_quantile(u: Floats, n: Floats, p: Floats) -> Floats:
    """As `poisson_quantile`. It counts the rarer outcome, which keeps the walk short."""
    flipped = p > 0.5
    u, p = np.where(flipped, 1 - u, u), np.minimum(p, 1 - p)

    def cdf(k: Floats, at: Mask) -> Floats:
        return scipy.stats.binom.cdf(k, n[at], p[at])

    def log_pmf(k: Floats, at: Mask) -> Floats:
        return scipy.stats.binom.logpmf(k, n[at], p[at])

    odds = p / (1 - p)
    k = _invert(u, -odds, (n + 1) * odds, n * np.log1p(-p), cdf, log_pmf, largest=n)
    return np.where(flipped, n - k, k)


def negative_binomial_quantile(u: Floats, r: Floats, p: Floats) -> Floats:
    """As `poisson_quantile`, for the failures before success number r."""

    def cdf(k: Floats, at: Mask) -> Floats:
        return special.betainc(r[at], k + 1, p[at])

    def log_pmf(k: Floats, at: Mask) -> Floats:
        return scipy.stats.nbinom.logpmf(k, r[at], p[at])

    heavy = np.minimum(r, 1) / p > _HEAVY_TAIL
    return _invert(u, 1 - p, (r - 1) * (1 - p), r * np.log(p), cdf, log_pmf, heavy=heavy)


def _invert(
    u: Floats,
    a: Floats,
    b: Floats,
    log_pmf_of_zero: Floats,
    cdf: Callable[[Floats, Mask], Floats],
    log_pmf: Callable[[Floats, Mask], Floats],
    *,
    largest: Floats | float = LARGEST_EXACT,
    heavy: Mask | bool = False,
) -> Floats:
    """Invert a count whose probabilities follow Panjer's recursion, ``p[k] = (a + b / k) p[k-1]``.

    ``cdf`` and ``log_pmf`` take counts, and a mask of the elements that those belong to. Where the
    mean is large the walk begins at the normal approximation. ``heavy`` elements skip the walk.
    """
    mean = (a + b) / (1 - a)
    sd = np.sqrt(mean / (1 - a))
    largest = np.broadcast_to(largest, u.shape)
    k, mass = np.where(heavy, np.nan, np.zeros(u.shape)), np.exp(log_pmf_of_zero)
    total = mass.copy()
    if (large := (mean > _WALK_FROM_ZERO) & ~np.isnan(k)).any():
        k[large] = (
            (mean[large] + sd[large] * special.ndtri(u[large])).round().clip(0, largest[large])
        )
        total[large], mass[large] = cdf(k[large], large), np.exp(log_pmf(k[large], large))
    counts = k.ravel()
    walk(u.ravel(), a.ravel(), b.ravel(), total.ravel(), mass.ravel(), counts)
    k = counts.reshape(u.shape)

    if (left := np.isnan(k)).any():
        # By Cantelli's inequality the quantile lies between these.
        root_odds = np.sqrt(u[left] / (1 - u[left]))
        low = np.floor(mean[left] - sd[left] / root_odds).clip(0)
        high = np.minimum(np.ceil(mean[left] + sd[left] * root_odds), largest[left])
        k[left] = smallest_count(lambda count: cdf(count, left) >= u[left], low, high)
    return np.minimum(k, largest)


def smallest_count(reached: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    """By bisection, the smallest whole number from low to high at which ``reached`` holds."""
    for _ in range(int(np.max(high - low, initial=0)).bit_length()):
        middle = low + (high - low) // 2
        enough = reached(middle) | (low == high)
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return high


@compiled_loop
def walk(u: Floats, a: Floats, b: Floats, cdf: Floats, pmf: Floats, counts: Floats) -> None:
    """Step each count, whose cdf and pmf are given, to the smallest one whose cdf reaches u.

    A count that is NaN stays so, and one that is too many steps away becomes NaN.
    """
    for i in range(len(u)):
        k, total, mass, steps = counts[i], cdf[i], pmf[i], 0
        if np.isnan(k):
            continue
        while total < u[i] and steps < _LONGEST_WALK:
            ratio = a[i] + b[i] / (k + 1)
            if not ratio >= 1 and not mass * ratio > 1e-18:  # Only rounding keeps the cdf below u.
                break
            k, mass, steps = k + 1, mass * ratio, steps + 1
            total += mass
        while k > 0 and total - mass >= u[i] and steps < _LONGEST_WALK:
            total -= mass
            mass /= a[i] + b[i] / k
            k, steps = k - 1, steps + 1
        counts[i] = k if steps < _LONGEST_WALK else np.nan
