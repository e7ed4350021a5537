"""The corrected target as a reference for `compare`, with an estimate of its own error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.progress import Advance
from mcmc_psp.correction.choice import CorrectionData, fit_correction
from mcmc_psp.diagnostics.inputs import Draws
from mcmc_psp.diagnostics.statistics import Statistics


@dataclass(frozen=True)
class Reference:
    """The corrected weights of the whole chain, and two replicates that show their error."""

    weights: Floats
    replicates: tuple[Floats, Floats]

    @classmethod
    def of(cls, evidence: CorrectionData, draws: Draws, advance: Advance) -> Reference | None:
        """None, with a warning, if the evidence fails its test."""
        parameters = draws.values[:, : draws.parameters]
        if (correction := fit_correction(evidence.take(draws.rows), parameters, advance)) is None:
            return None
        return cls(correction.weights(), correction.replicates())

    def probabilities(self) -> Floats:
        """The weights, made positive, for the tests and distances that need a distribution."""
        positive = self.weights.clip(1e-9 / len(self.weights))
        return np.asarray(positive / positive.sum())

    def rows(self, statistics: Statistics) -> pd.DataFrame:
        """The statistics' rows, with the target's values in place of the chain's."""
        values = statistics.full.values
        first, second = (statistics.estimate(values, weights) for weights in self.replicates)
        corrected = statistics.estimate(values, self.weights)
        return statistics.rows.assign(full=corrected, target_error=(first - second) / 2)
