"""What ``log_density=`` gains on sticky chains, what it costs, and whether its error bars cover.

*Worth* is the number of independent draws from the true posterior that would have the same mean
squared error. No method sees the outputs, and none runs the simulator.
"""

from __future__ import annotations

import importlib.util
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.mixture import GaussianMixture

from examples.benchmarks import calibrations
from examples.benchmarks.calibrations import SAMPLERS, Calibration, Function, Margins
from examples.benchmarks.measure import in_new_process, processor, time_and_memory
from examples.benchmarks.peers import twinning
from examples.options import study_parser
from examples.worth import FAMILIES, squared_errors
from mcmc_psp import CorrectionWarning, estimate, thin_psp

# stein-thinning favours the draws where its stand-in is lowest against the true density, and may
# pick little else. So it also runs with that ratio levelled over the lowest 90% of the draws.
PEER_FLOORS = {"thin_gf": 0.0, "thin_gf, levelled": 0.9}

# Functions of a gamma variable of shape 3 and a half-normal one, with their exact means.
OUTPUTS: dict[str, tuple[Function, float]] = {
    "linear": (lambda x: x[:, 0] + x[:, 1], 3 + np.sqrt(2 / np.pi)),
    "product": (lambda x: x[:, 0] * x[:, 1], 3 * np.sqrt(2 / np.pi)),
    "square": (lambda x: (x[:, 0] - 3) ** 2, 3),
    "decay": (lambda x: np.exp(-x[:, 0] / 2 - x[:, 1] ** 2 / 2), 1.5**-3 / np.sqrt(2)),
    "step": (lambda x: 1.0 * (x[:, 0] > 4), stats.gamma.sf(4, 3)),
}


def _rows(draws: xr.Dataset) -> np.ndarray:
    return draws["x"].values.reshape(-1, draws.sizes["k"])


def _with_refusal(call: Callable[[], Any]) -> tuple[Any, bool]:
    """The result, and whether the density was refused. A refusal's reason is printed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    refusals = [warning for warning in caught if warning.category is CorrectionWarning]
    for refusal in refusals:
        print(refusal.message, flush=True)
    return result, bool(refusals)


def stein_thinning(chain: xr.Dataset, n: int, floor: float) -> np.ndarray:
    """The rows that ``thin_gf`` picks, in order, with a Gaussian mixture as its stand-in."""
    from stein_thinning.thinning import thin_gf

    x = _rows(chain)
    white = np.linalg.solve(np.linalg.cholesky(np.cov(x.T)), (x - x.mean(0)).T).T
    # Ten Gaussians did better than one or four, and the default kernel better than the median's.
    mixture = GaussianMixture(10, random_state=0).fit(white[::3])
    # A repeated draw offers the greedy search nothing new, and slows it.
    _, distinct = np.unique(x, axis=0, return_index=True)
    white, log_p = white[distinct], chain["lp"].values.ravel()[distinct]
    pulls = (mixture.means_[:, None] - white) @ mixture.precisions_
    gradients = np.einsum("nc,cnk->nk", mixture.predict_proba(white), pulls)
    log_q = mixture.score_samples(white)
    log_q = np.maximum(log_q, log_p + np.quantile(log_q - log_p, floor))
    with warnings.catch_warnings(action="ignore"):  # It warns of any wide range of that ratio.
        picks = thin_gf(white, log_p, log_q, gradients, n, standardize=False)
    return distinct[picks]


def _kept(
    chain: xr.Dataset, sizes: list[int], with_peer: bool
) -> Iterable[tuple[str, int, np.ndarray, bool]]:
    """Each method's name, n, its draws, and whether it refused the density."""
    x = _rows(chain)
    for n in sizes:
        yield "stride", n, x[np.linspace(0, len(x) - 1, n).astype(int)], False
        yield "full chain", n, x, False
        thin = partial(thin_psp, chain[["x"]], n, progressbar=False)
        yield "thin_psp", n, _rows(thin()), False
        corrected, refused = _with_refusal(partial(thin, log_density=chain["lp"]))
        yield "log_density=", n, _rows(corrected), refused
        if with_peer and importlib.util.find_spec("twinning"):
            yield "twinning", n, x[twinning(x, n, 0)], False
    has_stein = with_peer and importlib.util.find_spec("stein_thinning")
    for name, floor in PEER_FLOORS.items() if has_stein else []:
        picks = stein_thinning(chain, max(sizes), floor)
        for n in sizes:
            yield name, n, x[picks[:n]], False


