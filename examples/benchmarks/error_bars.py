"""How often the error bars cover the truth, what adapting gains, and what it all costs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

from examples.benchmarks.measure import in_new_process, time_and_memory
from examples.options import study_parser
from mcmc_psp import estimate, propagate, thin_psp

Function = Callable[[np.ndarray], np.ndarray]

# Functions of standard normal parameters along the last axis, with their exact means.
CASES: dict[str, tuple[Function, float]] = {
    "linear": (lambda x: x[..., 0] + x[..., 1] / 2 - x[..., 2], 0),
    "product": (lambda x: (1 + x[..., 0]) * (2 + x[..., 1]), 2),
    "step": (lambda x: 1.0 * (x[..., 0] + x[..., 1] > 0.5), stats.norm.sf(0.5 / 2**0.5)),
    "lognormal": (lambda x: np.exp((x[..., 0] + x[..., 1]) / 2**0.5), np.exp(0.5)),
    "noise": (lambda x: stats.norm.ppf(1e6 * x.sum(axis=-1) % 1), 0),
    "2% event": (lambda x: (x[..., 0] + x[..., 1]) / 2**0.5, 0.02),
    "sticky": (lambda x: x[..., 0] + np.cos(x[..., 1]), np.exp(-0.5)),
}
SPARSE: dict[str, Function] = {
    "Ishigami": lambda x: np.sin(x[..., 0]) * (1 + x[..., 2] ** 2) + 2 * np.sin(x[..., 1]) ** 2,
    "bump": lambda x: np.exp(-np.sum((x[..., :4] - 0.5) ** 2, axis=-1) / 8),
    "products": lambda x: np.sum(x[..., 0:6:2] * x[..., 1:6:2], axis=-1) + x[..., 0],
    "logistic": lambda x: 1 / (1 + np.exp(1 - x[..., :8].sum(axis=-1) / 2)),
    "growth": lambda x: np.exp(x[..., :5] @ np.linspace(0.1, 0.3, 5)),
    "kink": lambda x: np.maximum(x[..., 0], x[..., 1]) + np.abs(x[..., 2]),
}


def chains(seed: int, draws: int, width: int, memory: float = 0.0) -> xr.Dataset:
    """Four chains of standard normal draws, with an autocorrelation of ``memory``."""
    noise = np.random.default_rng(seed).normal(size=(4, draws + 500, width))
    values = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 500:]
    return xr.Dataset({"x": (("chain", "draw", "k"), values)})


def _of_draw(function: Function, draw: xr.Dataset) -> np.ndarray:
    return function(draw["x"].values)


def coverage(case: str, how: str, repeats: int) -> tuple[float, float]:
    """The shares of 95% intervals that hold the true mean, and that come with a caution."""
    function, truth = CASES[case]
    outcomes = []
    for seed in range(repeats):
        full = chains(seed, 250, 10 if how == "adapting" else 4, 0.95 * (case == "sticky"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if how == "estimate":
                thinned = thin_psp(full, 60, effort="fast")
                result = estimate(full, thinned, function(thinned["x"].values).ravel())
            else:
                n, tolerance = (56, None) if how == "adapting" else (120, 0.08)
                run = partial(_of_draw, function)
                result = propagate(run, full, n, tolerance=tolerance, progressbar=False)
            if case == "2% event":
                result = result.probability(above=stats.norm.isf(0.02))
        warned = any("tolerance=" not in str(warning.message) for warning in caught)
        outcomes.append((abs(result.mean - truth) <= 1.96 * result.se, warned))
    covered, cautioned = np.mean(outcomes, axis=0)
    return covered, cautioned


def gain_from_adapting(function: Function, repeats: int) -> float:
    """The squared error of the plain mean of 200 draws over `propagate`'s, against the chain."""
    errors = []
    for seed in range(repeats):
        full = chains(seed, 1000, 100)
        plain = function(thin_psp(full, 200)["x"].values).mean()
        with warnings.catch_warnings(action="ignore"):
            adapted = propagate(partial(_of_draw, function), full, 200, progressbar=False).mean
        errors.append(np.array([plain, adapted]) - function(full["x"].values).mean())
    plain_square, adapted_square = np.mean(np.square(errors), axis=0)
    return float(plain_square / adapted_square)


def _cost(draws: int, outputs: int) -> tuple[float, float, float]:
    full = chains(0, draws // 4, 10)
    thinned = thin_psp(full, 160)
    directions = np.random.default_rng(1).normal(size=(10, outputs)) / 4
    values = np.tanh(thinned["x"].values.reshape(160, 10) @ directions)
    return time_and_memory(partial(estimate, full, thinned, values))


def main(quick: bool) -> None:
    """Print each measurement."""
    for draws, outputs in [(400, 9)] if quick else [(4000, 3000), (40_000, 3000), (4000, 30_000)]:
        took, before, peak = in_new_process(_cost, draws, outputs)
        print(f"{draws:,} draws, {outputs:,} outputs: {took:.1f} s, {peak - before:.2f} GB")
    if quick:
        return
    gains = {name: f"{gain_from_adapting(function, 4):.2g}" for name, function in SPARSE.items()}
    print(f"Gain from adapting: {gains}")
    for how in "estimate", "adapting", "tolerance":
        cells = {case: "{:.1%} ({:.0%})".format(*coverage(case, how, 200)) for case in CASES}
        print(f"Covered (and warned), {how}: {cells}", flush=True)


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
