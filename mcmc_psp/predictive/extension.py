"""``full=``: a variable without noise, extended from the kept draws over the whole chain.

A band from n values is coarse, however well the draws were chosen. The surrogate of ``estimate``
gives a value at every draw of the chain instead. The kept values still count in three ways.

1. If they were chosen for a corrected target, they know what the chain does not. So their mean and
   variance are blended with the chain's, in inverse proportion to the two squared errors.
2. If they differ in shape from the surrogate's values by more than a choice of n draws explains,
   the surrogate is wrong. They are then mixed back in, by the James-Stein rule.
3. They count at least by the share of their variance that the surrogate leaves unexplained.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit, logit, ndtri

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import batch_variance
from mcmc_psp._utils.parallel import spans
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.draws import ReadOptions
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.pymc.forward import ForwardModel
from mcmc_psp.adapters.pymc.model import read_variable
from mcmc_psp.correction.choice import Request
from mcmc_psp.predictive.conditionals import PointMass, RescaledPointMass
from mcmc_psp.predictive.marginals import Part
from mcmc_psp.reduction.run import Reduction
from mcmc_psp.uq.full_draws import read_chains
from mcmc_psp.uq.given_runs import find_runs
from mcmc_psp.uq.results.fitted_runs import Block
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.surrogate.chain import Chain

_FEWEST_DRAWS = 10  # Fewer cannot show whether a surrogate is right.
_MAX_KRIGING_DRAWS = 256  # With more, kriging is slow, and the plain surrogate is good enough.
_TRIALS = 3  # Further choices of n draws, whose errors show what such a choice leaves.
_CHECKED_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])  # Shapes are compared at these.
# One element's own misfit is a noisy measure, so it counts only beyond this multiple of the usual.
_ELEMENT_ALLOWANCE = 3
_MAX_POINTS = 4000  # An element's distribution is kept as this many equally likely values,
_MAX_VALUES = 2**24  # or as fewer if all elements together would have more than this,
_FEWEST_POINTS = 500  # but no fewer than this.
_BLOCK_VALUES = 2**21  # Values along the chain that are held at once.
_GOLDEN_SECTION = (5**0.5 - 1) / 2


def extend_over_chain(
    forward: ForwardModel,
    full: Any,
    sample_dims: SampleDims,
    variables: Mapping[int, tuple[tuple[int, ...], list[Part]]],
    advance: Advance,
) -> dict[int, list[Part]]:
    """New parts for some outputs without noise, from the number, shape and parts of each."""
    container = forward.draws.container
    if container.settings.get("weighted") or container.settings.get("method", "draws") != "draws":
        warn(
            InputWarning,
            "full= was not used, because these are free points or were thinned with weights. For "
            "weighted draws, estimate takes the weights.",
        )
        return {}
    if not (names := forward.stored_names(list(variables))):
        return {}
    try:
        given = find_runs(full, forward.data, ReadOptions(names, sample_dims=sample_dims), None)
    except ValueError as error:
        raise ValueError(
            "full= must be the chain that the thinned draws, which come first, were taken from. "
            f"{error}"
        ) from None
    draws, subset, kept = given.draws, given.subset, forward.draws
    indexes = [dict(zip(draws.by, at, strict=True)) for at in np.ndindex(given.rows.shape[:-1])]
    flags, result = container.corrected_slices, {k: list[Part]() for k in variables}
    tables = {k: _as_table(*variables[k], kept.count) for k in variables}
    stored = {
        k: read_variable(forward.model, var, draws.numbers, draws.layout).reshape(
            draws.layout.count, -1
        )
        for k in variables
        if (var := forward.outputs[k]) in forward.inputs
    }
    for chain, index in zip(read_chains(draws, Request(), indexes), indexes, strict=True):
        here = {
            d: kept.dataset.get_index(d).get_loc(draws.dataset.get_index(d)[k])
            for d, k in index.items()
        }
        is_corrected = container.settings.get("corrected") if flags is None else flags.isel(here)
        extension = Extension(
            chain, given.rows.isel(index).values, bool(is_corrected), given.is_whole_result
        )
        for k, (shape, _) in variables.items():
            elements = np.flatnonzero(forward.elements_at(here, k, shape))
            table = xr.Variable(
                (*kept.dims, "__element__"), tables[k][:, elements].reshape(*kept.shape, -1)
            )
            known = stored[k][np.ix_(chain.rows, elements)].astype(float) if k in stored else None
            for columns, distribution in extension(read_all(table, subset.layout), known):
                result[k].append(Part(elements[columns], distribution))
        advance(1 / len(indexes))
    # A variable whose elements were all left as they were has not been extended.
    return {
        k: parts
        for k, parts in result.items()
        if k in stored or any(isinstance(part.distribution, RescaledPointMass) for part in parts)
    }


def _as_table(shape: tuple[int, ...], parts: list[Part], count: int) -> Floats:
    """The (draws, elements) values of a variable without noise."""
    table = np.empty((count, int(np.prod(shape))))
    for elements, distribution in parts:
        table[:, elements] = distribution.arrays()[0][..., 0].T
    return table


class _Link(NamedTuple):
    """A scale on which values may be nearer to normal, and have no bound to cross."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]


