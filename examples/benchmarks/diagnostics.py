"""The cost of ``compare``, and whether ``suggest_n`` keeps its promise."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from examples.benchmarks.measure import in_new_process, time_and_memory
from examples.benchmarks.posteriors import functionals, relative_errors, skewed
from examples.options import study_parser
from mcmc_psp import compare, suggest_n, thin_psp

_DIMS = "chain", "draw", "k"


def autocorrelated(length: int, width: int, seed: int) -> xr.DataArray:
    """Four chains with a lag-one autocorrelation of 0.95, and some skewed parameters."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(4, length + 500, width))
    chains = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], noise, axis=1)[:, 500:]
    chains = chains @ (np.eye(width) + rng.normal(size=(width, width)) / np.sqrt(2 * width))
    chains[..., ::3] = np.exp(0.4 * chains[..., ::3])
    return xr.DataArray(chains, dims=_DIMS)


def precision_kept(full: xr.DataArray, thinned: xr.DataArray) -> pd.Series:
    """The share of the precision kept, for families that ``suggest_n`` does not know."""
    import arviz as az

    chains, length, width = full.shape
    families = functionals(full.values.reshape(-1, width), each=16)
    unseen = {name: families[name] for name in ("ratio", "maximum", "likelihood", "oscillation")}
    rows = (thinned["source_chain"] * length + thinned["source_draw"]).values.ravel()
    errors = relative_errors(unseen, rows, slice(None))
    series = {name: (_DIMS, values.reshape(chains, length, -1)) for name, values in unseen.items()}
    mcse = (1 / az.ess(xr.Dataset(series), method="mean")).mean().to_pandas()
    return mcse / (mcse + errors)


def _cost(function: str, count: int, width: int) -> tuple[float, float, float]:
    """Seconds, their multiple of ``thin_psp``'s, and GB."""
    rng = np.random.default_rng(0)
    values = skewed(count, width) if width < 1000 else rng.gamma(4, size=(count, width))
    full = xr.DataArray(values.reshape(4, -1, width), dims=_DIMS)
    compare(full[:, :50, :3], thin_psp(full[:, :50, :3], 20))  # This loads the compiled code.
    start = time.perf_counter()
    thinned = thin_psp(full, min(1000, count // 4), progressbar=False)
    thinning = time.perf_counter() - start
    call = partial(compare, full, thinned) if function == "compare" else partial(suggest_n, full)
    took, before, peak = time_and_memory(call)
    return took, took / thinning, peak - before


def advice(length: int, width: int, seeds: int) -> str:
    """What the advice for 90% keeps in `compare`'s weakest family, and in unseen functionals."""
    found = []
    for seed in range(seeds):
        full = autocorrelated(length, width, seed)
        n = suggest_n(full, progressbar=False)
        thinned = thin_psp(full, n, random_seed=seed + 1, progressbar=False)
        seen = compare(full, thinned, progressbar=False).summary["precision_kept"].min()
        found.append((n, seen, precision_kept(full, thinned).min()))
    mean, least = np.mean(found, axis=0), np.min(found, axis=0)
    return (
        f"suggest_n: {mean[0]:,.0f} of {4 * length:,} x {width} keep {mean[1]:.3f} (least "
        f"{least[1]:.3f}), and of unseen functionals {mean[2]:.3f} (least {least[2]:.3f})"
    )


def main(quick: bool) -> None:
    """Print each measurement."""
    cases = [("compare", 4000, 5000), ("compare", 40_000, 500), ("suggest_n", 40_000, 100)]
    for function, count, width in [("compare", 400, 5)] if quick else cases:
        took, multiple, memory = in_new_process(_cost, function, count, width)
        cost = f"{took:.1f} s, {multiple:.1f} times thin_psp's, {memory:.2f} GB"
        print(f"{function} {count:,} x {width:,}: {cost}", flush=True)
    for length, width, seeds in [(500, 8, 1)] if quick else [(1000, 3, 20), (5000, 8, 12)]:
        print(advice(length, width, seeds), flush=True)


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
