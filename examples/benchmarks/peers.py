"""Gain against time, beside stride thinning and whichever peers are installed.

Gain is a random subset's squared error over the method's. Each peer gets standardised draws,
and those that need a kernel get a Gaussian one at the median distance.
"""

from __future__ import annotations

import importlib.util
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import pdist

from examples.benchmarks.posteriors import POSTERIORS, functionals, relative_errors
from examples.options import study_parser
from mcmc_psp import select_draws

Method = Callable[[np.ndarray, int, int], np.ndarray]
_LIGHT_TAILED = list(POSTERIORS)[:5]


def bandwidth(standard: np.ndarray) -> float:
    """The median squared distance between draws."""
    return float(np.median(pdist(standard[:: max(1, len(standard) // 1000)], "sqeuclidean")))


def ours(effort: str, draws: np.ndarray, n: int, seed: int) -> np.ndarray:
    return select_draws(draws, n, effort=effort, random_seed=seed, progressbar=False)


def stride(draws: np.ndarray, n: int, seed: int) -> np.ndarray:
    return np.arange(seed % (len(draws) // n), len(draws), len(draws) // n)


def twinning(draws: np.ndarray, n: int, seed: int) -> np.ndarray:
    from twinning import twin  # it standardises the draws itself

    return np.asarray(twin(np.ascontiguousarray(draws), len(draws) // n, u1=seed), int)


def kernel_thinning(draws: np.ndarray, n: int, seed: int) -> np.ndarray:
    from goodpoints import kt

    standard = stats.zscore(draws)
    norms = np.sum(standard**2, axis=1)
    gram = np.exp((standard @ standard.T - (norms + norms[:, None]) / 2) / bandwidth(standard))
    halvings = round(np.log2(len(draws) / n))
    return np.asarray(kt.thin_K(gram, gram, halvings, seed=seed, unique=True))


def compress(draws: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Compress++ with g = 0, which always keeps the square root of N."""
    from goodpoints.compress import compresspp_kt

    standard = stats.zscore(draws)
    width = np.array([2 * bandwidth(standard)])
    return np.asarray(compresspp_kt(standard, b"gaussian", k_params=width, g=0, seed=seed))


def iterative_herding(draws: np.ndarray, n: int, seed: int) -> np.ndarray:
    import jax
    from coreax import Data
    from coreax.kernels import SquaredExponentialKernel
    from coreax.solvers import KernelHerding

    warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
    jax.config.update("jax_enable_x64", True)
    standard = stats.zscore(draws)
    kernel = SquaredExponentialKernel(np.sqrt(bandwidth(standard)))
    solver = KernelHerding(n, kernel, probabilistic=True, random_key=jax.random.key(seed))
    schedule = jax.numpy.array([1e-3, 3e-4, 1e-4, 3e-5, 1e-5]) * 128 / n
    coreset, _ = solver.reduce_iterative(Data(standard), num_iterations=5, t_schedule=schedule)
    return np.asarray(coreset.unweighted_indices)


def available_methods() -> dict[str, Method]:
    """Ours and stride, and each peer whose package is installed."""
    methods: dict[str, Method] = {"stride": stride}
    peers = {"twinning": twinning, "goodpoints": kernel_thinning, "coreax": iterative_herding}
    for package, method in peers.items():
        if importlib.util.find_spec(package):
            methods[package] = method
        else:
            print(f"{package} is not installed, and is left out.")
    return methods | {f"psp {e}": partial(ours, e) for e in ("fast", "balanced", "thorough")}


def score(methods: dict[str, Method], count: int, sizes: list[int], repeats: int) -> pd.DataFrame:
    """A row of gains for each size, method and posterior.

    ``independent`` is the gain over all families when errors are taken against 32 times as many
    new draws. No method can then gain much more than ``count / n``.
    """
    records = []
    for name, sampler in POSTERIORS.items():
        both = sampler(np.random.default_rng(0), 33 * count)
        draws, families = both[:count], functionals(both)
        for n in sizes:
            for label, method in methods.items():
                method(draws, n, 0) if label == "coreax" else method(draws[:256], 16, 0)  # compile
                start = time.perf_counter()
                subsets = [method(draws, n, seed) for seed in range(repeats)]
                took = (time.perf_counter() - start) / repeats
                own, new = (
                    np.mean([relative_errors(families, rows, against) for rows in subsets], axis=0)
                    for against in (slice(count), slice(count, None))
                )
                gains = np.minimum((1 / n - 1 / count) / own, 1e4)
                # The means of heavy tails do not settle, however many draws there are.
                independent = 1 / n / stats.gmean(new) if name in _LIGHT_TAILED else np.nan
                records.append(
                    {"n": n, "method": label, "posterior": name}
                    | dict(zip(families, gains, strict=True))
                    | {"overall": stats.gmean(gains), "independent": independent, "seconds": took}
                )
    return pd.DataFrame(records).set_index(["n", "method", "posterior"])


def draw(table: pd.DataFrame) -> Figure:
    """Gain against time, with a panel for each size."""
    figure = Figure((10, 4), layout="constrained")
    groups = table.drop("stride", level="method").groupby("n")
    panels = figure.subplots(1, len(groups), squeeze=False)[0]
    for axes, (n, rows) in zip(panels, groups, strict=True):
        for (_, label), row in rows.iterrows():
            place = row["seconds"], row["overall"]
            axes.loglog(*place, "o", color="#0072B2" if label.startswith("psp") else "#E69F00")
            axes.annotate(
                label.removeprefix("psp "), place, (0, 6), textcoords="offset points", ha="center"
            )
        axes.plot([], [], "o", color="#0072B2", label="select_draws, by effort")
        axes.axhline(table.loc[(n, "stride"), "overall"], color="grey", ls=":", label="stride")
        axes.set(title=f"n = {n}", xlabel="seconds", ylabel="gain over a random subset")
        axes.margins(0.15)
        axes.legend(frameon=False, loc=(0.5, 0.17))
    return figure


def main(quick: bool, out: Path) -> pd.DataFrame:
    """Print the geometric means over the posteriors, and draw gain against time."""
    scores = score(available_methods(), *((512, [64], 1) if quick else (4096, [128, 1024], 3)))
    table = np.exp(np.log(scores).groupby(["n", "method"], sort=False).mean())
    print(table.round(dict.fromkeys(table, 1) | {"seconds": 3}).to_string())
    print(scores["overall"].xs("psp balanced", level="method").unstack().round(1).to_string())

    draw(table).savefig(out / "peers.png", dpi=100)
    print(f"The picture is in {out / 'peers.png'}")
    return table


if __name__ == "__main__":
    main(**vars(study_parser(__doc__).parse_args()))