_LINKS = (
    _Link(np.positive, np.positive, np.zeros_like),
    _Link(np.log, np.exp, lambda y: -np.log(y)),
    _Link(lambda y: -np.log(-y), lambda x: -np.exp(-x), lambda y: -np.log(-y)),
    _Link(logit, expit, lambda y: -np.log(y * (1 - y))),
)


def _best_link(values: Floats) -> _Link:
    """The one under which (draws, elements) are likeliest as normal, as in Box and Cox (1964)."""
    with np.errstate(all="ignore"):
        fits = [
            np.mean(link.log_slope(values) - np.log(link.forward(values).std(0))) for link in _LINKS
        ]
    return _LINKS[np.argmax(np.where(np.isfinite(fits), fits, -np.inf))]


class _Fit(NamedTuple):
    """Some columns at every draw, on a link's scale: a surrogate, without and with its errors."""

    columns: Integers
    means: Floats
    sample: Floats


class Extension:
    """Extends values at some ``rows`` of a chain.

    ``is_even`` says that `thin_psp` chose those, and ``is_corrected`` that it had a correction.
    """

    def __init__(
        self, chain: Chain, rows: Integers, is_corrected: bool, is_even: bool = True
    ) -> None:
        self._is_even = is_even
        self._chain, self._rows, self._is_corrected = chain, rows, is_corrected
        self._positions = chain.positions(rows)
        self._distinct = np.unique(chain.scales[0][self._positions], return_index=True, axis=0)[1]

    @cached_property
    def _trials(self) -> list[Integers]:
        """Other sets of n positions, chosen as the kept ones were."""
        chain, n = self._chain, len(self._rows)
        if not self._is_even:
            rng = np.random.default_rng(0)
            return [rng.choice(len(chain.rows), n, replace=False) for _ in range(_TRIALS)]
        reductions = (
            Reduction.checked(n, "draws", None, "balanced", k + 1) for k in range(_TRIALS)
        )
        return [chain.positions(r.run_valid(chain.valid, silent, None).result) for r in reductions]

    def __call__(self, values: Floats, known: Floats | None = None) -> list[Part]:
        """From the (kept draws, elements) values, and those at all the draws if they are ``known``.

        An element with ties or infinite values is left as it is. No surrogate is sure to help it.
        """
        if known is not None and not self._is_corrected:
            return [Part(np.arange(values.shape[1]), PointMass(known.T[..., None]))]
        ordered = np.sort(values[self._distinct], axis=0)
        is_smooth = np.isfinite(values if known is None else known).all(axis=0)
        is_smooth[is_smooth] = (np.diff(ordered[:, is_smooth], axis=0) > 0).all(axis=0)
        if not _FEWEST_DRAWS <= len(ordered) <= len(values) < len(self._chain.rows):
            is_smooth[:] = False
        smooth, rest = np.flatnonzero(is_smooth), np.flatnonzero(~is_smooth)
        parts = [Part(rest, PointMass(values.T[rest, :, None]))] if len(rest) else []
        if not len(smooth):
            return parts

        values, known = values[:, smooth], None if known is None else known[:, smooth]
        link = _best_link(values if known is None else known)
        kept = link.forward(values)
        points = int(np.clip(_MAX_VALUES // len(smooth), _FEWEST_POINTS, _MAX_POINTS))
        fits = self._fitted(kept) if known is None else _exact(link.forward(known))
        for fit in fits:
            distribution = self._blended(values[:, fit.columns], fit, link, points)
            parts.append(Part(smooth[fit.columns], distribution))
        return parts

    def _fitted(self, kept: Floats) -> Iterator[_Fit]:
        """The surrogate of the kept values, for some columns at a time."""
        chain, count = self._chain, len(self._chain.rows)
        slices = [(chain, self._rows, np.arange(kept.shape[1]))]
        kriging = len(kept) <= _MAX_KRIGING_DRAWS
        groups = OutputGroups(kept, Outputs.of(kept[0]), slices, kriging=kriging)
        (runs,), mean, sd = groups.parts, groups.means().mean, groups.sds()
        # Draws of neighbouring rank get errors that lie far apart, so the errors add little noise.
        errors = ndtri((0.5 + _GOLDEN_SECTION * np.arange(count)) % 1)
        for span in spans(kept.shape[1], _BLOCK_VALUES // count):
            block = Block(runs, span)
            means = block.fit.predict()
            ranks = np.argsort(np.argsort(means, axis=0), axis=0)
            sample = means + block.fit.predictive_sd(means) * errors[ranks]
            scale = sd[span] / sample.std(0).clip(1e-300)
            shift = mean[span] - scale * sample.mean(0)
            yield _Fit(block.columns, shift + scale * means, shift + scale * sample)

    def _blended(self, values: Floats, fit: _Fit, link: _Link, points: int) -> PointMass:
        """The distribution from the kept ``values`` and from their surrogate."""
        means, sample = fit.means, fit.sample
        errors = link.inverse(sample) - link.inverse(means)
        unexplained = (np.mean(errors**2, axis=0) / values.var(0)).clip(max=1)
        share = np.maximum(self._misfit_share(fit, link.forward(values), unexplained), unexplained)
        squares = (means - means.mean(0)) ** 2
        shares = [np.maximum(self._kept_share(series), share) for series in (means, squares)]

        def moments(of_chain: Floats, of_kept: Floats) -> list[Floats]:
            pairs = (of_chain.mean(0), of_kept.mean(0)), (of_chain.var(0), of_kept.var(0))
            return [a + weight * (b - a) for weight, (a, b) in zip(shares, pairs, strict=True)]

        mean, variance = moments(link.inverse(sample), values)
        kept = link.forward(values)
        target = moments(sample, kept)
        sample, kept = _rescaled(sample, *target), _rescaled(kept, *target)
        mixed = link.inverse(_mixture(sample, kept, share, points))
        scale = np.sqrt(variance / mixed.var(0).clip(1e-300))
        arrays = mixed, (mean - scale * mixed.mean(0))[None], scale[None]
        return RescaledPointMass(*(array.T[..., None] for array in arrays))

    def _kept_share(self, series: Floats) -> float:
        """The weight of corrected draws against the chain, in a mean of some (draws, columns)."""
        if not self._is_corrected:
            return 0.0
        standard = _rescaled(series, 0.0, 1.0)
        of_chain = batch_variance(self._chain.average(standard)[1:]).mean()
        of_choice = np.mean([standard[trial].mean(0) ** 2 for trial in self._trials])
        return float(of_chain / max(of_chain + of_choice, 1e-300))

    def _misfit_share(self, fit: _Fit, kept: Floats, unexplained: Floats) -> Floats:
        """For each column, the share of the kept values' departure in shape that is not chance.

        Chance is measured on the surrogate's ``means``. Errors that were added at random would
        overstate it, since evenly spread draws balance much of a real function's error too.
        """
        usual = np.mean([_misfit(fit.means, fit.means[trial]) for trial in self._trials])
        seen = _misfit(fit.sample, kept)
        excess = np.maximum(seen.mean() - usual, seen - _ELEMENT_ALLOWANCE * usual)
        # A surrogate cannot get a shape more wrong than it gets the values.
        squared_bias = np.clip(excess, 0, unexplained)
        return np.asarray(squared_bias / (squared_bias + usual + 1e-300))


def _misfit(whole: Floats, part: Floats) -> Floats:
    """A squared distance between two distribution functions, at equal mean and variance."""
    cuts, levels = np.quantile(whole, _CHECKED_LEVELS, axis=0), _CHECKED_LEVELS[:, None]
    below = np.mean(_rescaled(part, whole.mean(0), whole.var(0))[:, None] <= cuts, axis=0)
    return np.asarray(np.mean((below - levels) ** 2 / (levels * (1 - levels)), axis=0))


def _exact(known: Floats) -> Iterator[_Fit]:
    for span in spans(known.shape[1], _BLOCK_VALUES // len(known)):
        yield _Fit(np.arange(span.start, span.stop), known[:, span], known[:, span])


def _rescaled(values: Floats, mean: Floats | float, variance: Floats | float) -> Floats:
    """Each column with this mean and variance."""
    return np.asarray(
        mean + (values - values.mean(0)) * np.sqrt(variance / values.var(0).clip(1e-300))
    )


def _mixture(first: Floats, second: Floats, shares: Floats, points: int) -> Floats:
    """Evenly spaced quantiles of each column, where the second's values have these ``shares``."""
    levels, quantiles = (np.arange(points) + 0.5) / points, []
    for a, b, share in zip(first.T, second.T, shares, strict=True):
        weights = np.repeat([(1 - share) / len(a), share / len(b)], [len(a), len(b)])
        quantiles.append(
            np.quantile(np.hstack([a, b]), levels, weights=weights, method="inverted_cdf")
        )
    return np.transpose(quantiles)
