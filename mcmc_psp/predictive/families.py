"""Distributions as inverse distribution functions, under PyTensor's names and parameters.

PyMC builds most of its distributions from these few. Any other distribution of one number is
balanced through its order statistics, so an entry here only adds precision and speed. So are
parameters outside the range in which an inverse is known to be accurate and quick.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp.predictive import quantiles

LocationSpread = tuple[Floats, Floats | None]

_FAR_TAIL = 1e-3  # A probability. Beyond it, a truncated quantile is found from that tail's end.
# The incomplete gamma and beta functions invert accurately for shapes and Poisson means in here.
_SMALLEST_SHAPE = 0.05
_LARGEST_SHAPE = 1e6
# Up to this number of trials, or this mean, the log of a count's probability keeps five digits.
_LARGEST_COUNT = 1e9


@dataclass(frozen=True)
class Family:
    """Each field is a function of the parameters, which are arrays of one shape.

    Attributes
    ----------
    frozen
        SciPy's distribution.
    normal_approximation
        A location and a spread, on a scale on which the distribution is roughly normal. Noise is
        balanced against these. A distribution of two values has no spread.
    is_invertible
        Where the quantile function may be called. That leaves out NaN and all that is not valid.
    fast_quantile
        The quantile function, with u as its first argument, where SciPy's will not do.
    """

    frozen: Callable[..., Any]
    normal_approximation: Callable[..., LocationSpread]
    is_invertible: Callable[..., Mask]
    fast_quantile: Callable[..., Floats] | None = None

    def quantile(self, u: Floats, *parameters: Floats) -> Floats:
        """The value below which a share u lies."""
        if self.fast_quantile is None:
            return self.frozen(*parameters).ppf(u)
        return self.fast_quantile(u, *parameters)

    def truncated_quantile(self, u: Floats, lower: Floats, upper: Floats, *given: Floats) -> Floats:
        """The same within closed bounds: the quantile at ``F(lower) + u (F(upper) - F(lower))``.

        It is NaN, whatever u is, where rounding hides the probability between the bounds.
        """
        frozen = self.frozen(*given)
        discrete = isinstance(frozen.dist, scipy.stats.rv_discrete)
        if discrete:
            lower, upper = np.ceil(lower).clip(0), np.floor(upper)
        before = lower - 1 if discrete else lower
        low, high = frozen.cdf(before), frozen.cdf(upper)

        def part(at: Mask) -> Any:
            return self.frozen(*(parameter[at] for parameter in given))

        # Near 1 the cdf has few digits left, so the far right tail uses the survival function.
        right = low > 1 - _FAR_TAIL
        if right.any():
            low[right], high[right] = part(right).sf(before[right]), part(right).sf(upper[right])
        level = (low + u * (high - low)).clip(1e-320, 1 - 2.0**-53)
        resolved = (lower <= upper) & (np.abs(high - low) > 1e-12 * low + 1e-300)
        right &= resolved
        # A count's fast quantile function starts from the bulk, and is lost far to the left of it.
        left = resolved & ~right & (high < _FAR_TAIL) & discrete

        values = self.quantile(np.where(resolved & ~right & ~left, level, 0.5), *given)
        if left.any():
            cdf = part(left).cdf
            values[left] = quantiles.smallest_count(
                lambda k: cdf(k) >= level[left], lower[left], upper[left]
            )
        if right.any() and discrete:
            sf, most = part(right).sf, np.minimum(upper[right], quantiles.LARGEST_EXACT)
            values[right] = quantiles.smallest_count(
                lambda k: sf(k) <= level[right], lower[right], most
            )
        elif right.any():
            values[right] = part(right).isf(level[right])
        if not discrete:
            resolved |= lower == upper
        return np.where(resolved, np.clip(values, lower, upper), np.nan)


def _between(values: Floats, low: float, high: float) -> Mask:
    return (values >= low) & (values <= high)


def _is_scale(scale: Floats) -> Mask:
    """A scale may be 0, though SciPy refuses that."""
    return np.isfinite(scale) & (scale >= 0)


def _is_shape(shape: Floats) -> Mask:
    return _between(shape, _SMALLEST_SHAPE, _LARGEST_SHAPE)


def _is_location_and_scale(location: Floats, scale: Floats) -> Mask:
    return np.isfinite(location) & _is_scale(scale)


def _scipys(name: str) -> Callable[..., Any]:
    """A distribution of ``scipy.stats``. That is slow to import, and often not needed."""
    return lambda *parameters: getattr(scipy.stats, name)(*parameters)


def _location_scale(name: str, standard: Callable[..., Floats] | None = None) -> Family:
    """A family whose parameters are a location and a scale."""

    def quantile(u: Floats, location: Floats, scale: Floats) -> Floats:
        return location + scale * (standard or getattr(scipy.stats, name).ppf)(u)

    return Family(
        _scipys(name), lambda location, scale: (location, scale), _is_location_and_scale, quantile
    )


def _truncated_normal(mu: Floats, sigma: Floats, lower: Floats, upper: Floats) -> Any:
    return scipy.stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


def _truncated_normal_quantile(
    u: Floats, mu: Floats, sigma: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The upper half is mirrored, because SciPy may lose a u that is next to 1."""
    scale = np.where(u > 0.5, -sigma, sigma)
    ends = (lower - mu) / scale, (upper - mu) / scale
    z = scipy.stats.truncnorm.ppf(np.minimum(u, 1 - u), np.minimum(*ends), np.maximum(*ends))
    return np.clip(mu + scale * z, lower, upper)


