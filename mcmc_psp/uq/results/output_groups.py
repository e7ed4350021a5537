"""All the outputs of some runs, in the groups that can share a surrogate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.distribution import Distribution, distributions, yes_or_no
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.results.means import Means, posterior_means
from mcmc_psp.uq.results.plateaus import edge_errors
from mcmc_psp.uq.results.special_values import Infinities, constant_outputs
from mcmc_psp.uq.results.tails import chance_errors, quantile_errors, quantile_interval
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.surrogate.chain import Chain


class OutputGroups:
    """(runs, outputs), in slices that each have a chain, their runs' rows, and their outputs.

    Outputs that are not missing in the same runs of one slice share a `FittedRuns`. ``fair`` marks
    the runs that were not aimed at a tail, and ``even`` says that those were spread evenly. Without
    ``kriging``, only the plain surrogate is fitted, which is quick.
    """

    def __init__(
        self,
        values: Floats,
        outputs: Outputs,
        slices: Iterable[tuple[Chain, Integers, Integers]],
        *,
        fair: Mask | None = None,
        even: bool = True,
        kriging: bool = True,
    ) -> None:
        self.values, self.events, self.known = values, outputs.events(values), ~np.isnan(values)
        self.variables = variables = outputs.columns.variable_numbers()
        self.fair = fair = np.ones(len(values), bool) if fair is None else fair
        self.constant, self.infinities = constant_outputs(values), Infinities.of(values)
        values = self.infinities.to_finite(values)
        # Rounding is no signal, and must not be taken for something that a parameter explains.
        values[:, self.constant] = np.nanmedian(values[:, self.constant], axis=0)
        self._finite_means: Means | None = None
        self.parts: list[tuple[Integers, FittedRuns]] = []
        for chain, rows, own in slices:
            patterns: dict[bytes, list[int]] = {}
            for j in own.tolist():
                patterns.setdefault(self.known[:, j].tobytes(), []).append(j)
            for columns in patterns.values():
                if (runs := self.known[:, columns[0]]).sum() > 1:
                    part = FittedRuns(
                        chain,
                        chain.positions(rows[runs]),
                        values[np.ix_(runs, columns)],
                        events=self.events[columns],
                        variables=variables[columns] if kriging else None,
                        fair=fair[runs],
                        even=even,
                    )
                    if part.surrogate is not None:
                        self.parts.append((np.array(columns), part))

    @cached_property
    def least_chances(self) -> Floats:
        """For each output, the least chance that its chain has enough independent draws to show."""
        shares = self.gather(1, lambda _, part: part.chain.rough_variance)[0]
        return tuning.FEWEST_IN_TAIL * shares

    def gather(self, height: int, work: Callable[[Integers, FittedRuns], object]) -> Floats:
        """(height, outputs) from each part. An output with under two distinct runs gets NaN."""
        found = np.full((height, self.values.shape[1]), np.nan)
        for columns, part in self.parts:
            found[:, columns] = work(columns, part)
        return found

    def means(self) -> Means:
        """The posterior means."""
        found = self.finite_means()
        infinite = self.infinities.present
        errors = (np.where(infinite, np.nan, error) for error in found[1:])
        return Means(np.where(infinite, self.infinities.means(), found.mean), *errors)

    def finite_means(self) -> Means:
        """The same with finite values in place of infinite ones, which shows how much is known."""
        if self._finite_means is None:
            self._finite_means = Means(*self.gather(3, lambda _, part: posterior_means(part)))
        return self._finite_means

    @cached_property
    def _distributions(self) -> dict[int, Distribution]:
        """By output, for those that have a surrogate."""
        found: dict[int, Distribution] = {}
        for columns, part in self.parts:
            found.update(zip(columns.tolist(), distributions(part), strict=True))
        means = self.finite_means().mean
        return found | {j: yes_or_no(means[j]) for j in found if self.events[j]}

    def chances(self, above: Floats, below: Floats) -> Means:
        """The chance that each output lies strictly between its two limits."""
        found = np.full(len(above), np.nan)
        for j, distribution in self._distributions.items():
            found[j] = distribution.between(above[j], below[j])
        errors = self.gather(
            2, lambda at, part: self._errors(at, part, above[None, at], below[None, at])[:, 0]
        )
        # No run is needed to know of an event that cannot happen, or must.
        never, always = above >= below, np.isneginf(above) & np.isposinf(below)
        errors = np.where(never | always, 0, errors.clip(max=0.5))
        return Means(np.where(never, 0, found), *errors)

    def _errors(self, at: Integers, part: FittedRuns, above: Floats, below: Floats) -> Floats:
        """`chance_errors` of one part, where the thinning's is at least that of any edge."""
        errors = chance_errors(part, above, below)
        ends = np.isfinite([self.infinities.lower[at], self.infinities.upper[at]])
        errors[0] = np.maximum(errors[0], edge_errors(part, ends, above, below))
        return errors

    def finite_quantiles(self, levels: Floats) -> Floats:
        """(levels, outputs), with finite values in place of infinite ones."""
        found = np.full((len(levels), self.values.shape[1]), np.nan)
        for j, distribution in self._distributions.items():
            found[:, j] = distribution.quantiles(levels)
        return found

    def level_errors(self, levels: Floats) -> Floats:
        """(2, levels, outputs): the two standard errors of the chance of passing each quantile."""
        cuts = self.finite_quantiles(levels)

        def work(at: Integers, part: FittedRuns) -> Floats:
            errors = self._errors(at, part, cuts[:, at], np.full_like(cuts[:, at], np.inf))
            return errors.reshape(-1, len(at))

        return self.gather(2 * len(levels), work).reshape(2, *cuts.shape)

    def quantile_errors(self, levels: Floats, level_errors: Floats) -> Floats:
        """(levels, outputs): the quantiles' standard errors, from those of their levels."""
        found = np.full(level_errors.shape, np.nan)
        for j, distribution in self._distributions.items():
            found[:, j] = quantile_errors(distribution, levels, level_errors[:, j])
        return found

    def may_be_infinite(self, levels: Floats, level_errors: Floats) -> Mask:
        """(levels, outputs): the quantiles whose 95% interval reaches the infinite values."""
        found, edges = np.zeros(level_errors.shape, bool), self.infinities
        for j, distribution in self._distributions.items():
            if edges.present[j]:
                low, high = quantile_interval(distribution, levels, level_errors[:, j])
                found[:, j] = (low < edges.lower[j]) | (high > edges.upper[j])
        return found

    def predicted(self, count: int) -> Floats:
        """(rows of the draws, outputs), with the runs' own values in place; NaN for padding."""
        found = np.full((count, self.values.shape[1]), np.nan)
        for columns, part in self.parts:
            own = np.hstack(part.each(lambda _, __, fit: fit.predict())) * part.scale + part.centre
            own[:, part.events] = own[:, part.events].clip(0, 1)
            own[part.positions] = part.values
            found[np.ix_(part.chain.rows, columns)] = own
        return self.infinities.from_finite(found)

    def relevance(self, width: int) -> Floats:
        """For each column of the draws, the mean share of an output's variance that it explains."""
        shares = np.zeros(width)
        for columns, part in self.parts:
            if part.surrogate is not None and len(part.chain.columns):
                shares[part.chain.columns] += part.surrogate.ridge.relevance * len(columns)
        return shares / max(sum(len(columns) for columns, _ in self.parts), 1)
