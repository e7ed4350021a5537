"""A compiled sampler for the emulator's posterior, many chains at a time.

Adaptive Metropolis moves the length-scales, with the mean and variance integrated out. Those two
are then drawn exactly. The proposals stop adapting when the warm-up ends.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from examples.milling.emulator import (
    LANES,
    LOG_TAU_MEAN,
    LOG_TAU_SD,
    SCALE,
    SHAPE,
    Emulator,
    compiled,
    factorize,
)
from examples.milling.simulator import RANGES

CHAINS = 4
STEPS_AT_ONCE = LANES // CHAINS
_WARMUP = 200, 300, 500, 1000


@compiled
def _collapse(
    design: np.ndarray, responses: np.ndarray, log_tau: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """Rows: the log posterior of log(tau); eta's mean and precision; and sigma2's scale."""
    runs = len(design)
    work[runs], work[runs + 1] = responses, 1.0
    factorize(design, np.exp(-2 * log_tau), work, runs)
    state = np.empty((4, LANES))
    for lane in range(LANES):
        yy, y1, precision, root, prior = 0.0, 0.0, 1.0, 1.0, 0.0
        for j in range(runs):
            y, one = work[runs, j, lane], work[runs + 1, j, lane]
            yy, y1, precision = yy + y * y, y1 + y * one, precision + one * one
            root *= work[j, j, lane]
        for d in range(len(log_tau)):
            prior -= ((log_tau[d, lane] - LOG_TAU_MEAN) / LOG_TAU_SD) ** 2 / 2
        scale = SCALE + (yy - y1 * y1 / precision) / 2
        density = prior - np.log(root * np.sqrt(precision)) - (SHAPE + runs / 2) * np.log(scale)
        state[0, lane], state[1, lane] = density, y1 / precision
        state[2, lane], state[3, lane] = precision, scale
    return state


@compiled
def _log_density(
    state: np.ndarray, eta: float, sigma2: float, log_tau: np.ndarray, runs: int
) -> float:
    """That of (eta, sigma2, tau) up to a constant, from the rows of `_collapse`."""
    of_log_tau, mean, precision, scale = state
    shape = SHAPE + runs / 2
    of_sigma2 = shape * np.log(scale) - (shape + 1) * np.log(sigma2) - scale / sigma2
    of_eta = np.log(precision / sigma2) / 2 - precision * (eta - mean) ** 2 / (2 * sigma2)
    return of_log_tau - log_tau.sum() + of_sigma2 + of_eta


@compiled
def _run(
    design: np.ndarray,
    responses: np.ndarray,
    log_tau: np.ndarray,
    proposal: np.ndarray,
    length: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(LANES, length, 9): eta, sigma2, log(tau) and lp. ``log_tau`` is left at the last draw."""
    runs, inputs = design.shape
    draws = np.empty((LANES, length, 3 + inputs))
    work = np.empty((runs + 2, runs, LANES))
    state = _collapse(design, responses, log_tau, work)
    for step in range(length):
        trial = log_tau.copy()
        for lane in range(LANES):
            for k in range(inputs):
                noise = rng.standard_normal()
                for d in range(k, inputs):
                    trial[d, lane] += proposal[lane, d, k] * noise
        offer = _collapse(design, responses, trial, work)
        for lane in range(LANES):
            if offer[0, lane] - state[0, lane] > -rng.standard_exponential():
                state[:, lane], log_tau[:, lane] = offer[:, lane], trial[:, lane]
            sigma2 = state[3, lane] / rng.standard_gamma(SHAPE + runs / 2)
            eta = state[1, lane] + np.sqrt(sigma2 / state[2, lane]) * rng.standard_normal()
            draws[lane, step, 0], draws[lane, step, 1] = eta, sigma2
            for d in range(inputs):
                draws[lane, step, 2 + d] = log_tau[d, lane]
            draws[lane, step, -1] = _log_density(
                state[:, lane], eta, sigma2, log_tau[:, lane], runs
            )
    return draws


def sample(emulator: Emulator, steps: Sequence[int], draws: int, seed: int = 0) -> xr.DataTree:
    """The posterior at some time steps, with ``draws`` draws in all over four chains.

    ``lp`` has each step's own log density.
    """
    batches = [steps[i : i + STEPS_AT_ONCE] for i in range(0, len(steps), STEPS_AT_ONCE)]
    parts = [_sample_batch(emulator, batch, draws // CHAINS, seed) for batch in batches]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    np.exp(values[..., 2:-1], out=values[..., 2:-1])
    values, dims = np.moveaxis(values, 0, 2), ("chain", "draw", "time")
    posterior = xr.Dataset(
        {
            "eta": (dims, values[..., 0]),
            "sigma2": (dims, values[..., 1]),
            "tau": ((*dims, "input"), values[..., 2:-1]),
        },
        {
            "chain": range(CHAINS),
            "draw": range(draws // CHAINS),
            "time": list(steps),
            "input": list(RANGES),
        },
    )
    statistics = xr.Dataset({"lp": (dims, values[..., -1])}, posterior["eta"].coords)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


def _sample_batch(emulator: Emulator, steps: Sequence[int], length: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, *steps])
    design, inputs = emulator.design, emulator.design.shape[1]
    filled = np.resize(steps, STEPS_AT_ONCE).repeat(CHAINS)
    responses = np.column_stack([emulator.response(step) for step in filled])
    log_tau = rng.normal(LOG_TAU_MEAN, LOG_TAU_SD, (inputs, LANES))
    proposal = np.tile(0.15 * np.eye(inputs), (LANES, 1, 1))
    for warmup in _WARMUP:
        recent = _run(design, responses, log_tau, proposal, warmup, rng)[:, warmup // 2 :, 2:-1]
        recent = (recent - recent.mean(axis=1, keepdims=True)).reshape(STEPS_AT_ONCE, -1, inputs)
        covariance = recent.mT @ recent / recent.shape[1] + 1e-4 * np.eye(inputs)
        proposal = (2.38 / np.sqrt(inputs) * np.linalg.cholesky(covariance)).repeat(CHAINS, axis=0)
    draws = _run(design, responses, log_tau, proposal, length, rng)
    return draws.reshape(STEPS_AT_ONCE, CHAINS, length, -1)[: len(steps)]


def convergence(posterior: xr.Dataset) -> xr.Dataset:
    """At each time step, the greatest ``r_hat`` and the least bulk ``ess`` of the parameters."""
    import arviz as az

    r_hat, ess = (measure(posterior).to_dataarray() for measure in (az.rhat, az.ess))
    within = "variable", "input"
    return xr.Dataset({"r_hat": r_hat.max(within), "ess": ess.min(within)})