def score(
    models: dict[str, Calibration],
    sizes: list[int],
    runs: int,
    draws: int,
    points: int,
    with_peer: bool = True,
) -> pd.DataFrame:
    """Each method's worth on each model, over ``runs`` chains from each sampler.

    The truth is from importance sampling with this many ``points``.
    """
    records, refusals = [], []
    for name, model in models.items():
        x, weights = calibrations.importance_sample(model, points)
        print(f"{name}: the truth is worth {1 / np.sum(weights**2):,.0f} draws", flush=True)
        quantities: dict[str, Function] = {"parameters": np.asarray, "outputs": model.outputs}
        exact = {of: Margins(function(x), weights) for of, function in quantities.items()}
        for seed, sampler in enumerate([*SAMPLERS.values()] * runs):
            # The chains start from the posterior itself, so they have no burn-in.
            starts = np.random.default_rng(seed).choice(x, 1000, p=weights)
            chain = sampler(model.log_density, starts, draws, seed)
            for method, n, kept, refused in _kept(chain, sizes, with_peer):
                if method == "log_density=":
                    refusals.append(refused)
                for of, function in quantities.items():
                    labels = {"n": n, "method": method, "model": name, "of": of}
                    records.append(labels | squared_errors(function(kept), exact[of]))
    print(f"The density was refused in {sum(refusals)} of {len(refusals)} calls.")
    errors = pd.DataFrame(records).groupby(["n", "method", "model", "of"], sort=False).mean()
    worth = (1 / errors).unstack("of").swaplevel(axis=1)
    worth = worth[[(of, family) for of in ("parameters", "outputs") for family in FAMILIES]]
    worth["overall", ""] = stats.gmean(worth, axis=1)
    return worth.sort_index()


def pooled(worth: pd.DataFrame) -> pd.DataFrame:
    """Geometric means over the models. The peer gets its best setting for each model and n."""
    is_peer = worth.index.get_level_values("method").str.startswith("thin_gf")
    best = worth["overall"][is_peer].groupby(["n", "model"]).idxmax()
    peer = worth.loc[list(best)].rename(lambda _: "thin_gf, best", level="method")
    return pd.concat([worth, peer]).groupby(["n", "method"]).agg(stats.gmean)


def print_worth(quick: bool) -> pd.DataFrame:
    """Print the worths by family and by model, and return the former."""
    if quick:
        worth = score({"fin": calibrations.fin()}, [100], 1, 8000, 100_000)
    else:
        models = {build.__name__: build() for build in calibrations.CALIBRATIONS}
        worth = score(models, [100, 1000], 2, 32_000, 1_000_000)
    for table in pooled(worth), worth["overall"].unstack("model"):
        print(table.to_string(float_format="{:,.0f}".format), flush=True)
    return pooled(worth)


def _skewed_and_bounded(x: np.ndarray) -> np.ndarray:
    inside = np.all(x > 0, axis=1)
    return np.where(inside, 2 * np.log(np.abs(x[:, 0])) - x[:, 0] - x[:, 1] ** 2 / 2, -np.inf)


