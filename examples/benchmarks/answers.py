"""What n draws are worth against the true posterior, with gradients and beside the Stein peers.

The posteriors are known exactly, and sampled by PyMC's NUTS. *Worth* is the number of independent
draws from the true posterior that would have the same mean squared error.
"""

from __future__ import annotations

import importlib.util
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from examples.benchmarks.measure import in_new_process, time_and_memory
from examples.options import study_parser
from examples.worth import FAMILIES, squared_errors
from mcmc_psp import sample_predictive, select_draws, thin_psp


class Case(NamedTuple):
    """A model of a vector ``x`` and data ``y``, with the exact margins of both."""

    model: pm.Model
    posterior: Any
    predictive: Any
    unconstrain: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Gives the unconstrained draws and their gradients, for the peers."""


def regression(width: int) -> Case:
    """Linear regression on correlated inputs, with a known noise."""
    rng = np.random.default_rng(width)
    inputs = rng.normal(size=(100, width)) @ (np.eye(width) + rng.normal(size=(width, width)) / 8)
    y = inputs @ rng.normal(size=width) + rng.normal(size=100)
    precision = inputs.T @ inputs + np.eye(width)
    mean, sd = np.linalg.solve(precision, inputs.T @ y), np.diag(np.linalg.inv(precision)) ** 0.5
    with pm.Model() as model:
        pm.Normal("y", inputs @ pm.Normal("x", shape=width), observed=y)
    spread = np.sqrt(1 + np.sum(inputs * np.linalg.solve(precision, inputs.T).T, axis=1))
    exact = stats.norm(mean, sd), stats.norm(inputs @ mean, spread)
    return Case(model, *exact, lambda x: (x, (mean - x) @ precision))


def rates() -> Case:
    """Six Poisson rates with few counts each, so that their posteriors are skewed."""
    counts = np.array([0, 1, 2, 3, 5, 9])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 2, 1, shape=6), observed=counts)
    exact = stats.gamma(2 + counts, scale=0.5), stats.nbinom(2 + counts, 2 / 3)
    return Case(model, *exact, lambda x: (np.log(x), 2 + counts - 2 * x))


def proportions() -> Case:
    """Twelve binomial proportions, some near 0 or 1."""
    hits = np.arange(12)
    with pm.Model() as model:
        pm.Binomial("y", 11, pm.Beta("x", 1, 1, shape=12), observed=hits)
    exact = stats.beta(1 + hits, 12 - hits), stats.betabinom(11, 1 + hits, 12 - hits)
    return Case(model, *exact, lambda x: (np.log(x / (1 - x)), 1 + hits - 13 * x))


def _whitened(points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.linalg.cholesky(np.cov(points.T))
    return np.linalg.solve(root, (points - points.mean(0)).T).T, gradients @ root


def stein_thinning(points: np.ndarray, gradients: np.ndarray, n: int) -> np.ndarray:
    """The greedy method of Riabiz and others, with the median heuristic."""
    from stein_thinning.thinning import thin

    return np.asarray(thin(*_whitened(points, gradients), n, preconditioner="med"), int)


def stein_kernel_thinning(points: np.ndarray, gradients: np.ndarray, n: int) -> np.ndarray:
    """The method of Li, Dwivedi and Mackey, with an inverse multiquadric kernel."""
    import jax
    from goodpoints.jax.dtc import skt
    from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
    from goodpoints.jax.kernel.scalar import imq
    from scipy.spatial.distance import pdist

    jax.config.update("jax_enable_x64", True)
    white, scores = _whitened(points, gradients)
    kernel = PrecondSteinKernel(
        imq, np.eye(white.shape[1]), np.median(pdist(white[::4], "sqeuclidean"))
    )
    weights, _ = skt(kernel, kernel.prepare_input(white, scores), n, seed=0)
    return np.repeat(np.arange(len(points)), np.rint(n * weights).astype(int))


def _predict(model: pm.Model, kept: np.ndarray, balanced: bool, seed: int) -> xr.DataArray:
    """New data, by ``sample_predictive`` or else as a user of the other methods would get them."""
    draws = xr.Dataset({"x": (("chain", "draw", "x_dim_0"), kept[None])})
    draws = draws.assign_coords({dim: np.arange(size) for dim, size in draws.sizes.items()})
    predict = sample_predictive if balanced else pm.sample_posterior_predictive
    return predict(draws, model, random_seed=seed, progressbar=False)["posterior_predictive"]["y"]


def score(
    cases: dict[str, Case], sizes: list[int], runs: int, draws: int, with_peers: bool = True
) -> pd.DataFrame:
    """The worth and the seconds of each method, as geometric means over the cases."""
    peers = {"stein_thinning": stein_thinning, "goodpoints": stein_kernel_thinning}
    needs = {"stein_thinning": ["stein_thinning"], "goodpoints": ["goodpoints", "jax", "qpsolvers"]}
    peers = {k: peer for k, peer in peers.items() if all(map(importlib.util.find_spec, needs[k]))}
    peers, records = peers if with_peers else {}, []
    for case, (model, exact, predictive, unconstrain) in cases.items():
        fit = pm.sample(
            runs * draws, chains=4, cores=1, model=model, random_seed=0, progressbar=False
        )
        for run, n in np.ndindex(runs, len(sizes)):
            chain = fit["posterior"]["x"].isel(draw=slice(run * draws, (run + 1) * draws))
            x, size = chain.values.reshape(4 * draws, -1), sizes[n]
            methods: dict[str, Callable[[], Any]] = {
                "full chain": partial(np.asarray, x),
                "stride": partial(np.take, x, np.arange(0, len(x), len(x) // size), 0),
                "thin_psp": partial(thin_psp, chain, size),
                "model=": partial(thin_psp, chain, size, model=model),
            }
            methods |= {name: partial(peer, *unconstrain(x), size) for name, peer in peers.items()}
            for method, thin in methods.items():
                start = time.perf_counter()
                kept = np.asarray(thin())
                took = time.perf_counter() - start
                kept = x[kept] if method in peers else kept.reshape(-1, x.shape[1])
                labels = {"n": size, "method": method, "case": case, "seconds": took}
                records.append(labels | {"of": "parameters"} | squared_errors(kept, exact))
                if size == max(sizes):
                    predicted = _predict(model, kept, method in ("thin_psp", "model="), run)
                    errors = squared_errors(predicted, predictive)
                    records.append(labels | {"of": "predictions"} | errors)
    by_case = pd.DataFrame(records).groupby(["of", "n", "method", "case"], sort=False)
    worth = 1 / by_case[list(FAMILIES)].mean()
    table = worth.assign(overall=stats.gmean(worth, axis=1), seconds=by_case["seconds"].median())
    return (
        table.groupby(["of", "n", "method"], sort=False)
        .agg(stats.gmean)
        .sort_index(level=[0, 1], sort_remaining=False)
    )


def _cost(count: int, width: int) -> tuple[float, float, float]:
    x = np.random.default_rng(0).normal(size=(count, width))
    select_draws(x[:300, :2], 9, gradients=-x[:300, :2])
    return time_and_memory(partial(select_draws, x, 1000, gradients=-x))


def main(quick: bool) -> pd.DataFrame:
    """Print the table of worths, and then how the cost grows."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cases = {"rates": rates()}
    if not quick:
        cases |= {"proportions": proportions(), "4": regression(4), "30": regression(30)}
    table = score(cases, [200], 1, 200) if quick else score(cases, [125, 1000], 3, 1000)
    print(table.round(dict.fromkeys(table, 0) | {"seconds": 2}).to_string(), flush=True)
    for count, width in () if quick else [(4000, 10), (40_000, 10), (4000, 100), (4000, 1000)]:
        took, before, peak = in_new_process(_cost, count, width)
        print(f"{count:,} x {width:,} -> 1,000: {took:.1f} s, {peak - before:.2f} GB", flush=True)
    return table


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
