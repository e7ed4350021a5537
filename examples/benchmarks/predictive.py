"""The time and memory of ``sample_predictive``, beside ``pm.sample_posterior_predictive``."""

from __future__ import annotations

import logging
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from examples.benchmarks.measure import in_new_process, processor, seconds, time_and_memory
from examples.options import study_parser
from mcmc_psp import sample_predictive

LIKELIHOODS = {
    "normal": lambda mean, spread: pm.Normal("y", mean, spread),
    "gamma": lambda mean, spread: pm.Gamma("y", mu=mean, sigma=spread),
    "negative binomial": lambda mean, spread: pm.NegativeBinomial("y", mu=mean, alpha=spread),
}


def _cost(likelihood: str, balanced: bool, count: int, width: int) -> tuple[float, float, float]:
    """The first call's seconds, which include compilation; a second call's; and a call's GB."""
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
        call = partial(sample, draws, var_names=["y"], progressbar=False)
        # Watching the memory takes time from a call that fills the cores, so it has its own call.
        first, second, (_, before, peak) = seconds(call), seconds(call), time_and_memory(call)
        return first, second, peak - before


def main(quick: bool) -> None:
    """Print a line for each likelihood."""
    count, width = (100, 50) if quick else (1000, 20_000)
    print(processor())
    for likelihood in list(LIKELIHOODS)[: 1 if quick else None]:
        cost = partial(in_new_process, _cost, likelihood)
        for balanced in () if quick else (False, True):
            cost(balanced, 16, width)  # This fills the caches of compiled code.
        # The two sides take turns, so that both meet the same noise.
        rounds = [[cost(b, count, width) for b in (False, True)] for _ in range(1 if quick else 3)]
        pymcs, ours = np.median(rounds, axis=0)
        times = [
            f"{a:.1f} s against {b:.1f} s ({a / b:.1f})" for a, b in zip(ours, pymcs, strict=True)
        ]
        print(
            f"{likelihood}, {count:,} x {width:,}: first call {times[0]}, second {times[1]}; "
            f"{ours[2] / (8e-9 * count * width):.1f} times the result's memory",
            flush=True,
        )


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
