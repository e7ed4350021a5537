"""Which emulators are tried: for which families of outputs, and with which models."""

from __future__ import annotations

import math

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.uq.surrogate import tuning
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.covariances import Anova, Gaussian, Matern
from mcmc_psp.uq.surrogate.emulator import Emulator, has_one_sign
from mcmc_psp.uq.surrogate.kriging import Model


def families(y: Floats, variables: Integers) -> list[Integers]:
    """The outputs that share an emulator. ``variables`` numbers the variable of each.

    An output with only two values, such as a yes or a no, gains nothing from one.
    """
    if len(y) < tuning.FEWEST_KRIGING_RUNS:
        return []
    outputs = np.flatnonzero(((y > y.min(0)) & (y < y.max(0))).any(axis=0))
    if len(outputs) <= tuning.OWN_KERNELS:
        return list(outputs[:, None])
    numbers = np.unique(variables[outputs])
    if len(numbers) > tuning.MOST_FAMILIES:
        return [outputs]
    return [outputs[variables[outputs] == number] for number in numbers]


def emulators(chain: Chain, runs: Integers, y: Floats, relevance: Floats) -> list[Emulator]:
    """The smooth ones come first. If those leave much unexplained, rougher ones follow."""
    width, screened = len(relevance), np.flatnonzero(relevance)
    choices = []
    if width <= min(tuning.MOST_INPUTS, tuning.INPUTS_PER_RUN * len(y)):
        choices.append(np.arange(width))
    if len(screened) and (not choices or 3 * len(screened) <= width):
        choices.append(screened)
    found = [
        Emulator(chain, runs, y, Model(Gaussian, columns, tuning.LONG), logs)
        for columns in choices
        for logs in ([False, True] if has_one_sign(y).any() else [False])
    ]

    def unexplained(emulator: Emulator) -> float:
        return float(np.mean(np.mean(emulator.residuals**2, axis=0) / y.var(0)))

    if not found or unexplained(best := min(found, key=unexplained)) < tuning.GOOD_ENOUGH:
        return found
    # A poor fit is no evidence that screening found all the inputs that matter.
    columns = choices[0] if unexplained(best) > tuning.POOR_FIT else best.model.columns
    models = [Model(Matern, columns, tuning.MEDIUM)]
    if len(columns) <= min(tuning.MOST_ANOVA_INPUTS, len(y) / 5):
        models.append(Model(Anova, columns, tuning.SHORT / math.sqrt(len(columns))))
    return found + [Emulator(chain, runs, y, model, best.logs) for model in models]
