"""``inputs=``: quantities with a known distribution, independent of the posterior and each other.

Each number among them is a rising function of a standard normal *score*. So all the sampling is of
normals, and can go as far into a tail as it needs to.
"""

from __future__ import annotations

import numbers
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import ndtr, ndtri

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.columns import Columns

MAX_SCORE = 8  # Beyond it lies a probability of 6e-16, which a float cannot tell from none.
# Quantiles are slow to compute for some distributions, so they are interpolated between these.
_SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 1025)
_MAX_LEVELS = 10_000  # A count with more possible values is interpolated, and rounded.
_LOGGED_FROM = -6  # An input is logged if it is positive from this score up.


class _Margin(NamedTuple):
    """One number's ``values`` at rising ``scores``. A discrete one has both ends of each step."""

    scores: Floats
    values: Floats
    is_whole: bool = False

    def at(self, scores: Floats | float) -> Floats:
        values = np.interp(scores, self.scores, self.values)
        return np.asarray(np.rint(values) if self.is_whole else values)

    def score_of(self, values: Floats) -> Floats:
        """The middle of the scores that give each value."""
        last = np.interp(values, self.values, self.scores)
        first = -np.interp(-values, -self.values[::-1], -self.scores[::-1])
        return np.asarray((first.clip(max=last) + last) / 2)

    def scaled(self, values: Floats) -> tuple[Floats, Floats]:
        """For a surrogate: standardised; and then by its logarithm, or else by its score."""
        low, middle, high = marks = self.at(np.array([-1, 0, 1]))
        raw = (values - middle) / ((high - low) / 2 or np.ptp(self.values) / 4 or 1)
        if low == high:
            return raw, raw
        if (least := self.at(_LOGGED_FROM)) <= 0:
            return raw, self.score_of(values)
        low, middle, high = np.log(marks)
        return raw, (np.log(values.clip(least / 2)) - middle) / ((high - low) / 2)


class RandomInputs:
    """The inputs' numbers, side by side as columns. ``template`` has a variable for each input."""

    def __init__(self, margins: dict[Hashable, list[_Margin]], template: xr.Dataset) -> None:
        self._by_name, self.template = margins, template
        self._margins = [margin for each in margins.values() for margin in each]
        self.columns = Columns.of(template, margins, ())
        self.labels, self.width = self.columns.labels(template), len(self._margins)

    @classmethod
    def of(cls, inputs: Any, taken: Collection[Hashable]) -> RandomInputs:
        """From the user's dict, none of whose names may be ``taken``."""
        _check_mapping(inputs)
        if clashes := [name for name in inputs if name in taken]:
            raise ValueError(
                f"inputs has {listing(map(repr, clashes))}, which the draws have too. Give the "
                "input another name, or drop that variable from the draws."
            )
        margins, variables = {}, {}
        for name in sorted(inputs):  # The order in which they were written must not matter.
            margins[name], shape = _margins_of(name, inputs[name])
            dtype = np.int64 if all(margin.is_whole for margin in margins[name]) else float
            variables[name] = [f"{name}_dim_{k}" for k in range(len(shape))], np.zeros(shape, dtype)
        return cls(margins, xr.Dataset(variables))

    def replaced(self, changes: Any) -> RandomInputs:
        """With another distribution, or a fixed value, for some of the inputs."""
        _check_mapping(changes)
        margins = dict(self._by_name)
        for name, change in changes.items():
            if name not in margins:
                raise ValueError(
                    f"{name!r} is not among this study's inputs: {listing(map(repr, margins))}. "
                    "Only those can be changed without new runs."
                )
            if isinstance(change, numbers.Real | list | tuple | np.ndarray | xr.DataArray):
                fixed = np.asarray(change, float)
                if not np.isfinite(fixed).all():
                    raise ValueError(f"The value of {name!r} is not finite. Pass a number.")
                new = [_Margin(_SCORES[[0, -1]], np.full(2, value)) for value in fixed.ravel()]
                shape = fixed.shape
            else:
                new, shape = _margins_of(name, change)
            if shape not in ((), self.template[name].shape):
                raise ValueError(
                    f"{name!r} has the shape {self.template[name].shape} in the runs, and not "
                    f"{shape}. Pass that shape, or one for all its elements."
                )
            margins[name] = new if shape else new * len(margins[name])
        return RandomInputs(margins, self.template)

    def values(self, scores: Floats) -> Floats:
        """(points, width), from as many scores."""
        return np.column_stack([m.at(z) for m, z in zip(self._margins, scores.T, strict=True)])

    def scores(self, values: Floats) -> Floats:
        """The inverse of `values`."""
        pairs = zip(self._margins, values.T, strict=True)
        return np.column_stack([margin.score_of(column) for margin, column in pairs])

    def scales(self, values: Floats) -> list[Floats]:
        """(points, width) on the two scales between which a surrogate chooses."""
        pairs = [m.scaled(column) for m, column in zip(self._margins, values.T, strict=True)]
        return [np.column_stack(scale) for scale in zip(*pairs, strict=True)]

    def description(self) -> dict[str, list[str]]:
        """Some quantiles of each number, by which a checkpoint recognises the distributions."""
        values = self.values(np.tile([[-4], [-2], [-1], [0.25], [1], [2], [4]], self.width))
        texts = ([f"{value:.6g}" for value in column] for column in values.T)
        return dict(zip(self.labels, texts, strict=True))