def _truncated_normal_approximation(
    mu: Floats, sigma: Floats, lower: Floats, upper: Floats
) -> LocationSpread:
    """From the quantiles, since a bound that cuts deep hides most of a change in mu."""
    # Bounds to the right of mu are mirrored, because the cdf has more digits on the left.
    scale = np.where(lower > mu, -sigma, sigma)
    first, last = special.ndtr((lower - mu) / scale), special.ndtr((upper - mu) / scale)
    return _from_quantiles(lambda u: mu + scale * special.ndtri(first + u * (last - first)))


def _kumaraswamy_approximation(a: Floats, b: Floats) -> LocationSpread:
    return _from_quantiles(lambda u: special.logit((1 - (1 - u) ** (1 / b)) ** (1 / a)))


def _asymmetric_laplace_approximation(b: Floats, kappa: Floats, mu: Floats) -> LocationSpread:
    """About the median, and the sd of a normal with the same quartiles."""
    return mu + 0.7 * (1 / kappa - kappa) / b, 0.8 * np.hypot(kappa, 1 / kappa) / b


def _from_quantiles(quantile: Callable[[float], Floats]) -> LocationSpread:
    """The mean and sd of the normal that has the same quantiles at one sd from its mean."""
    low, high = quantile(0.16), quantile(0.84)
    return (low + high) / 2, (high - low) / 2


def _weibull_approximation(shape: Floats, scale: Floats | float = 1.0) -> LocationSpread:
    """The median and the sd of the logarithm."""
    return np.log(scale) - 0.37 / shape, 1.28 / shape


def _binomial_approximation(n: Floats, p: Floats) -> LocationSpread:
    """On the scale of the count's square root, to which rare successes are the closer to normal."""
    return np.sqrt(n * p), np.sqrt(1 - p) / 2


