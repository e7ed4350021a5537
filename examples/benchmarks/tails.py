"""Tails from few runs: against a Gaussian process, whether their bars cover, and what they cost."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from examples.benchmarks.error_bars import Function, chains
from examples.benchmarks.measure import in_new_process, processor, time_and_memory
from examples.options import study_parser
from mcmc_psp import Estimate, estimate, propagate, select_draws, thin_psp


def _around(x: np.ndarray, medians: list[float], spread: float) -> np.ndarray:
    """Lognormal parameters from standard normal ones, each correlated with the next."""
    return np.asarray(medians * np.exp(spread * (0.9 * x + 0.4 * np.roll(x, 1, axis=-1))))


def beam(x: np.ndarray) -> np.ndarray:
    """The tip of a cantilever under two loads."""
    down, across, stiffness, width, height, length = np.moveaxis(x, -1, 0)
    bending = np.hypot(down / height**2, across / width**2)
    return np.asarray(4 * length**3 * bending / (stiffness * width * height))


def resonance(x: np.ndarray) -> np.ndarray:
    """The amplitude of a driven oscillator, whose tail is near its natural frequency."""
    force, stiffness, mass, damping, frequency = np.moveaxis(x, -1, 0)
    return np.asarray(force / np.hypot(stiffness - mass * frequency**2, damping * frequency))


def crack(x: np.ndarray) -> np.ndarray:
    """The log of the cycles that a crack takes to grow, by Paris's law."""
    start, toughness, stress, exponent = np.moveaxis(x, -1, 0)
    end, power = (toughness / stress) ** 2 / np.pi, 1 - exponent / 2
    return np.log((end**power - start**power) / power / (stress * np.sqrt(np.pi)) ** exponent)


def frame(x: np.ndarray) -> np.ndarray:
    """The worst of a portal frame's three ways to collapse, as load over strength. It has kinks."""
    column, girder, wind, weight = np.moveaxis(x, -1, 0)
    ways = wind / (4 * column), weight / (4 * girder), (wind + weight) / (4 * column + 2 * girder)
    return np.asarray(np.max(ways, axis=0))


SIMULATORS: dict[Function, tuple[list[float], float]] = {
    beam: ([1000, 500, 2.9e7, 2.4, 3.9, 100], 0.12),
    resonance: ([1, 10, 1, 1, 2.2], 0.12),
    crack: ([1e-3, 60, 150, 3.2], 0.1),
    frame: ([100, 150, 220, 330], 0.2),
}
"""Each with its parameters' medians, and their spread."""


def _noise(x: np.ndarray) -> np.ndarray:
    return np.asarray(stats.norm.ppf(1e6 * x.sum(axis=-1) % 1))


# Functions of standard normal parameters, and the number of those.
SMOOTH: dict[str, tuple[Function, int]] = {
    "wave": (lambda x: x[..., 0] + np.sin(x[..., 1]) + x[..., 2] ** 2 / 4, 4),
    "product": (lambda x: (2 + x[..., 0]) * (3 + x[..., 1]) - x[..., 2], 4),
    "beam": (lambda x: beam(_around(x, *SIMULATORS[beam])), 6),
}
HARD: dict[str, tuple[Function, int]] = {
    "step": (lambda x: 2.0 * (x[..., 0] + x[..., 1] > 0.5) + 0.3 * x[..., 2], 4),
    "kink": (lambda x: np.maximum(x[..., 0], x[..., 1]) + np.abs(x[..., 2]), 4),
    "noise": (_noise, 4),
    "noisy": (lambda x: x[..., 0] + np.sin(x[..., 1]) + 0.4 * _noise(x), 4),
    "5 of 100": (
        lambda x: x[..., :3] @ [1, 0.7, 0.5] + np.exp(x[..., 3] / 2) + np.sin(x[..., 4]),
        100,
    ),
}
LEVELS = [0.05, 0.95, 0.99]