def _check_mapping(inputs: Any) -> None:
    if not isinstance(inputs, Mapping) or not all(isinstance(name, str) for name in inputs):
        raise TypeError(
            "inputs must be a dict from names to distributions, such as "
            "{'load': scipy.stats.gumbel_r(100, 12)}."
        )


def _margins_of(name: str, distribution: Any) -> tuple[list[_Margin], tuple[int, ...]]:
    """A margin for each element of one of SciPy's distributions, and their shape."""
    # SciPy's newer random variables have other names for the same methods.
    methods = ("ppf", "isf", "sf") if hasattr(distribution, "ppf") else ("icdf", "iccdf", "ccdf")
    is_family = isinstance(distribution, type) or (
        getattr(stats, str(getattr(distribution, "name", "")), object()) is distribution
    )
    if is_family or not all(hasattr(distribution, method) for method in (*methods, "cdf")):
        raise TypeError(
            f"The input {name!r} is not a distribution of one number with its parameters given. "
            "Pass one such as scipy.stats.norm(10, 2), or scipy.stats.norm([1, 2], 0.5) for "
            "several independent numbers. A fixed value belongs in your function."
        )
    quantile, upper_quantile, survival = (getattr(distribution, method) for method in methods)
    median = np.asarray(quantile(0.5), float)
    if not median.size or not np.isfinite(median).all():
        raise ValueError(f"The input {name!r} has no finite median. Check its parameters.")
    tails = ndtr(-np.abs(_SCORES)).reshape(-1, *[1] * median.ndim)
    with np.errstate(all="ignore"):
        values = np.concatenate([quantile(tails[_SCORES <= 0]), upper_quantile(tails[_SCORES > 0])])
    values = _rising(values.reshape(len(_SCORES), -1).astype(float))
    margins = []
    for j, column in enumerate(values.T):
        levels, is_whole = np.unique(column), bool(np.all(column % 1 == 0))
        is_discrete = np.mean(np.diff(column[np.abs(_SCORES) < 2]) == 0) > 0.5
        has_steps = np.ptp(column) <= _MAX_LEVELS if is_whole else is_discrete
        if not has_steps:
            margins.append(_Margin(_SCORES, column, is_whole))
            continue
        if is_whole:
            levels = np.arange(column[0], column[-1] + 1)
        at = levels[:-1].reshape(-1, *[1] * median.ndim)
        below, above = (
            f(at).reshape(len(at), median.size)[:, j] for f in (distribution.cdf, survival)
        )
        steps = np.where(below < 0.5, ndtri(below), -ndtri(above)).clip(-MAX_SCORE, MAX_SCORE)
        ends = np.hstack([-MAX_SCORE, np.repeat(steps, 2), MAX_SCORE])
        margins.append(_Margin(np.maximum.accumulate(ends), np.repeat(levels, 2), is_whole))
    return margins, median.shape


def _rising(values: Floats) -> Floats:
    """Far out, SciPy may give NaN, infinity or rounding errors. The last sound quantile goes on."""
    values, middle = np.where(np.isfinite(values), values, np.nan), len(values) // 2
    lower = np.fmin.accumulate(values[middle::-1])[::-1]
    return np.vstack([lower[:-1], np.fmax.accumulate(values[middle:])])
