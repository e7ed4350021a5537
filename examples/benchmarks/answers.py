"""What n draws are worth against the true posterior, with gradients and beside the Stein peers.

The models are sampled by PyMC's NUTS, and their true posteriors found by importance sampling.
*Worth* is the number of independent draws from the truth that would have the same squared error.
"""

from __future__ import annotations

import importlib.util
import itertools
import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy import stats

from examples.benchmarks.calibrations import Margins, importance_sample_near
from examples.benchmarks.fits import FITS, Fit, fatigue
from examples.benchmarks.measure import in_new_process, time_and_memory
from examples.options import study_parser
from examples.worth import squared_errors
from mcmc_psp import sample_predictive, select_draws, thin_psp

_PREDICTED = slice(None, None, 5)  # The observations whose predictions are scored.


class Unconstrained:
    """A model's parameters as the columns of a matrix, with positive ones by their logarithms."""

    def __init__(self, model: pm.Model) -> None:
        start = model.initial_point()
        values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.shapes = {name: start[value.name].shape for name, value in values.items()}
        sizes = [start[value.name].size for value in values.values()]
        self._ends = np.cumsum(sizes)[:-1]
        self._logged = np.repeat([name != value.name for name, value in values.items()], sizes)
        (logp,), point = pm.pytensorf.join_nonshared_inputs(
            start, [model.logp()], [*values.values()]
        )
        points = pt.matrix()
        outputs: list[Any] = [logp, pytensor.grad(logp, point)]
        self.log_density, self.gradients = (
            pytensor.function([points], pytensor.graph.vectorize_graph(output, {point: points}))
            for output in outputs
        )

    def matrix(self, draws: xr.Dataset) -> np.ndarray:
        """The draws as they are stored, with a row for each."""
        count = draws.sizes["chain"] * draws.sizes["draw"]
        return np.hstack([draws[name].values.reshape(count, -1) for name in self.shapes])

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.log(x, out=x.copy(), where=self._logged)

    def backward(self, points: np.ndarray) -> np.ndarray:
        return np.exp(points, out=points.copy(), where=self._logged)

    def by_name(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.shapes, np.split(x, self._ends, axis=1), strict=True))


def _truth(fit: Fit, space: Unconstrained, pilot: np.ndarray, count: int) -> dict[str, Margins]:
    """The margins of the parameters and of new data."""
    rng = np.random.default_rng(0)
    points, weights = importance_sample_near(space.log_density, space.forward(pilot), count, rng)
    print(f"The truth is worth {1 / np.sum(weights**2):,.0f} draws.", flush=True)
    x, weights = space.backward(points[weights > 1e-15]), weights[weights > 1e-15]
    parts = [
        fit.new_data(space.by_name(part), rng)[:, _PREDICTED].copy()
        for part in np.array_split(x, 40)
    ]
    return {"parameters": Margins(x, weights), "predictions": Margins(np.vstack(parts), weights)}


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


def _predict(fit: Fit, space: Unconstrained, x: np.ndarray, predict: Any, seed: int) -> np.ndarray:
    arrays = {}
    for name, values in space.by_name(x).items():
        dims = ("chain", "draw", f"{name}_dim_0")[: 2 + len(space.shapes[name])]
        arrays[name] = dims, values.reshape(1, -1, *space.shapes[name])
    draws = xr.Dataset(arrays, {"chain": [0], "draw": np.arange(len(x))})
    predicted = predict(draws, fit.model, random_seed=seed, progressbar=False)
    return np.asarray(predicted["posterior_predictive"]["y"].values[0, :, _PREDICTED])


def _peers() -> dict[str, Callable[..., np.ndarray]]:
    peers = {"stein_thinning": stein_thinning, "goodpoints": stein_kernel_thinning}
    needs = {"stein_thinning": ["stein_thinning"], "goodpoints": ["goodpoints", "jax", "qpsolvers"]}
    return {k: peer for k, peer in peers.items() if all(map(importlib.util.find_spec, needs[k]))}


def _kept(
    fit: Fit, space: Unconstrained, chain: xr.Dataset, n: int, with_peers: bool
) -> Iterator[tuple[str, np.ndarray]]:
    x = space.matrix(chain)
    yield "stride", x[:: len(x) // n]
    yield "full chain", x
    yield "thin_psp", space.matrix(thin_psp(chain, n))
    yield "model=", space.matrix(thin_psp(chain, n, model=fit.model))
    for name, peer in _peers().items() if with_peers else []:
        points = space.forward(x)
        yield name, x[peer(points, space.gradients(points), n)]


def score(
    fits: dict[str, Fit],
    sizes: list[int],
    runs: int,
    draws: int,
    points: int,
    with_peers: bool = True,
) -> pd.DataFrame:
    """The worth of each method on each model. The truth is from so many ``points``.

    At the largest size, the draws of every method predict in both ways.
    """
    records = []
    for name, fit in fits.items():
        options = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
        sampled = pm.sample(runs * draws, model=fit.model, target_accept=0.9, **options)
        posterior = xr.Dataset(
            {rv.name: sampled["posterior"][rv.name] for rv in fit.model.free_RVs}
        )
        space = Unconstrained(fit.model)
        truth = _truth(fit, space, space.matrix(posterior), points)
        for run, n in itertools.product(range(runs), sizes):
            chain = posterior.isel(draw=slice(run * draws, (run + 1) * draws))
            for method, x in _kept(fit, space, chain, n, with_peers):
                labels = {"n": n, "method": method, "model": name}
                errors = squared_errors(x, truth["parameters"])
                records.append(labels | {"of": "parameters"} | errors)
                for how in (
                    (sample_predictive, pm.sample_posterior_predictive) if n == max(sizes) else ()
                ):
                    errors = squared_errors(_predict(fit, space, x, how, run), truth["predictions"])
                    records.append(labels | {"of": how.__name__} | errors)
    worth = 1 / pd.DataFrame(records).groupby(["of", "n", "method", "model"], sort=False).mean()
    return worth.assign(overall=stats.gmean(worth, axis=1))


def pooled(worth: pd.DataFrame) -> pd.DataFrame:
    """Geometric means over the models."""
    table = worth.groupby(["of", "n", "method"], sort=False).agg(stats.gmean)
    return table.sort_index(level=[0, 1], sort_remaining=False)


def print_worth(quick: bool) -> pd.DataFrame:
    """Print the worths by family and by model, and return the former."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    if quick:
        worth = score({"fatigue": fatigue()}, [200], 1, 200, 100_000)
    else:
        worth = score({build.__name__: build() for build in FITS}, [125, 1000], 4, 1000, 3_000_000)
    for table in pooled(worth), worth["overall"].unstack("model"):
        print(table.to_string(float_format="{:,.0f}".format), flush=True)
    return pooled(worth)


def _cost(count: int, width: int) -> tuple[float, float, float]:
    x = np.random.default_rng(0).normal(size=(count, width))
    select_draws(x[:300, :2], 9, gradients=-x[:300, :2])
    return time_and_memory(partial(select_draws, x, 1000, gradients=-x))


def main(quick: bool) -> None:
    """Print the table of worths, and then how the cost grows."""
    print_worth(quick)
    for count, width in () if quick else [(4000, 10), (40_000, 10), (4000, 100), (4000, 1000)]:
        took, before, peak = in_new_process(_cost, count, width)
        print(f"{count:,} x {width:,} -> 1,000: {took:.1f} s, {peak - before:.2f} GB", flush=True)


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