FAMILIES = {
    "normal": _location_scale("norm", quantiles.normal_quantile),
    "halfnormal": Family(
        _scipys("halfnorm"),
        lambda location, scale: (location + 0.67 * scale, 0.6 * scale),
        _is_location_and_scale,
        lambda u, location, scale: location + scale * np.sqrt(2) * special.erfinv(u),
    ),
    "t": Family(
        _scipys("t"),
        lambda nu, location, scale: (location, scale),
        # With fewer degrees of freedom, the tails pass the 1e100 at which SciPy's search stops.
        lambda nu, location, scale: (nu >= 0.2) & _is_location_and_scale(location, scale),
        lambda u, nu, location, scale: location + scale * scipy.stats.t.ppf(u, nu),
    ),
    "cauchy": _location_scale("cauchy"),
    "halfcauchy": _location_scale("halfcauchy"),
    "laplace": _location_scale("laplace"),
    "logistic": _location_scale("logistic"),
    "gumbel": _location_scale("gumbel_r"),
    "truncated_normal": Family(
        _truncated_normal,
        _truncated_normal_approximation,
        lambda mu, sigma, lower, upper: (
            (sigma > 0) & _is_location_and_scale(mu, sigma) & (lower < upper)
        ),
        _truncated_normal_quantile,
    ),
    "uniform": Family(
        lambda low, high: scipy.stats.uniform(low, high - low),
        lambda low, high: ((low + high) / 2, (high - low) / 3),
        lambda low, high: _is_scale(high - low),
        lambda u, low, high: low + u * (high - low),
    ),
    "lognormal": Family(
        lambda mu, sigma: scipy.stats.lognorm(sigma, scale=np.exp(mu)),
        lambda mu, sigma: (mu, sigma),
        _is_location_and_scale,
        lambda u, mu, sigma: np.exp(mu + sigma * quantiles.normal_quantile(u)),
    ),
    "exponential": Family(
        lambda scale: scipy.stats.expon(scale=scale),
        lambda scale: _weibull_approximation(np.ones_like(scale), scale),
        _is_scale,
        lambda u, scale: -scale * np.log1p(-u),
    ),
    "weibull": Family(_scipys("weibull_min"), _weibull_approximation, _is_shape),
    "gamma": Family(
        lambda shape, scale: scipy.stats.gamma(shape, scale=scale),
        lambda shape, scale: (np.log(scale) + np.log(shape), shape**-0.5),
        lambda shape, scale: _is_shape(shape) & _is_scale(scale),
        lambda u, shape, scale: scale * quantiles.gamma_quantile(u, shape),
    ),
    "invgamma": Family(
        lambda shape, scale: scipy.stats.invgamma(shape, scale=scale),
        lambda shape, scale: (np.log(scale) - np.log(shape), shape**-0.5),
        lambda shape, scale: _is_shape(shape) & _is_scale(scale) & (scale > 0),
    ),
    "beta": Family(
        _scipys("beta"),
        lambda a, b: (np.log(a / b), np.sqrt(1 / a + 1 / b)),
        lambda a, b: _is_shape(a) & _is_shape(b),
    ),
    "bernoulli": Family(
        _scipys("bernoulli"),
        lambda p: (p, None),
        lambda p: _between(p, 0, 1),
        lambda u, p: (u > 1 - p).astype(float),
    ),
    "binomial": Family(
        _scipys("binom"),
        _binomial_approximation,
        lambda n, p: _between(n, 0, _LARGEST_COUNT) & _between(p, 0, 1),
        quantiles.binomial_quantile,
    ),
    "poisson": Family(
        _scipys("poisson"),
        lambda mean: (np.sqrt(mean), np.full_like(mean, 0.5)),
        lambda mean: _between(mean, 0, _LARGEST_SHAPE),
        quantiles.poisson_quantile,
    ),
    "geometric": Family(
        _scipys("geom"),
        # It is an exponential variable, rounded up.
        lambda p: _weibull_approximation(np.ones_like(p), -1 / np.log1p(-p)),
        lambda p: _between(p, 1e-14, 1),  # Every count then fits a float exactly.
        quantiles.geometric_quantile,
    ),
    "negative_binomial": Family(
        _scipys("nbinom"),
        lambda r, p: (np.log(r * (1 - p) / p), (r * (1 - p)) ** -0.5),
        lambda r, p: _is_shape(r) & _between(p, 0, 1) & (r / p <= _LARGEST_COUNT),
        quantiles.negative_binomial_quantile,
    ),
}

DERIVED_FAMILIES: dict[str, Callable[..., LocationSpread]] = {
    "weibull": _weibull_approximation,
    "discrete_weibull": lambda q, beta: _weibull_approximation(beta, (-np.log(q)) ** (-1 / beta)),
    "kumaraswamy": _kumaraswamy_approximation,
    "asymmetriclaplace": _asymmetric_laplace_approximation,
}
"""The normal approximations of distributions that PyMC builds from one basic variable.

The basic variable alone does not know all their parameters: a Weibull is ``beta`` times a standard
one. Each of these distributions rises with its basic variable.
"""
