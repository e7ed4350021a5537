"""The time and memory of ``sample_predictive``, beside ``pm.sample_posterior_predictive``."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from examples.benchmarks.measure import in_new_process, time_and_memory
from examples.options import study_parser
from mcmc_psp import sample_predictive

LIKELIHOODS = {
    "normal": lambda mean, spread: pm.Normal("y", mean, spread),
    "gamma": lambda mean, spread: pm.Gamma("y", mu=mean, sigma=spread),
    "negative binomial": lambda mean, spread: pm.NegativeBinomial("y", mu=mean, alpha=spread),
}


def _cost(likelihood: str, balanced: bool, count: int, width: int) -> tuple[float, float, float]:
    """One call in a new process, so that compilation counts, but for the caches on disk."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    centres = {"intercept": 2.0, "slope": 0.3, "spread": 3.0}
    draws = xr.Dataset(
        {k: (("chain", "draw"), rng.normal(c, 0.05, (4, count // 4))) for k, c in centres.items()}
    )
    with pm.Model():
        intercept, slope, spread = map(pm.Normal, centres)
        LIKELIHOODS[likelihood](pm.math.exp(intercept + slope * rng.normal(size=width)), spread)
        sample = sample_predictive if balanced else pm.sample_posterior_predictive
        return time_and_memory(partial(sample, draws, var_names=["y"], progressbar=False))


def main(quick: bool) -> None:
    """Print a line for each likelihood."""
    count, width = (100, 50) if quick else (1000, 20_000)
    for likelihood in list(LIKELIHOODS)[: 1 if quick else None]:
        cost = partial(in_new_process, _cost, likelihood)
        for balanced in () if quick else (False, True):
            cost(balanced, 16, width)  # This fills the caches of compiled code.
        (pymcs, _, _), (ours, before, peak) = (cost(b, count, width) for b in (False, True))
        print(
            f"{likelihood}, {count:,} x {width:,}: {ours:.1f} s, PyMC {pymcs:.1f} s, ratio "
            f"{ours / pymcs:.1f}; {(peak - before) / (8e-9 * count * width):.1f} times the "
            "result's memory",
            flush=True,
        )


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
