"""The predictive distribution of each element: the mixture, over the draws, of its conditionals.

Averaging each draw's own distribution, in place of a sample from it, is Rao-Blackwellisation. It is
the estimator of Mak and Joseph's emulator, and leaves no error but that of the draws themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtri

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.predictive.conditionals import Conditional, PointMass
from mcmc_psp.predictive.quantiles import smallest_count

_CHUNK_VALUES = 2**19  # With fewer at a time, the root finder's own overhead would count.
_TOLERANCE = 1e-7  # Of a quantile's level, on the scale of normal scores.
_HDI_GRID = 9  # The probability below an HDI is first sought among this many values,
_HDI_HALVINGS = 4  # and then their step is halved this many times.
_SMALLEST_LEVEL = 1e-12  # This stands for 0, where the quantile may be infinite.


class Part(NamedTuple):
    """The flat positions of some elements, and their distribution.

    Each of its arrays is (elements, draws, replicates), with length 1 where it does not vary.
    Replicates come as two independent halves.
    """

    elements: Integers
    distribution: Conditional


def flatten(distribution: Conditional) -> tuple[tuple[int, ...], Conditional]:
    """The elements' shape, and a distribution of (..., draws, replicates) arrays as in `Part`."""
    shape = np.broadcast_shapes(*(array.shape[:-2] for array in distribution.arrays()))

    def flat(array: Floats) -> Floats:
        rows = array.shape[-2:]
        if any(size != 1 for size in array.shape[:-2]) or 0 in shape:
            array = np.broadcast_to(array, (*shape, *rows))
        return array.reshape(-1, *rows)

    return shape, distribution.map(flat)


def take(distribution: Conditional, elements: slice | np.ndarray) -> Conditional:
    """The distribution of some of the elements."""
    return distribution.map(lambda array: array if len(array) == 1 else array[elements])


