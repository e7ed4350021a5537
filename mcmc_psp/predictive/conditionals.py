"""The distribution of each element of a variable, given one draw.

All the arrays of one distribution broadcast against one another, and so does the argument of each
method. Nothing here knows which of their axes count draws.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import special, stats

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.predictive.families import FAMILIES

Pair = tuple[Floats, Floats]


class Conditional(ABC):
    """A frozen dataclass, whose fields are arrays, other distributions, or tuples of either."""

    @abstractmethod
    def cdf(self, x: Floats) -> Floats:
        """P(X <= x)."""

    @abstractmethod
    def sf(self, x: Floats) -> Floats:
        """P(X > x), which keeps its digits where it is small."""

    @abstractmethod
    def moments(self) -> Pair:
        """The mean and the variance. One that does not exist is infinite or NaN."""

    @abstractmethod
    def support(self) -> Pair:
        """Bounds that no value lies beyond."""

    def is_count(self) -> bool:
        """Whether all values are whole numbers."""
        return False

    def atoms(self) -> list[Floats]:
        """Single values that have a probability of their own, but for those of a count."""
        return []

    def below(self, x: Floats) -> Floats:
        """P(X < x)."""
        return self.cdf(np.nextafter(x, -np.inf))

    def map(self, function: Callable[[Floats], Floats]) -> Self:
        """The same family, with a function applied to each of its arrays."""

        def apply(field: Any) -> Any:
            if isinstance(field, tuple):
                return tuple(map(apply, field))
            if isinstance(field, Conditional):
                return field.map(function)
            return function(field) if isinstance(field, np.ndarray) else field

        this: Any = self
        return replace(this, **{k: apply(getattr(this, k)) for k in this.__dataclass_fields__})

    def arrays(self) -> list[Floats]:
        """All of its arrays."""
        arrays: list[Floats] = []

        def note(array: Floats) -> Floats:
            arrays.append(array)
            return array

        self.map(note)
        return arrays


class Invertible(Conditional):
    """A distribution that can be scaled, truncated and censored in closed form."""

    @abstractmethod
    def ppf(self, p: Floats) -> Floats:
        """The inverse of `cdf`."""

    @abstractmethod
    def isf(self, p: Floats) -> Floats:
        """The inverse of `sf`."""


@dataclass(frozen=True)
class PointMass(Conditional):
    """A value that the draw fixes."""

    value: Floats

    def cdf(self, x: Floats) -> Floats:
        return (self.value <= x).astype(float)

    def sf(self, x: Floats) -> Floats:
        return (self.value > x).astype(float)

    def moments(self) -> Pair:
        return self.value, np.zeros((1,) * self.value.ndim)

    def support(self) -> Pair:
        return self.value, self.value

    def is_count(self) -> bool:
        return bool((self.value == np.rint(self.value)).all())

    def atoms(self) -> list[Floats]:
        return [self.value]


@dataclass(frozen=True)
class RescaledPointMass(PointMass):
    """Values whose mean and variance are known better than they themselves show.

    Those are the moments of ``shift + scale * value``. The values stay, to keep any bound.
    """

    shift: Floats
    scale: Floats

    def moments(self) -> Pair:
        return PointMass(self.shift + self.scale * self.value).moments()


@dataclass(frozen=True)
class Normal(Invertible):
    """Apart from SciPy's, which is slower and refuses an sd of 0."""

    mean: Floats
    sd: Floats

    def cdf(self, x: Floats) -> Floats:
        return special.ndtr(self.z_score(x))

    def sf(self, x: Floats) -> Floats:
        return special.ndtr(-self.z_score(x))

    def z_score(self, x: Floats) -> Floats:
        """With an sd of 0, the mean itself counts as at or below x."""
        z = (x - self.mean) / self.sd
        return z if self.sd.all() else np.where((x == self.mean) & (self.sd == 0), np.inf, z)

    def ppf(self, p: Floats) -> Floats:
        return self.mean + self.sd * special.ndtri(p)

    def isf(self, p: Floats) -> Floats:
        return self.mean - self.sd * special.ndtri(p)

    def moments(self) -> Pair:
        return self.mean, self.sd**2

    def support(self) -> Pair:
        if self.sd.all():
            return np.full((1, 1, 1), -np.inf), np.full((1, 1, 1), np.inf)
        reach = np.where(self.sd > 0, np.inf, 0)
        return self.mean - reach, self.mean + reach


