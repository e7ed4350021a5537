"""Small chances of failure under random loads: their error, how often the bar holds, and the cost.

Each case has a closed form, or one integral, for its true chance under the true posterior.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from examples.benchmarks.measure import in_new_process, time_and_memory
from examples.options import study_parser
from mcmc_psp import Estimate, PSPWarning, propagate

NORMAL, GUMBEL = stats.norm(), stats.gumbel_r(10, 1.5)


class Case(NamedTuple):
    """The function takes the draw, whose parameters ``a`` and ``b`` are standard normal."""

    function: Callable[[xr.Dataset], Any]
    inputs: dict[str, Any]
    limit: float
    chance: float
    n: int = 60


def _over_a(chance_given_a: Callable[[np.ndarray], np.ndarray]) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    return float(weights @ chance_given_a(nodes) / weights.sum())


def _two_ways(draw: xr.Dataset) -> float:
    """The second way shows only beyond a wind that one draw in 7,000 has."""
    return max(draw["load"].item() + 0.3 * draw["a"].item(), 14 * draw["wind"].item() - 51)


def _noisy(draw: xr.Dataset) -> float:
    noise = NORMAL.ppf(1e6 * (draw["load"].item() + draw["b"].item()) % 1)
    return float(draw["load"].item() + 0.3 * draw["a"].item() + 0.2 * noise)


CASES = {
    "smooth": Case(
        lambda d: d["load"].item() ** 2 * np.exp(0.15 * d["a"].item()),
        {"load": GUMBEL},
        900,
        _over_a(lambda a: GUMBEL.sf(30 * np.exp(-0.075 * a))),
    ),
    "the posterior's tail decides": Case(
        lambda d: d["a"].item() + 0.3 * d["load"].item(),
        {"load": NORMAL},
        3.5,
        NORMAL.sf(3.5 / 1.09**0.5),
    ),
    "a second way at extreme loads": Case(
        _two_ways,
        {"load": NORMAL, "wind": NORMAL},
        5,
        1 - NORMAL.cdf(5 / 1.09**0.5) * NORMAL.cdf(4),
    ),
    "a noisy simulator": Case(_noisy, {"load": NORMAL}, 4, NORMAL.sf(4 / 1.13**0.5)),
    "ten inputs": Case(
        lambda d: np.exp(0.1 * (d["load"].values.sum() + d["a"].item())),
        {"load": stats.norm(np.zeros(10))},
        np.exp(1.45),
        NORMAL.sf(14.5 / 11**0.5),
    ),
}


def chance_of(case: Case, seed: int, draws: int = 4000) -> Estimate:
    """From a new chain of independent draws."""
    a, b = np.random.default_rng(seed).normal(size=(2, 4, draws // 4))
    full = xr.Dataset({"a": (("chain", "draw"), a), "b": (("chain", "draw"), b)})
    options: dict[str, Any] = {"inputs": case.inputs, "limit": case.limit, "random_seed": seed}
    result = propagate(case.function, full, case.n, tail="upper", progressbar=False, **options)
    return result.probability(above=case.limit)


def score(case: Case, repeats: int) -> dict[str, float]:
    """The rms relative error, the shares that are covered, warn and do either, and the width."""
    rows = []
    for seed in range(repeats):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PSPWarning)
            chance = chance_of(case, seed)
        rows.append((chance.mean - case.chance, chance.se, bool(caught)))
    errors, se, warned = np.transpose(rows)
    covered, rms = np.abs(errors) <= 2 * se, np.sqrt(np.mean(errors**2))
    return {
        "error": rms / case.chance,
        "covered": covered.mean(),
        "warned": warned.mean(),
        "either": np.mean(covered | (warned > 0)),
        "width": np.median(se) / rms,
    }


def _cost(draws: int) -> tuple[float, float, float]:
    case = Case(
        lambda d: np.hypot(d["load"].values.sum() * np.exp(0.1 * d["a"].item()), 9 + d["b"].item()),
        {"load": stats.gumbel_r([3, 4, 5], 0.6)},
        28,
        1e-6,
    )
    return time_and_memory(partial(chance_of, case, 0, draws))


def main(quick: bool) -> None:
    """Print each measurement."""
    for draws in [] if quick else [4000, 64_000]:
        took, before, peak = in_new_process(_cost, draws)
        print(f"{draws:,} draws, 60 runs, 3 inputs: {took:.1f} s, {peak - before:.2f} GB")
    for name, case in list(CASES.items())[: 1 if quick else None]:
        row = score(case, 1 if quick else 100)
        figures = ", ".join(f"{key} {value:.3f}" for key, value in row.items())
        print(f"{name}, a chance of {case.chance:.1e}: {figures}", flush=True)


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