@dataclass(frozen=True)
class Marginals:
    """The distributions of a variable's ``size`` elements, which are the last axis of each result.

    ``is_split`` is false if noise was drawn only once for each draw, so that it cannot be told from
    the differences between the draws.
    """

    size: int
    parts: list[Part]
    is_split: bool = True

    def moments(self) -> Floats:
        """Rows for the mean, the variance, and its parts within and between the draws."""
        rows = self._each(4, lambda distribution, _: _moments(distribution))
        if not self.is_split:
            rows[2:] = np.nan
        return rows

    def probability(self, above: Floats | None, below: Floats | None) -> Floats:
        """Of lying strictly between the limits. None leaves a side open."""

        def of_chunk(distribution: Conditional, elements: Integers) -> Floats:
            if below is None:
                assert above is not None
                return _average(distribution.sf, above[elements])
            under = _average(distribution.below, below[elements])
            if above is None:
                return under
            # The difference is taken in the tail in which it keeps its digits.
            before = _average(distribution.cdf, above[elements])
            beyond = _average(distribution.sf, np.nextafter(below[elements], -np.inf))
            return np.where(
                before < 0.5, under - before, _average(distribution.sf, above[elements]) - beyond
            )

        return self._each(1, of_chunk)[0].clip(0, 1)

    def quantiles(self, levels: Floats) -> Floats:
        """A row for each level."""

        def of_chunk(distribution: Conditional, elements: Integers) -> Floats:
            inverse = _Inverse(distribution, len(elements))
            return np.array([inverse(np.full(len(elements), level)) for level in levels])

        return self._each(len(levels), of_chunk)

    def hdi(self, prob: float) -> Floats:
        """Rows for the two ends of the shortest interval that holds at least this probability."""
        return self._each(2, lambda distribution, elements: _hdi(distribution, len(elements), prob))

    def _each(self, rows: int, compute: Callable[[Conditional, Integers], Floats]) -> Floats:
        """(rows, size), a chunk of elements at a time. A parameter that is NaN gives NaN."""

        def of_chunk(chunk: Part) -> Floats:
            distribution = chunk.distribution.map(np.ascontiguousarray)
            is_known = np.ones(len(chunk.elements), bool)
            for array in distribution.arrays():
                is_known &= ~np.isnan(array).any(axis=(1, 2))
            values = np.full((rows, len(is_known)), np.nan)
            if is_known.any():
                distribution = distribution if is_known.all() else take(distribution, is_known)
                with np.errstate(all="ignore"):
                    values[:, is_known] = compute(distribution, chunk.elements[is_known])
            return values

        chunks = [
            Part(elements[span], take(distribution, span))
            for elements, distribution in self.parts
            for span in spans(len(elements), _CHUNK_VALUES // _component_count(distribution))
        ]
        result = np.empty((rows, self.size))
        for chunk, values in zip(chunks, thread_map(of_chunk, chunks), strict=True):
            result[:, chunk.elements] = values
        return result


def _component_count(distribution: Conditional) -> int:
    return int(np.prod(np.max([array.shape[1:] for array in distribution.arrays()], axis=0)))


def _average(probability: Callable[[Floats], Floats], x: Floats) -> Floats:
    """The mixture's probability at one x for each element."""
    return np.asarray(probability(x[:, None, None]).mean(axis=(1, 2)))


def _moments(distribution: Conditional) -> Floats:
    """By the law of total variance."""
    means, variances = distribution.moments()
    mean = means.mean(axis=(1, 2))
    offsets = means - mean[:, None, None]
    spread, within = np.mean(offsets**2, axis=(1, 2)), variances.mean(axis=(1, 2))
    between = spread
    if means.shape[2] > 1:
        # The variance of the draws' estimated means would include the replicates' noise. The
        # covariance of two independent estimates does not.
        first, second = (half.mean(axis=2) for half in np.split(offsets, 2, axis=2))
        between = np.mean(first * second, axis=1).clip(0, spread)
    total = np.where(np.isinf(mean), np.inf, within + spread)
    return np.array(np.broadcast_arrays(mean, total, within + (spread - between), between))


class _Inverse:
    """The quantile function of the mixture: the smallest x at which its cdf reaches a level."""

    def __init__(self, distribution: Conditional, size: int) -> None:
        self._distribution, self._size = distribution, size
        self.is_count = distribution.is_count()
        if isinstance(distribution, PointMass):
            ordered = np.sort(distribution.value.reshape(len(distribution.value), -1), axis=1)
            self._ordered = np.broadcast_to(ordered, (size, ordered.shape[1]))
            return
        low, high = distribution.support()
        self._low = np.broadcast_to(np.nanmin(low, axis=(1, 2)), size)
        self._high = np.broadcast_to(np.nanmax(high, axis=(1, 2)), size)
        self._seen: list[tuple[Floats, Floats]] = []
        self._mean, variance = _moments(distribution)[:2]
        self._sd = np.sqrt(variance)

    def __call__(self, levels: Floats) -> Floats:
        """At one level for each element."""
        if isinstance(self._distribution, PointMass):
            return self._of_values(levels)
        inner = levels.clip(1e-300, 1 - 1e-15)
        low, high = self._bracket(inner)
        if self.is_count:
            low, high = np.floor(low), np.ceil(high)
            for counts, reached in self._seen:
                low = np.where(reached < inner, np.maximum(low, counts + 1), low)
                high = np.where(reached >= inner, np.minimum(high, counts), high)
            values = smallest_count(lambda counts: self.count_cdf(counts) >= inner, low, high)
        else:
            values = self._root(inner, low, high)
        return np.where(levels == 0, self._low, np.where(levels == 1, self._high, values))

    def count_cdf(self, counts: Floats) -> Floats:
        """The cdf of a count. A search asks for the same few again and again, so they are kept."""
        cdf = np.full(self._size, np.nan)
        for earlier, reached in self._seen:
            cdf = np.where(earlier == counts, reached, cdf)
        if (is_new := np.isnan(cdf)).any():
            part = self._distribution if is_new.all() else take(self._distribution, is_new)
            cdf[is_new] = _average(part.cdf, counts[is_new])
            self._seen.append((counts, cdf))
        return cdf

    def _of_values(self, levels: Floats) -> Floats:
        """Where the cdf is flat at the level, this takes the middle of that stretch."""
        count, each = self._ordered.shape[1], np.arange(self._size)
        place = np.round(levels * count, 9)
        first = self._ordered[each, (np.ceil(place).astype(int) - 1).clip(0)]
        last = self._ordered[each, np.floor(place).astype(int).clip(max=count - 1)]
        is_whole = (first == np.rint(first)) & (last == np.rint(last))
        return np.where(is_whole, first, first / 2 + last / 2)

    def _bracket(self, levels: Floats) -> tuple[Floats, Floats]:
        """Finite bounds on the quantiles, by Cantelli's inequality where the variance is finite."""
        root_odds = 1.01 * np.sqrt([(1 - levels) / levels, levels / (1 - levels)])
        low = np.fmax(self._mean - self._sd * root_odds[0], self._low)
        high = np.fmin(self._mean + self._sd * root_odds[1], self._high)
        reach = 1.0
        while not np.isfinite([low, high]).all() and reach < 1e300:
            at_low, at_high = (
                _average(self._distribution.cdf, np.full(self._size, x)) for x in (-reach, reach)
            )
            low = np.where(np.isinf(low) & (at_low < levels), -reach, low)
            high = np.where(np.isinf(high) & (at_high >= levels), reach, high)
            reach *= 16
        return low.clip(-1e300), high.clip(max=1e300)

    def _root(self, levels: Floats, low: Floats, high: Floats) -> Floats:
        distribution, values = self._distribution, np.where(low >= high, low, np.nan)
        # A search could only come near an atom, so those are tried first.
        for atom in distribution.atoms():
            x = np.broadcast_to(atom.max(axis=(1, 2)), self._size)
            if np.isfinite(x).any():
                is_hit = (_average(distribution.below, x) < levels) & (
                    levels <= _average(distribution.cdf, x)
                )
                values = np.where(is_hit, x, values)

        def excess(x: Floats, elements: Integers, scores: Floats) -> Floats:
            """The cdf is nearly linear in normal scores, so the search takes few steps."""
            part = distribution if len(x) == self._size else take(distribution, elements)
            return np.asarray(ndtri(_average(part.cdf, x).clip(1e-310, 1 - 2.0**-53)) - scores)

        if len(rest := np.flatnonzero(np.isnan(values))):
            bracket = np.nextafter(low[rest], -np.inf), high[rest]
            found = find_root(
                excess, bracket, args=(rest, ndtri(levels[rest])), tolerances={"fatol": _TOLERANCE}
            )
            # At a jump the cdf never equals the level. The search ends a few floats away from it.
            at_jump, high = np.abs(found.f_x) > _TOLERANCE, found.bracket[1]
            for _ in range(8 if at_jump.any() else 0):
                lower = np.nextafter(high, -np.inf)
                high = np.where(excess(lower, rest, ndtri(levels[rest])) >= 0, lower, high)
            values[rest] = np.where(at_jump, high, found.x)
        return values


def _hdi(distribution: Conditional, size: int, prob: float) -> Floats:
    """Search over the probability that lies below the interval."""
    if isinstance(distribution, PointMass):
        return _shortest_window(distribution.value.reshape(len(distribution.value), -1), prob)
    inverse = _Inverse(distribution, size)

    def interval(tail: Floats) -> Floats:
        """Rows for its width, its probability, the ``tail`` and its two ends."""
        low = inverse(tail := tail.clip(_SMALLEST_LEVEL, 1 - prob - _SMALLEST_LEVEL))
        # An atom at the lower end lies wholly inside, so the upper end need not go as far.
        before = (
            inverse.count_cdf(low - 1) if inverse.is_count else _average(distribution.below, low)
        )
        high = inverse(before + prob)
        mass = inverse.count_cdf(high) - before if inverse.is_count else np.zeros(size)
        return np.array([high - low, mass, tail, low, high])

    def best_of(candidates: list[Floats]) -> Floats:
        """The shortest, and of equally short ones the most probable."""
        stacked = np.array(candidates)
        return np.asarray(
            stacked[np.lexsort((-stacked[:, 1], stacked[:, 0]), axis=0)[0], :, np.arange(size)].T
        )

    step = (1 - prob) / (_HDI_GRID - 1)
    best = best_of([interval(np.full(size, k * step)) for k in range(_HDI_GRID)])
    for _ in range(_HDI_HALVINGS):
        step /= 2
        best = best_of([best, interval(best[2] - step), interval(best[2] + step)])
    return best[3:]


def _shortest_window(values: Floats, prob: float) -> Floats:
    """The HDI of each row of equally likely values."""
    ordered, each = np.sort(values, axis=1), np.arange(len(values))
    inside = int(np.ceil(np.round(prob * ordered.shape[1], 9)))
    start = np.argmin(
        ordered[:, inside - 1 :] - ordered[:, : ordered.shape[1] - inside + 1], axis=1
    )
    return np.array([ordered[each, start], ordered[each, start + inside - 1]])
