"""The corrected target as a reference for `compare`, with an estimate of its own error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.stein.target import Correction, Gradients, usable_rows
from mcmc_psp.diagnostics.inputs import Draws
from mcmc_psp.diagnostics.statistics import Statistics


@dataclass(frozen=True)
class Reference:
    """The corrected weights of the whole chain, and those of each half by itself."""

    weights: Floats
    halves: tuple[Floats, Floats]

    @classmethod
    def of(cls, gradients: Gradients, draws: Draws) -> Reference | None:
        """None, with a warning, if the gradients fail their test."""
        own = gradients.take(draws.rows)
        if (rows := usable_rows(own)) is None:
            return None
        parameters = draws.values[:, : draws.parameters]
        parts = rows, *np.array_split(rows, 2)
        whole, first, second = (Correction(own, parameters, part).weights() for part in parts)
        return cls(whole, (first, second))

    def probabilities(self) -> Floats:
        """The weights, made positive, for the tests and distances that need a distribution."""
        positive = self.weights.clip(1e-9 / len(self.weights))
        return np.asarray(positive / positive.sum())

    def rows(self, statistics: Statistics) -> pd.DataFrame:
        """The statistics' rows, with the target's values in place of the chain's.

        The halves are independent, so half their difference is about the error of their mean. Each
        has half the features too, so this overstates the error of the whole.
        """
        values = statistics.full.values
        first, second = (statistics.estimate(values, weights) for weights in self.halves)
        corrected = statistics.estimate(values, self.weights)
        return statistics.rows.assign(full=corrected, target_error=(first - second) / 2)