@dataclass(frozen=True)
class Basic(Invertible):
    """One of the `FAMILIES`, by its name."""

    family: str
    parameters: tuple[Floats, ...]

    @cached_property
    def frozen(self) -> Any:
        """SciPy's distribution."""
        return FAMILIES[self.family].frozen(*self.parameters)

    def cdf(self, x: Floats) -> Floats:
        return self.frozen.cdf(x)

    def sf(self, x: Floats) -> Floats:
        return self.frozen.sf(x)

    def ppf(self, p: Floats) -> Floats:
        return self.frozen.ppf(p)

    def isf(self, p: Floats) -> Floats:
        return self.frozen.isf(p)

    def moments(self) -> Pair:
        mean, variance = self.frozen.stats("mv")
        # SciPy calls a mean infinite even where both tails are too heavy for one.
        return np.where(np.isinf(mean) & np.isinf(self.support()[0]), np.nan, mean), variance

    def support(self) -> Pair:
        low, high = np.broadcast_arrays(*self.frozen.support(), *self.parameters)[:2]
        return low.astype(float), high.astype(float)

    def is_count(self) -> bool:
        return isinstance(self.frozen.dist, stats.rv_discrete)


@dataclass(frozen=True)
class Scaled(Invertible):
    """``shift + scale * X``, for a continuous X."""

    base: Invertible
    shift: Floats
    scale: Floats

    def _by_sign(
        self, if_positive: Callable[..., Floats], other: Callable[..., Floats], at: Floats
    ) -> Floats:
        """A negative scale exchanges the two tails."""
        if (self.scale >= 0).all():
            return if_positive(at)
        return np.where(self.scale >= 0, if_positive(at), other(at))

    def _unscaled(self, x: Floats) -> Floats:
        # With a scale of 0, the shift itself counts as at or below x.
        constant = np.where(x >= self.shift, np.inf, -np.inf)
        return np.where(self.scale == 0, constant, (x - self.shift) / self.scale)

    def _scaled(self, x: Floats) -> Floats:
        return self.shift + np.where(self.scale == 0, 0, self.scale * x)

    def cdf(self, x: Floats) -> Floats:
        return self._by_sign(self.base.cdf, self.base.sf, self._unscaled(x))

    def sf(self, x: Floats) -> Floats:
        return self._by_sign(self.base.sf, self.base.cdf, self._unscaled(x))

    def ppf(self, p: Floats) -> Floats:
        return self._scaled(self._by_sign(self.base.ppf, self.base.isf, p))

    def isf(self, p: Floats) -> Floats:
        return self._scaled(self._by_sign(self.base.isf, self.base.ppf, p))

    def moments(self) -> Pair:
        mean, variance = self.base.moments()
        return self._scaled(mean), self.scale**2 * variance

    def support(self) -> Pair:
        ends = [self._scaled(end) for end in self.base.support()]
        return np.minimum(*ends), np.maximum(*ends)


@dataclass(frozen=True)
class Truncated(Invertible):
    """X, given that it lies within two closed bounds."""

    base: Invertible
    lower: Floats
    upper: Floats

    @cached_property
    def _cut_off(self) -> Pair:
        """The base's probability below the lower bound, and above the upper one."""
        return self.base.below(self.lower), self.base.sf(self.upper)

    def _between(self, low: Floats, high: Floats) -> Floats:
        """The base's P(low < X <= high), from the tail in which that keeps its digits."""
        before = self.base.cdf(low)
        from_right = self.base.sf(low) - self.base.sf(high) if (before > 0.5).any() else 0
        return np.where(before > 0.5, from_right, self.base.cdf(high) - before).clip(0)

    @cached_property
    def mass(self) -> Floats:
        """The base's probability within the bounds."""
        return self._between(np.nextafter(self.lower, -np.inf), self.upper)

    def cdf(self, x: Floats) -> Floats:
        return (
            self._between(np.nextafter(self.lower, -np.inf), np.minimum(x, self.upper)) / self.mass
        )

    def sf(self, x: Floats) -> Floats:
        return (
            self._between(np.maximum(x, np.nextafter(self.lower, -np.inf)), self.upper) / self.mass
        )

    def _inverse(self, share_below: Floats | float, share_above: Floats | float) -> Floats:
        below = self._cut_off[0] + share_below * self.mass
        above = self._cut_off[1] + share_above * self.mass
        values = np.where(below < above, self.base.ppf(below), self.base.isf(above))
        return np.clip(values, self.lower, self.upper)

    def ppf(self, p: Floats) -> Floats:
        return self._inverse(p, 1 - p)

    def isf(self, p: Floats) -> Floats:
        return self._inverse(1 - p, p)

    def moments(self) -> Pair:
        if isinstance(self.base, Normal):
            return self._moments_of_normal(self.base)
        if isinstance(self.base, Basic) and self.is_count():
            return self._moments_of_count(self.base)
        return self._moments_by_quadrature()

    def _moments_of_normal(self, base: Normal) -> Pair:
        low, high = (base.z_score(end).clip(-1e10, 1e10) for end in (self.lower, self.upper))
        at_low, at_high = (stats.norm.pdf(z) / self.mass for z in (low, high))
        variance = 1 + low * at_low - high * at_high - (at_low - at_high) ** 2
        return base.mean + base.sd * (at_low - at_high), base.sd**2 * variance.clip(0)

    def _moments_of_count(self, base: Basic) -> Pair:
        """Each count among the families obeys Panjer's recursion, once it starts at 0.

        With the dispersion r = variance / mean and ``t(k) = k p(k)``, that recursion says
        ``(k - mean) p(k) = r (t(k) - t(k + 1))``. So sums over a range collapse to its two ends.
        """
        (mean, variance), start = base.moments(), base.support()[0]
        low, high = (end.clip(max=1e15) - start for end in self.support())
        mean = mean - start
        dispersion = np.where(mean > 0, variance / mean, 0)
        at_low, past_high = (k * base.frozen.pmf(k + start) / self.mass for k in (low, high + 1))
        first = dispersion * (at_low - past_high)
        ends = (low - 1 - mean) * at_low - (high - mean) * past_high
        return start + mean + first, (dispersion * (ends + mean + first) - first**2).clip(0)

    def _moments_by_quadrature(self) -> Pair:
        """Integrate the quantile function by the tanh-sinh rule, which allows for long tails."""
        median = self._inverse(0.5, 0.5)
        first, second = np.zeros((2, *median.shape))
        for below, above, weight in _tanh_sinh_rule():
            offset = np.nan_to_num(
                self._inverse(below, above) - median, nan=np.nan, posinf=0, neginf=0
            )
            first, second = first + weight * offset, second + weight * offset**2
        # A finite rule cannot see that a tail is too heavy for a moment to exist.
        open_low, open_high = map(np.isinf, self.support())
        has_mean, has_variance = map(np.isfinite, self.base.moments())
        diverges = np.where(open_high, np.inf, 0) - np.where(open_low, np.inf, 0)
        variance = np.where(has_variance | ~(open_low | open_high), second - first**2, np.inf)
        return median + first + np.where(has_mean, 0, diverges), variance

    def support(self) -> Pair:
        low, high = self.base.support()
        low, high = np.maximum(low, self.lower), np.minimum(high, self.upper)
        return (np.ceil(low), np.floor(high)) if self.is_count() else (low, high)

    def is_count(self) -> bool:
        return self.base.is_count()


