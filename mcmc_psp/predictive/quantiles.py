"""Quantile functions for which SciPy's own are too slow. Their arguments have one shape."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats, Mask

_WALK_FROM_ZERO = 60  # Below this mean, walking up from 0 is cheaper than one call of the cdf.
_LONGEST_WALK = 500  # If a walk could be longer than this, SciPy's search is the faster.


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
    far = ~(np.abs(g) + np.abs(ratio) < 0.04) | (shape > 1e6) | (u > 1 - 1e-9)
    x[far] = special.gammaincinv(shape[far], u[far])
    return x


def poisson_quantile(u: Floats, mean: Floats) -> Floats:
    """The least count whose cdf reaches u; NaN for parameters that are not valid."""
    mean = np.where(mean >= 0, mean, np.nan)

    def start(k: Floats, at: Mask) -> tuple[Floats, Floats]:
        log_pmf = k * np.log(mean[at]) - mean[at] - special.gammaln(k + 1)
        return special.pdtr(k, mean[at]), log_pmf

    return _invert(u, np.zeros_like(mean), mean, -mean, start)


def binomial_quantile(u: Floats, n: Floats, p: Floats) -> Floats:
    """As `poisson_quantile`. It counts the rarer outcome, which keeps the walk short."""
    flipped = p > 0.5
    p = np.where((p >= 0) & (p <= 1) & (n >= 0), np.minimum(p, 1 - p), np.nan)

    def start(k: Floats, at: Mask) -> tuple[Floats, Floats]:
        return stats.binom.cdf(k, n[at], p[at]), stats.binom.logpmf(k, n[at], p[at])

    odds = p / (1 - p)
    k = _invert(np.where(flipped, 1 - u, u), -odds, (n + 1) * odds, n * np.log1p(-p), start, n)
    return np.where(flipped, n - k, k)


def negative_binomial_quantile(u: Floats, r: Floats, p: Floats) -> Floats:
    """As `poisson_quantile`, for the failures before success number r."""
    p = np.where((p > 0) & (p <= 1) & (r > 0), p, np.nan)
    slow = np.minimum(r, 1) / p > _LONGEST_WALK
    easy = np.where(slow, 1, p)

    def start(k: Floats, at: Mask) -> tuple[Floats, Floats]:
        return special.betainc(r[at], k + 1, p[at]), stats.nbinom.logpmf(k, r[at], p[at])

    k = _invert(u, 1 - easy, (r - 1) * (1 - easy), r * np.log(easy), start)
    if slow.any():
        k[slow] = stats.nbinom.ppf(u[slow], r[slow], p[slow])
    return k


def _invert(
    u: Floats,
    a: Floats,
    b: Floats,
    log_pmf: Floats,
    start: Callable[[Floats, Mask], tuple[Floats, Floats]],
    most: Floats | None = None,
) -> Floats:
    """Invert a count whose probabilities follow Panjer's recursion, ``p[k] = (a + b / k) p[k-1]``.

    ``log_pmf`` is that of 0. Where the mean is large the walk begins at the normal approximation,
    and ``start(k, where)`` gives the cdf and the log of the pmf there.
    """
    mean = (a + b) / (1 - a)
    k, pmf = np.where(np.isfinite(mean), 0.0, np.nan), np.exp(log_pmf)
    cdf = pmf.copy()
    if (large := np.isfinite(mean) & (mean > _WALK_FROM_ZERO)).any():
        guess = mean[large] + np.sqrt(mean[large] / (1 - a[large])) * special.ndtri(u[large])
        k[large] = guess.round().clip(0, None if most is None else most[large])
        cdf[large], logs = start(k[large], large)
        pmf[large] = np.exp(logs)
    counts = k.ravel()
    walk(u.ravel(), a.ravel(), b.ravel(), cdf.ravel(), pmf.ravel(), counts)
    return counts.reshape(u.shape)


@compiled
def walk(u: Floats, a: Floats, b: Floats, cdf: Floats, pmf: Floats, counts: Floats) -> None:
    """Step each count, whose cdf and pmf are given, to the least one whose cdf reaches u."""
    for i in range(len(u)):
        k, total, mass = counts[i], cdf[i], pmf[i]
        while total < u[i]:
            ratio = a[i] + b[i] / (k + 1)
            if not ratio >= 1 and not mass * ratio > 1e-18:  # Only rounding keeps the cdf below u.
                break
            k, mass = k + 1, mass * ratio
            total += mass
        while k > 0 and total - mass >= u[i]:
            total -= mass
            mass /= a[i] + b[i] / k
            k -= 1
        counts[i] = k
