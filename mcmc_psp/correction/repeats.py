"""Weights that count repeats, as Cobaya and CosmoMC store a Metropolis chain.

The rows are repeated, which gives the chain as it was sampled. That chain is corrected, and then
the weights of each row's copies are added up.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp.correction.protocol import Correction
from mcmc_psp.preprocess.valid_draws import padding_rows, row_weights


def repeated_rows(points: Floats, weights: Floats) -> Integers:
    """Each row's number, as often as its weight says. Refuse weights that are no counts."""
    counts = row_weights(~padding_rows(points), weights)
    if (counts != np.rint(counts)).any():
        raise ValueError(
            f"A correction cannot be used with {option('weights')} that are not whole repeat "
            "counts, because it is tested on the chain as it was sampled. Leave one of them out."
        )
    require_memory(
        int(counts.sum()) * (24 * points.shape[1] + 2000),
        f"Correcting a chain whose weights count {counts.sum():,.0f} draws",
        "If the weights are no repeat counts, leave out the correction.",
    )
    return np.repeat(np.arange(len(counts)), counts.astype(np.int64))


class SummedOverRepeats:
    """The correction of a chain with repeated ``rows``, as that of the ``size`` rows themselves."""

    def __init__(self, correction: Correction, rows: Integers, size: int) -> None:
        self._correction, self._repeated, self._size = correction, rows, size
        self.kind, self.share = correction.kind, correction.share
        self.rows, self._starts, self._counts = np.unique(
            rows[correction.rows], return_index=True, return_counts=True
        )
        self.mass_beyond: Floats = np.add.reduceat(correction.mass_beyond, self._starts)

    def weights(self) -> Floats:
        """A weight for every row."""
        return self._summed(self._correction.weights())

    def replicates(self) -> tuple[Floats, Floats]:
        """Two sets of weights, whose difference shows their error."""
        first, second = self._correction.replicates()
        return self._summed(first), self._summed(second)

    def weights_and_batch_errors(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of ``rows``, and a (batches, rows) matrix for a weighted mean's error."""
        weights, errors = self._correction.weights_and_batch_errors(np.repeat(batch, self._counts))
        return np.add.reduceat(weights, self._starts), np.add.reduceat(errors, self._starts, axis=1)

    def _summed(self, weights: Floats) -> Floats:
        return np.bincount(self._repeated, weights, self._size).astype(float)