def coverage(repeats: int) -> pd.DataFrame:
    """How often ``mean ± 1.96 se`` holds the truth, from 40 of 8,000 draws.

    The last three columns say how many times smaller the density makes the error bar, the
    chain's part of it (both are medians), and the actual root mean squared error.
    """
    truth, records = np.array([mean for _, mean in OUTPUTS.values()]), []
    for seed, sampler in enumerate([*SAMPLERS] * repeats):
        rng = np.random.default_rng([1, seed])
        starts = np.column_stack([rng.gamma(3, size=1000), np.abs(rng.normal(size=1000))])
        chain = SAMPLERS[sampler](_skewed_and_bounded, starts, 8000, seed)
        thinned = thin_psp(chain[["x"]], 40, progressbar=False)
        values = np.column_stack([function(_rows(thinned)) for function, _ in OUTPUTS.values()])
        answer = partial(estimate, chain[["x"]], thinned, values)
        with warnings.catch_warnings(action="ignore"):
            plain = answer()
        corrected, refused = _with_refusal(partial(answer, log_density=chain["lp"]))
        error, plain_error = corrected.mean - truth, plain.mean - truth
        columns = {
            "covered": np.abs(error) <= 1.96 * corrected.se,
            "covered without": np.abs(plain_error) <= 1.96 * plain.se,
            "refused": refused,
            "se": plain.se / corrected.se,
            "chain_se": np.asarray(plain.table["chain_se"] / corrected.table["chain_se"]),
            "square": error**2,
            "plain square": plain_error**2,
        }
        records.append(pd.DataFrame(columns).assign(sampler=sampler, output=list(OUTPUTS)))
    groups = pd.concat(records).groupby(["sampler", "output"], sort=False)
    means = groups.mean()
    table = means[["covered", "covered without", "refused"]].join(
        groups[["se", "chain_se"]].median()
    )
    return table.assign(error=np.sqrt(means["plain square"] / means["square"]))


def _cost(chain: xr.Dataset) -> str:
    """Plain thinning's seconds, the density's extra seconds, and the peak memory."""
    # A small call first loads the compiled code.
    small = calibrations.metropolis(_skewed_and_bounded, np.abs(_rows(chain)[::99, :2]), 800, 0)
    with warnings.catch_warnings(action="ignore"):
        thin_psp(small[["x"]], 100, log_density=small["lp"], progressbar=False)
    measured = []
    for density in None, chain["lp"]:
        call = partial(thin_psp, chain[["x"]], 1000, log_density=density, progressbar=False)
        start = time.process_time()
        (wall, before, peak), refused = _with_refusal(partial(time_and_memory, call))
        measured.append(np.array([wall, time.process_time() - start]))
    plain, extra = measured[0], measured[1] - measured[0]
    return (
        f"plain {plain[0]:.1f} s ({plain[1]:.1f} CPU s), "
        f"extra {extra[0]:.1f} s ({extra[1]:.1f} CPU s){', refused' if refused else ''}, "
        f"peak {peak:.2f} GB, of which {before:.2f} GB before the call"
    )


def print_cost(counts: list[int]) -> None:
    """Thin emcee's draws of the model with 10 parameters, with two threads."""
    print(processor())
    model = calibrations.board()
    x, weights = calibrations.importance_sample(model, 20_000)
    starts = np.random.default_rng(0).choice(x, 32, replace=False, p=weights)
    for count in counts:
        chain = calibrations.ensemble(model.log_density, starts, count, 0)
        cost = in_new_process(_cost, chain, OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2")
        print(f"{count:,} x 10 -> 1,000: {cost}", flush=True)


PARTS = "worth", "cost", "coverage"


def main(quick: bool, parts: Iterable[str] = PARTS) -> None:
    """Print the measurements that are named in ``parts``."""
    if "worth" in parts:
        print_worth(quick)
    if "cost" in parts:
        print_cost([16_000] if quick else [64_000, 640_000])
    if "coverage" in parts:
        print(coverage(1 if quick else 100).round(2).to_string())


if __name__ == "__main__":
    parser = study_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    options = parser.parse_args()
    main(options.quick, options.only)
