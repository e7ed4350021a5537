"""Distributions as inverse distribution functions, under PyTensor's names and parameters.

PyMC builds most of its distributions from these few. Any other distribution of one number is
balanced through its order statistics, so an entry here only adds precision and speed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.predictive import quantiles

Keys = tuple[Floats, Floats | None]


@dataclass(frozen=True)
class Family:
    """Each field is a function of the parameters, which are arrays of one shape.

    Attributes
    ----------
    frozen
        SciPy's distribution.
    keys
        A location, and a spread unless the location settles it. Noise is balanced against these.
    fast
        The quantile function, with u as its first argument, where SciPy's will not do.
    """

    frozen: Callable[..., Any]
    keys: Callable[..., Keys]
    fast: Callable[..., Floats] | None = None

    def quantile(self, u: Floats, *parameters: Floats) -> Floats:
        """The value below which a share u lies; NaN for parameters that are not valid."""
        return self.fast(u, *parameters) if self.fast else self.frozen(*parameters).ppf(u)

    def truncated_quantile(self, u: Floats, lower: Floats, upper: Floats, *given: Floats) -> Floats:
        """The same within closed bounds: the quantile at ``F(lower) + u (F(upper) - F(lower))``."""
        frozen = self.frozen(*given)
        if discrete := isinstance(frozen.dist, stats.rv_discrete):
            lower, upper = np.ceil(lower), np.floor(upper)
        low, high = frozen.cdf(lower - discrete), frozen.cdf(upper)
        # Near 1 the cdf has few digits left, so far tails go through the survival function.
        far = low > 0.999
        values = self.quantile(np.where(far, 0.5, low + u * (high - low)), *given)
        if far.any():
            tail = self.frozen(*(parameter[far] for parameter in given))
            low, high = tail.sf(lower[far] - discrete), tail.sf(upper[far])
            values[far] = np.where(low > 0, tail.isf(low + u[far] * (high - low)), np.nan)
        return np.where(lower <= upper, np.clip(values, lower, upper), np.nan)


def _valid(scale: Floats) -> Floats:
    """A scale may be 0, which SciPy refuses, but not less."""
    return np.where(scale >= 0, scale, np.nan)


def _location_scale(distribution: Any, standard: Callable[..., Floats] | None = None) -> Family:
    """A family whose parameters are any shapes, then a location and a scale."""

    def quantile(u: Floats, *parameters: Floats) -> Floats:
        *shapes, location, scale = parameters
        return location + _valid(scale) * (standard or distribution.ppf)(u, *shapes)

    return Family(distribution, lambda *parameters: parameters[-2:], quantile)


def _truncated_normal(mu: Floats, sigma: Floats, lower: Floats, upper: Floats) -> Any:
    return stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


FAMILIES = {
    "normal": _location_scale(stats.norm, special.ndtri),
    "halfnormal": _location_scale(stats.halfnorm),
    "t": _location_scale(stats.t),
    "cauchy": _location_scale(stats.cauchy),
    "halfcauchy": _location_scale(stats.halfcauchy),
    "laplace": _location_scale(stats.laplace),
    "logistic": _location_scale(stats.logistic),
    "gumbel": _location_scale(stats.gumbel_r),
    "truncated_normal": Family(_truncated_normal, lambda mu, sigma, *_: (mu, sigma)),
    "uniform": Family(
        lambda low, high: stats.uniform(low, high - low),
        lambda low, high: ((low + high) / 2, (high - low) / 3),
        lambda u, low, high: low + u * _valid(high - low),
    ),
    "lognormal": Family(
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        lambda mu, sigma: (mu, sigma),
        lambda u, mu, sigma: np.exp(mu + _valid(sigma) * special.ndtri(u)),
    ),
    "exponential": Family(
        lambda scale: stats.expon(scale=scale),
        lambda scale: (scale, None),
        lambda u, scale: -_valid(scale) * np.log1p(-u),
    ),
    "weibull": Family(stats.weibull_min, lambda shape: (shape, None)),
    "gamma": Family(
        lambda shape, scale: stats.gamma(shape, scale=scale),
        lambda shape, scale: (np.log(scale) + np.log(shape), shape**-0.5),
        lambda u, shape, scale: _valid(scale) * quantiles.gamma_quantile(u, shape),
    ),
    "invgamma": Family(
        lambda shape, scale: stats.invgamma(shape, scale=scale),
        lambda shape, scale: (np.log(scale) - np.log(shape), shape**-0.5),
    ),
    "beta": Family(stats.beta, lambda a, b: (np.log(a / b), np.sqrt(1 / a + 1 / b))),
    "bernoulli": Family(
        stats.bernoulli,
        lambda p: (p, None),
        lambda u, p: np.where((p >= 0) & (p <= 1), u > 1 - p, np.nan),
    ),
    "binomial": Family(stats.binom, lambda n, p: (n * p, None), quantiles.binomial_quantile),
    "poisson": Family(stats.poisson, lambda mean: (mean, None), quantiles.poisson_quantile),
    "geometric": Family(stats.geom, lambda p: (-p, None)),
    "negative_binomial": Family(
        stats.nbinom,
        lambda r, p: (np.log(r * (1 - p) / p), (r * (1 - p)) ** -0.5),
        quantiles.negative_binomial_quantile,
    ),
}

GUIDES: dict[str, Callable[..., Keys]] = {}

GUIDES: dict[str, Callable[..., Keys]] = {
    "weibull": lambda alpha, beta: (np.log(beta), 1.28 / alpha),
}
