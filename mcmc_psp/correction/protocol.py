"""What every kind of correction offers."""

from __future__ import annotations

from typing import Protocol

from mcmc_psp._utils.array_types import Floats, Integers


class Correction(Protocol):
    """Weights for some ``rows`` of the draws, under which they stand for the posterior.

    ``kind`` names it in the record of a result, and ``share`` says how much of it was made.
    ``mass_beyond`` has, for each of the rows, the probability that is known to lie further out than
    it, where the chain has no draw.
    """

    kind: str
    share: float
    rows: Integers
    mass_beyond: Floats

    def weights(self) -> Floats:
        """A weight for every row; 0 outside ``rows``. They add up to 1."""

    def weights_and_batch_errors(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of ``rows``, and a (batches, rows) matrix for a weighted mean's error."""

    def replicates(self) -> tuple[Floats, Floats]:
        """Two sets of weights, whose means differ by about twice the error of a weighted mean."""
