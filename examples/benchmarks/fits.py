"""Four PyMC models as people write them, on simulated data. Two are hierarchical."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

Parameters = dict[str, np.ndarray]


class Fit(NamedTuple):
    """A model with the data ``y``, and the same likelihood in NumPy for the true predictions.

    Each parameter that ``new_data`` is given has the shape (draws, elements). Each is real or
    positive.
    """

    model: pm.Model
    new_data: Callable[[Parameters, np.random.Generator], np.ndarray]


def batches() -> Fit:
    """The strength of 48 specimens from 8 batches, with an effect of curing time."""
    rng = np.random.default_rng(1)
    batch, curing = np.arange(48) % 8, rng.normal(size=48)
    y = 30 + 2 * rng.normal(size=8)[batch] + 1.5 * curing + 2 * rng.normal(size=48)
    with pm.Model() as model:
        effects = pm.HalfNormal("between", 3) * pm.Normal("z", shape=8)
        mean = pm.Normal("mu", 30, 5) + effects[batch] + pm.Normal("slope", 0, 3) * curing
        pm.Normal("y", mean, pm.HalfNormal("within", 3), observed=y)

    def new_data(p: Parameters, rng: np.random.Generator) -> np.ndarray:
        mean = p["mu"] + p["between"] * p["z"][:, batch] + p["slope"] * curing
        return rng.normal(mean, p["within"])

    return Fit(model, new_data)


def decay() -> Fit:
    """Six samples' concentrations over time, each falling at its own rate."""
    rng = np.random.default_rng(2)
    sample, time = np.arange(36) % 6, np.repeat(np.linspace(0.2, 3, 6), 6)
    y = 10 * np.exp(-rng.lognormal(-0.5, 0.4, 6)[sample] * time) + 0.4 * rng.normal(size=36)
    with pm.Model() as model:
        rate = pm.LogNormal("rate", pm.Normal("typical"), pm.HalfNormal("spread", 0.5), shape=6)
        mean = pm.LogNormal("start", 2, 1) * pm.math.exp(-rate[sample] * time)
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)

    def new_data(p: Parameters, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(p["start"] * np.exp(-p["rate"][:, sample] * time), p["noise"])

    return Fit(model, new_data)


def fatigue() -> Fit:
    """Weibull lives of 30 parts, by stress and temperature."""
    rng = np.random.default_rng(3)
    inputs = np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
    y = np.exp(inputs @ [2, -0.6, -0.3]) * rng.weibull(2.5, 30)
    with pm.Model() as model:
        scale = pm.math.exp(pm.math.dot(inputs, pm.Normal("beta", 0, 3, shape=3)))
        pm.Weibull("y", pm.Gamma("shape", 3, 1), scale, observed=y)

    def new_data(p: Parameters, rng: np.random.Generator) -> np.ndarray:
        scale = np.exp(p["beta"] @ inputs.T)
        return scale * rng.weibull(p["shape"], scale.shape)

    return Fit(model, new_data)


def robust() -> Fit:
    """A regression on 15 correlated inputs, with outliers."""
    rng = np.random.default_rng(4)
    inputs = rng.normal(size=(60, 15)) + 0.7 * rng.normal(size=(60, 1))
    y = inputs @ rng.normal(size=15) + rng.standard_t(6, 60)
    with pm.Model() as model:
        mean = pm.math.dot(inputs, pm.Normal("beta", 0, 2, shape=15))
        pm.StudentT("y", 6, mu=mean, sigma=pm.HalfNormal("sigma", 2), observed=y)

    def new_data(p: Parameters, rng: np.random.Generator) -> np.ndarray:
        mean = p["beta"] @ inputs.T
        return np.asarray(mean + p["sigma"] * rng.standard_t(6, mean.shape))

    return Fit(model, new_data)


FITS = batches, decay, fatigue, robust
