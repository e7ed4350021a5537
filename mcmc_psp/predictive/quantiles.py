"""Quantile functions for which SciPy's own are too slow, or may search without end.

Their arguments have one shape, and lie where the family's ``is_invertible`` allows.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats, Mask

_WALK_FROM_ZERO = 60  # Below this mean, walking up from 0 is cheaper than one call of the cdf.
_LONGEST_WALK = 2000  # After this number of steps a walk gives way to bisection.
_HEAVY_TAIL = 500  # With a tail this many counts long, bisection is faster than a walk.
LARGEST_EXACT = 2.0**53
"""Up to here a float holds every whole number."""


def gamma_quantile(u: Floats, shape: Floats) -> Floats:
    """The quantile of Gamma(shape, 1), to a relative 1e-7, from one call of the cdf.

    The start is the approximation of Wilson and Hilferty (1931). It is corrected by the Taylor
    series of the inverse function in ``h = (u - F) / f``, whose terms follow from ``g = -f' / f``.
    """
    x = shape * (1 - 1 / (9 * shape) + special.ndtri(u) / (3 * np.sqrt(shape))) ** 3
    density = np.exp((shape - 1) * np.log(x) - x - special.gammaln(shape))
    h = (u - special.gammainc(shape, x)) / density
    ratio = h / x
    g, slope = h - (shape - 1) * ratio, (shape - 1) * ratio**2  # These are g h, and g' h**2.
    x += h * (1 + g / 2 + (2 * g * g + slope) / 6 + (g * (6 * g * g + 7 * slope) / 24))
    x -= h * slope * ratio / 12
    far = ~(np.abs(g) + np.abs(ratio) < 0.04) | (u > 1 - 1e-9)
    x[far] = special.gammaincinv(shape[far], u[far])
    return x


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
        return stats.binom.cdf(k, n[at], p[at])

    def log_pmf(k: Floats, at: Mask) -> Floats:
        return stats.binom.logpmf(k, n[at], p[at])

    odds = p / (1 - p)
    k = _invert(u, -odds, (n + 1) * odds, n * np.log1p(-p), cdf, log_pmf, largest=n)
    return np.where(flipped, n - k, k)


def negative_binomial_quantile(u: Floats, r: Floats, p: Floats) -> Floats:
    """As `poisson_quantile`, for the failures before success number r."""

    def cdf(k: Floats, at: Mask) -> Floats:
        return special.betainc(r[at], k + 1, p[at])

    def log_pmf(k: Floats, at: Mask) -> Floats:
        return stats.nbinom.logpmf(k, r[at], p[at])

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


@compiled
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
