"""The time and memory of ``sample_predictive``, beside ``pm.sample_posterior_predictive``."""

from __future__ import annotations

import logging
from collections.abc import Callable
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


def _prediction(likelihood: str, balanced: bool, count: int, width: int) -> Callable[[], object]:
    """The call that is measured: ours if ``balanced``, and otherwise PyMC's."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    centres = {"intercept": 2.0, "slope": 0.3, "spread": 3.0}
    draws = xr.Dataset(
        {k: (("chain", "draw"), rng.normal(c, 0.05, (4, count // 4))) for k, c in centres.items()}
    )
    with pm.Model() as model:
        intercept, slope, spread = map(pm.Normal, centres)
        LIKELIHOODS[likelihood](pm.math.exp(intercept + slope * rng.normal(size=width)), spread)
    sample = sample_predictive if balanced else pm.sample_posterior_predictive
    return partial(sample, draws, model, var_names=["y"], progressbar=False)


def _times(likelihood: str, balanced: bool, count: int, width: int) -> tuple[float, float]:
    """The seconds of a first call, which imports and compiles, and of a second."""
    call = _prediction(likelihood, balanced, count, width)
    return seconds(call), seconds(call)


def _memory(likelihood: str, count: int, width: int) -> float:
    """Our first call's peak over the result's size. Watching it would slow a call that is timed."""
    _, before, peak = time_and_memory(_prediction(likelihood, True, count, width))
    return (peak - before) / (8e-9 * count * width)


def main(quick: bool) -> None:
    """Print a line for each likelihood."""
    count, width = (100, 50) if quick else (1000, 20_000)
    print(processor())
    for likelihood in list(LIKELIHOODS)[: 1 if quick else None]:
        cost = partial(in_new_process, _times, likelihood)
        for balanced in () if quick else (False, True):
            cost(balanced, 16, width)  # This fills the caches of compiled code.
        # The two sides take turns, so that both meet the same noise.
        rounds = [[cost(b, count, width) for b in (False, True)] for _ in range(1 if quick else 5)]
        pymcs, ours = np.median(rounds, axis=0)
        times = [
            f"{a:.1f} s against {b:.1f} s ({a / b:.1f})" for a, b in zip(ours, pymcs, strict=True)
        ]
        memory = in_new_process(_memory, likelihood, count, width)
        print(
            f"{likelihood}, {count:,} x {width:,}: first call {times[0]}, second {times[1]}; "
            f"{memory:.1f} times the result's memory",
            flush=True,
        )


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
