"""All the outputs of some runs, in the groups that can share a surrogate."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.results.means import Means, posterior_means
from mcmc_psp.uq.results.special_values import Infinities, constant_outputs
from mcmc_psp.uq.surrogate.chain import Chain


class OutputGroups:
    """(runs, outputs), in slices that each have a chain, their runs' rows, and their outputs.

    Outputs that are not missing in the same runs of one slice share a `FittedRuns`. ``events``
    marks the outputs that are a yes or a no. ``even`` says that the runs were spread evenly.
    """

    def __init__(
        self,
        values: Floats,
        events: Mask,
        slices: Iterable[tuple[Chain, Integers, Integers]],
        *,
        even: bool = True,
    ) -> None:
        self.values, self.events, self.known = values, events, ~np.isnan(values)
        self.constant, self.infinities = constant_outputs(values), Infinities.of(values)
        values = self.infinities.to_finite(values)
        # Rounding is no signal, and must not be taken for something that a parameter explains.
        values[:, self.constant] = np.nanmedian(values[:, self.constant], axis=0)
        self._finite_means: Means | None = None
        self.parts: list[tuple[Integers, FittedRuns]] = []
        for chain, rows, outputs in slices:
            patterns: dict[bytes, list[int]] = {}
            for j in outputs.tolist():
                patterns.setdefault(self.known[:, j].tobytes(), []).append(j)
            for columns in patterns.values():
                if (runs := self.known[:, columns[0]]).sum() > 1:
                    part = FittedRuns(
                        chain,
                        chain.positions(rows[runs]),
                        values[np.ix_(runs, columns)],
                        events[columns],
                        even,
                    )
                    if part.surrogate is not None:
                        self.parts.append((np.array(columns), part))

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

    def relevance(self, width: int) -> Floats:
        """For each column of the draws, the mean share of an output's variance that it explains."""
        shares = np.zeros(width)
        for columns, part in self.parts:
            if part.surrogate is not None and len(part.chain.columns):
                shares[part.chain.columns] += part.surrogate.relevance * len(columns)
        return shares / max(sum(len(columns) for columns, _ in self.parts), 1)
