"""The emulator written in PyMC, as a check on the compiled sampler."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm

from examples.milling.emulator import LOG_TAU_MEAN, LOG_TAU_SD, NUGGET, SCALE, SHAPE, Emulator
from examples.milling.simulator import RANGES


def build_model(emulator: Emulator, steps: Sequence[int]) -> pm.Model:
    """The same priors and likelihood, with nothing integrated out."""
    squares = (emulator.design[:, None] - emulator.design[None]) ** 2
    jitter = NUGGET * np.eye(len(emulator.design))
    with pm.Model(coords={"time": steps, "input": list(RANGES)}) as model:
        tau = pm.LogNormal("tau", LOG_TAU_MEAN, LOG_TAU_SD, dims=("time", "input"))
        sigma2 = pm.InverseGamma("sigma2", SHAPE, SCALE, dims="time")
        eta = pm.Normal("eta", 0, sigma2**0.5, dims="time")
        for t, step in enumerate(steps):
            correlation = pm.math.exp(-(squares / tau[t] ** 2).sum(axis=-1)) + jitter
            mean = eta[t] * np.ones(len(jitter))
            pm.MvNormal(
                f"force_{step}", mean, sigma2[t] * correlation, observed=emulator.response(step)
            )
    return model