def _tanh_sinh_rule() -> Iterator[tuple[float, float, float]]:
    """Nodes in (0, 1), their distances from 1, and their weights (Takahasi and Mori, 1974)."""
    step = 0.25  # It gives about seven digits. The outermost nodes are 1e-23 from the ends.
    for t in step * np.arange(-14, 15):
        below, above = special.expit(np.pi * np.sinh(t) * np.array([1, -1]))
        yield below, above, step * np.pi * np.cosh(t) * below * above


@dataclass(frozen=True)
class Mixture(Conditional):
    """Each component, with its probability."""

    weights: tuple[Floats, ...]
    components: tuple[Conditional, ...]

    def _average(self, values: list[Floats]) -> Floats:
        # A component of weight 0 may be empty, or lie at infinity.
        pairs = zip(self.weights, values, strict=True)
        return np.asarray(sum(np.where(weight == 0, 0, weight * value) for weight, value in pairs))

    def cdf(self, x: Floats) -> Floats:
        return self._average([component.cdf(x) for component in self.components])

    def sf(self, x: Floats) -> Floats:
        return self._average([component.sf(x) for component in self.components])

    def moments(self) -> Pair:
        moments = [component.moments() for component in self.components]
        mean = self._average([own_mean for own_mean, _ in moments])
        return mean, self._average([variance + (own - mean) ** 2 for own, variance in moments])

    def support(self) -> Pair:
        pairs = zip(self.weights, self.components, strict=True)
        ends = [[np.where(weight == 0, np.nan, end) for end in c.support()] for weight, c in pairs]
        lows, highs = zip(*ends, strict=True)
        return reduce(np.fmin, lows), reduce(np.fmax, highs)

    def is_count(self) -> bool:
        return all(component.is_count() for component in self.components)

    def atoms(self) -> list[Floats]:
        return [atom for component in self.components for atom in component.atoms()]


def truncate(base: Invertible, lower: Floats, upper: Floats) -> Truncated:
    """``base`` within two bounds, and within any that it has already."""
    if isinstance(base, Truncated):
        return Truncated(base.base, np.maximum(base.lower, lower), np.minimum(base.upper, upper))
    return Truncated(base, lower, upper)


def censor(base: Conditional, lower: Floats, upper: Floats) -> Conditional:
    """The distribution of ``clip(X, lower, upper)``: an atom at each bound, and X between them."""
    if isinstance(base, PointMass):
        return PointMass(np.clip(base.value, lower, upper))
    if isinstance(base, Mixture):
        return Mixture(base.weights, tuple(censor(part, lower, upper) for part in base.components))
    assert isinstance(base, Invertible)
    inside = Truncated(base, lower, upper).mass
    return Mixture(
        (base.below(lower), inside, base.sf(upper)),
        (PointMass(lower), truncate(base, lower, upper), PointMass(upper)),
    )
