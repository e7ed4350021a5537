"""``predict``: what its bands are worth, and its time and memory beside PyMC's predictive."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from examples.benchmarks.measure import in_new_process, processor, seconds, time_and_memory
from examples.benchmarks.peers import available_methods
from examples.options import study_parser
from mcmc_psp import Prediction, predict, sample_predictive, thin_psp

_DRAWS = "chain", "draw"
_BAND = np.array([0.05, 0.95])


def _posterior(centres: dict[str, float], sd: float, count: int, seed: int = 0) -> xr.Dataset:
    """Independent log-normal draws, which stand for a fit."""
    rng = np.random.default_rng(seed)
    draws = {k: (_DRAWS, c * rng.lognormal(0, sd, (4, count // 4))) for k, c in centres.items()}
    return xr.Dataset(draws, {"chain": range(4), "draw": range(count // 4)})


def _rows_of(full: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    """Some draws, numbered chain after chain, as one chain."""
    return xr.Dataset({k: (_DRAWS, v.values.reshape(1, -1)[:, rows]) for k, v in full.items()})


def _emulator(width: int) -> tuple[pm.Model, dict[str, float]]:
    """A Gaussian process on 30 runs, at new points ``y``; and a damped oscillation, ``curve``."""
    x, new = np.linspace(0, 10, 30), np.linspace(0, 14, width)
    centres = {"length": 1.8, "amplitude": 1.1, "noise": 0.3}
    with pm.Model() as model:
        length, amplitude, noise = map(pm.HalfNormal, centres)
        gp = pm.gp.Marginal(cov_func=amplitude**2 * pm.gp.cov.Matern52(1, length))
        gp.marginal_likelihood("runs", x[:, None], np.sin(x), sigma=noise)
        gp.conditional("y", new[:, None])
        pm.Deterministic("curve", amplitude * pm.math.exp(-noise * new) * pm.math.cos(new / length))
    return model, centres


def _regression(width: int) -> tuple[pm.Model, dict[str, float]]:
    centres = {"intercept": 2.0, "slope": 0.3, "spread": 3.0}
    with pm.Model() as model:
        intercept, slope, spread = map(pm.HalfNormal, centres)
        pm.Normal("y", intercept + slope * np.linspace(-2, 2, width), spread)
    return model, centres


def worth(n: int, repeats: int, truth_draws: int) -> pd.DataFrame:
    """Of the chances of lying below the true 5% and 95% quantiles, from chains of 4,000 draws."""
    model, centres = _emulator(30)
    options: dict[str, Any] = {"model": model, "var_names": ["y", "curve"], "progressbar": False}
    limits = predict(_posterior(centres, 0.25, truth_draws, 100), **options).quantile(_BAND)

    def error(result: Any) -> dict[str, float]:
        ends = [limits.isel(quantile=k, drop=True) for k in range(len(_BAND))]
        if isinstance(result, Prediction):
            below = [result.probability(below=end) for end in ends]
        else:
            draws = xr.Dataset({name: result["posterior_predictive"][name] for name in limits})
            below = [(draws < end).mean(_DRAWS) for end in ends]
        squares: Any = sum((found - level) ** 2 for found, level in zip(below, _BAND, strict=True))
        return {str(k): float(v.mean()) / (2 * _BAND.prod()) for k, v in squares.items()}

    records = []
    peers = {k: method for k, method in available_methods().items() if not k.startswith("psp")}
    for seed in range(repeats):
        full = _posterior(centres, 0.25, 4000, seed)
        thinned, matrix = thin_psp(full, n), full.to_dataframe().to_numpy()
        kept = {name: _rows_of(full, method(matrix, n, seed)) for name, method in peers.items()}
        stride = kept["stride"]
        results = {
            "stride, PyMC": pm.sample_posterior_predictive(stride, random_seed=seed, **options),
            **{f"{name}, predict": predict(draws, **options) for name, draws in kept.items()},
            "thin_psp, sample_predictive": sample_predictive(thinned, random_seed=seed, **options),
            "thin_psp, predict": predict(thinned, **options),
            "thin_psp, predict(full=)": predict(thinned, full=full, **options),
            "all draws, predict": predict(full, **options),
        }
        records += [{"method": method} | error(result) for method, result in results.items()]
    return 1 / pd.DataFrame(records).groupby("method", sort=False).mean()


def _cost(build: Any, ours: bool, count: int, width: int) -> tuple[float, float, float]:
    """The first band in a process, a second one, and the peak memory of the first."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    model, centres = build(width)
    draws = _posterior(centres, 0.05, count)

    def band() -> Any:
        if ours:
            return predict(draws, model, var_names="y", progressbar=False).quantile(_BAND)
        sampled = pm.sample_posterior_predictive(draws, model, var_names=["y"], progressbar=False)
        return sampled["posterior_predictive"]["y"].quantile(_BAND, _DRAWS)

    first, _, peak = time_and_memory(band)
    return first, seconds(band), peak


def print_worth(quick: bool) -> pd.DataFrame:
    """Print the worths, and return them. Kernel thinning can only halve, so 125 draws are kept."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    table = worth(125, *((3, 20_000) if quick else (12, 400_000)))
    print(table.to_string(float_format="{:,.0f}".format), flush=True)
    return table


def main(quick: bool) -> pd.DataFrame:
    """Print the worths and the costs, and return the former."""
    table = print_worth(quick)
    print(processor())
    for build, count, width in (
        [] if quick else [(_emulator, 200, 2000), (_regression, 1000, 20_000)]
    ):
        cost = partial(in_new_process, _cost, build)
        for ours in False, True:
            cost(ours, 16, width)  # This fills the caches of compiled code.
            first, second, peak = cost(ours, count, width)
            print(
                f"{build.__name__[1:]}, {count:,} x {width:,}, {'predict' if ours else 'PyMC'}: "
                f"{first:.1f} s, then {second:.1f} s; peak {peak:.2f} GB",
                flush=True,
            )
    return table


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