def _propagate(function: Function, full: xr.Dataset, n: int, **options: Any) -> Estimate:
    return propagate(lambda draw: function(draw["x"].values), full, n, progressbar=False, **options)


def _figures(values: np.ndarray, limit: float) -> np.ndarray:
    return np.hstack([values.mean(), np.quantile(values, LEVELS), np.mean(values > limit)])


def _gaussian_process(x: np.ndarray, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """scikit-learn's predictions over the chain, with a length for each input."""
    x = (x - x.mean(0)) / x.std(0)
    shape = Matern(np.full(x.shape[1], 4.0), (0.1, 1e4), nu=2.5)
    kernel = ConstantKernel(10, (0.01, 1e6)) * shape + WhiteKernel(1e-4, (1e-8, 1))
    return np.asarray(GaussianProcessRegressor(kernel, normalize_y=True).fit(x[rows], y).predict(x))


def _posterior(function: Function, seed: int) -> tuple[xr.Dataset, np.ndarray]:
    """Four chains of 1,000 draws of a simulator's parameters, and the same as a matrix."""
    medians, spread = SIMULATORS[function]
    full = chains(seed, 1000, len(medians), 0.5)
    full["x"].values[:] = _around(full["x"].values, medians, spread)
    return full, full["x"].values.reshape(-1, len(medians))


def accuracy(simulators: Iterable[Function], n: int, repeats: int) -> pd.DataFrame:
    """Root mean squared errors against the whole chain, in percent.

    They are shares of the output's sd; but for the chance of 1%, of that chance.
    """
    records = []
    for function in simulators:
        for seed in range(repeats):
            full, x = _posterior(function, seed)
            y, rows = function(x), select_draws(x, n)
            limit = float(np.quantile(y, 0.99))
            with warnings.catch_warnings(action="ignore"):
                found = {
                    "stride": _figures(y[:: len(y) // n][:n], limit),
                    "Gaussian process": _figures(_gaussian_process(x, rows, y[rows]), limit),
                }
                for method, tail in ("propagate", None), ('tail="upper"', "upper"):
                    result = _propagate(function, full, n, tail=tail)
                    chance = result.probability(above=limit).mean
                    found[method] = np.hstack([result.mean, result.quantile(LEVELS), chance])
            for method, figures in found.items():
                errors = (figures - _figures(y, limit)) / [*[y.std()] * 4, 0.01]
                records.append([method, function.__name__, *errors**2])
    names = ["method", "simulator", "mean", "5%", "95%", "99%", "chance"]
    return 100 * pd.DataFrame(records, columns=names).groupby(names[:2], sort=False).mean() ** 0.5


def worth(simulators: Iterable[Function], n: int, repeats: int) -> pd.Series:
    """What each method is worth for a chance of 1%, against the true posterior.

    That is the number of runs on independent draws that would have the same squared error.
    """
    records = []
    for function in simulators:
        medians, spread = SIMULATORS[function]
        exact = np.random.default_rng(99).normal(size=(2_000_000, len(medians)))
        limit = float(np.quantile(function(_around(exact, medians, spread)), 0.99))
        for seed in range(repeats):
            full, x = _posterior(function, seed)
            y, rows = function(x), select_draws(x, n)
            with warnings.catch_warnings(action="ignore"):
                result = _propagate(function, full, n, tail="upper")
                chances = {
                    "stride": np.mean(y[:: len(y) // n][:n] > limit),
                    "full chain": np.mean(y > limit),
                    "Gaussian process": np.mean(_gaussian_process(x, rows, y[rows]) > limit),
                    "propagate": result.probability(above=limit).mean,
                }
            records += [(k, function.__name__, (p - 0.01) ** 2) for k, p in chances.items()]
    errors = pd.DataFrame(records, columns=["method", "simulator", "square"])
    worths = 0.01 * 0.99 / errors.groupby(["method", "simulator"], sort=False)["square"].mean()
    return worths.groupby("method", sort=False).agg(stats.gmean)


def _answer(ask: Callable[[], tuple[Any, Any]]) -> tuple[float, float, bool]:
    """A figure, its standard error, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure, se = ask()
    return float(figure), float(se), bool(caught)


def _answers(function: Function, full: xr.Dataset, limit: float) -> list[tuple[float, float, bool]]:
    results = []

    def mean() -> tuple[float, float]:
        results.append(_propagate(function, full, 60))
        return results[0].mean, results[0].se

    def chance() -> tuple[float, float]:
        event = results[0].probability(above=limit)
        return event.mean, event.se

    def quantile() -> tuple[float, float]:
        return results[0].quantile(0.95), results[0].quantile_se(0.95)

    return [_answer(ask) for ask in (mean, quantile, chance)]


def coverage(function: Function, width: int, repeats: int) -> pd.DataFrame:
    """For the mean, the 95% quantile and a 2% chance, from 60 runs, against the true posterior.

    ``width`` is the number of parameters. The column "bar" is the root mean squared standard error
    over the actual error.
    """
    rng = np.random.default_rng(99)
    y = np.hstack([function(rng.normal(size=(10_000, width))) for _ in range(100)])
    truth, limit = [y.mean(), np.quantile(y, 0.95), 0.02], float(np.quantile(y, 0.98))
    answers = [_answers(function, chains(seed, 500, width, 0.3), limit) for seed in range(repeats)]
    figures, se, warned = np.transpose(answers, (2, 0, 1))
    covered = np.abs(figures - truth) <= 1.96 * se
    columns = {
        "covered": covered.mean(0),
        "warned": warned.mean(0),
        "either": np.maximum(covered, warned).mean(0),
        "bar": np.sqrt(np.mean(se**2, axis=0) / np.mean((figures - truth) ** 2, axis=0)),
    }
    return pd.DataFrame(columns, ["mean", "quantile", "chance"])


def _cost(draws: int, runs: int, outputs: int) -> str:
    full = chains(0, draws // 4, 10)
    thinned = thin_psp(full, runs)
    directions = np.random.default_rng(1).normal(size=(10, outputs)) / 4
    values = np.tanh(thinned["x"].values.reshape(runs, 10) @ directions)
    results: list[Estimate] = []
    took, _, peak = time_and_memory(lambda: results.append(estimate(full, thinned, values)))
    line = f"means {took:.1f} s, at a peak of {peak:.2f} GB"
    for name, ask in (
        ("quantile", partial(results[0].quantile, 0.95)),
        ("sensitivity", partial(getattr, results[0], "sensitivity")),
    ):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            ask()
        line += f"; {name} {time.perf_counter() - start:.1f} s"
    return line


PARTS = "accuracy", "coverage", "cost"


def main(quick: bool, parts: Iterable[str] = PARTS) -> None:
    """Print the measurements that are named in ``parts``."""
    if "accuracy" in parts:
        errors = accuracy(SIMULATORS, 60, 1 if quick else 8)
        for table in errors, errors.groupby("method", sort=False).agg(stats.gmean):
            print(table.to_string(float_format="{:.2f}".format), flush=True)
    if "coverage" in parts:
        for name, (function, width) in (SMOOTH | HARD).items():
            print(
                name, coverage(function, width, 2 if quick else 200).round(2), sep="\n", flush=True
            )
    if "cost" in parts:
        print(processor())
        for sizes in (
            [(400, 40, 9)] if quick else [(4000, 160, 3000), (4000, 1000, 20), (64_000, 160, 20)]
        ):
            print(
                "{:,} draws, {:,} runs, {:,} outputs:".format(*sizes), in_new_process(_cost, *sizes)
            )


if __name__ == "__main__":
    parser = study_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    options = parser.parse_args()
    main(options.quick, options.only)
