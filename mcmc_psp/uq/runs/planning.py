"""Which draws `propagate` runs next, given what the runs so far have shown."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.progress import silent
from mcmc_psp.reduction.run import Reduction
from mcmc_psp.uq.runs.checkpoint import Checkpoint
from mcmc_psp.uq.surrogate.chain import Chain

DEFAULT_MAX_RUNS = 1000  # The limit of a study that has a tolerance and no n.
# The first round's runs, and the factor by which each further round raises the total. Smaller
# rounds adapt sooner and stop closer to the tolerance, but leave workers idle more often.
FIRST_RUNS = 32
GROWTH = 1.8
GROWTH_WITH_TOLERANCE = 1.4
MIN_EXPLAINED = 0.7  # Draws are chosen for a few parameters once those explain this share.
BACKGROUND_WEIGHT = 0.1  # This much weight is then spread over all, in case one was missed.


class Planner:
    """Chooses the rows of each round, and stores them before they are run."""

    def __init__(
        self,
        reduction: Reduction,
        chain: Chain,
        column_weights: Floats,
        tolerance: float | None,
        stored: Checkpoint,
    ) -> None:
        self.chain, self.n, self.tolerance, self.stored = chain, reduction.n, tolerance, stored
        self._reduction, self._column_weights = reduction, column_weights
        self._last_best: tuple[tuple[int, bytes, bytes], Integers] | None = None

    def next_size(self, done: int, n: int) -> int:
        """How many even runs there should be after the next round."""
        growth = GROWTH if self.tolerance is None else GROWTH_WITH_TOLERANCE
        size = max(FIRST_RUNS, 0 if self.tolerance else n // 3, int(growth * done))
        return n if size > 0.9 * n else size

    def next_round(self, done: Integers, relevance: Floats | None, n: int, size: int) -> None:
        """Store the rows that bring the even runs from ``done`` to ``size``, on the way to n.

        A round is a part of the best set of n, which is chosen anew if few parameters matter.
        ``relevance`` has the share of the outputs' variance that each column explains so far.
        """
        rounds = [r for r in self.stored.rounds if not r.get("tail")]
        focus = None if relevance is None else self._focus(relevance)
        adapted = focus is not None or any(r["adapted"] for r in rounds)
        # Until then the best set stays the same, and is what `thin_psp` would have chosen.
        fixed = [row for r in rounds if adapted or r["n"] != n for row in r["rows"]]
        weights = self._column_weights if focus is None else focus
        best = self._best(n, weights, np.array(fixed, np.int64))
        if len(_without(done, best)):  # Another processor may have chosen the stored rounds.
            best = self._best(n, weights, done)
        rest = _without(best, done)
        if size < n:
            pool, matrix = np.hstack([done, rest]), self.chain.valid.sample.matrix
            part = replace(self._reduction, n=size, column_weights=weights)
            chosen = part.run(matrix[pool], silent, None, np.arange(len(done))).result
            rest = pool[chosen[len(done) :]]
        self.stored.add_round(n, rest.tolist(), adapted)

    def _best(self, n: int, column_weights: Floats, keep: Integers) -> Integers:
        """The best set of n. Rounds that have learnt nothing new ask for the same one again."""
        request = n, column_weights.tobytes(), keep.tobytes()
        if self._last_best is None or self._last_best[0] != request:
            self._last_best = request, self._select(n, column_weights, keep)
        return self._last_best[1]

    def _select(self, n: int, column_weights: Floats, keep: Integers) -> Integers:
        chain, sample = self.chain, self.chain.valid.sample
        weights = np.zeros(len(sample.matrix))
        weights[sample.rows] = chain.weights
        reduction = replace(self._reduction, n=n, column_weights=column_weights)
        if chain.correction:
            reduction = replace(reduction, target=weights, correction=chain.correction)
        return reduction.run(
            sample.matrix, silent, weights if chain.valid.weighted else None, keep
        ).result

    def _focus(self, shares: Floats) -> Floats | None:
        """Column weights for the relevant parameters, if those are few and explain the outputs."""
        few = 0 < 2 * np.count_nonzero(shares) <= len(self.chain.columns)
        if not few or shares.sum() < MIN_EXPLAINED:
            return None
        weights = np.sqrt(shares) / np.sqrt(shares).sum()
        return np.asarray(weights + BACKGROUND_WEIGHT / len(weights))


def _without(rows: Integers, others: Integers) -> Integers:
    """``rows`` less one copy of each of ``others``. With weights, a row can stand several times."""
    return np.array(list((Counter(rows.tolist()) - Counter(others.tolist())).elements()), np.int64)
