"""The cost of ``compare``, and whether ``suggest_n`` keeps its promise."""

from __future__ import annotations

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


def _cost(count: int, width: int) -> tuple[float, float, float]:
    full = xr.DataArray(skewed(count, width).reshape(4, -1, width), dims=_DIMS)
    compare(full[:, :50, :3], full[:, :5, :3])  # imports ArviZ
    thinned = thin_psp(full, min(1000, count // 4), progressbar=False)
    return time_and_memory(partial(compare, full, thinned, progressbar=False))


def main(quick: bool) -> None:
    """Print each measurement."""
    for count, width in [(400, 5)] if quick else [(4000, 500), (40_000, 500)]:
        took, before, peak = in_new_process(_cost, count, width)
        print(f"compare {count:,} x {width}: {took:.1f} s, {peak - before:.2f} GB", flush=True)
    for seed in range(1 if quick else 3):
        full = autocorrelated(500 if quick else 50_000, 8, seed)
        n = suggest_n(full, progressbar=False)
        kept = precision_kept(full, thin_psp(full, n, random_seed=seed + 1, progressbar=False))
        print(
            f"suggest_n: {n:,} of {full[..., 0].size:,} keep at least {kept.min():.3f}", flush=True
        )


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
