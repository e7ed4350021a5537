"""The error bars in awkward but ordinary situations, and what goes wrong without each of its terms.

Each study is asked for a mean, a high quantile and the chance of passing that. An answer *misses*
if it is more than 2 standard errors from the truth, and is *silent* if no warning came with it.
The *width* is the median standard error over the root mean square error.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

from examples.options import study_parser
from mcmc_psp import Estimate, PSPWarning, estimate, propagate, thin_psp
from mcmc_psp.uq.results import standard_errors

Rng = np.random.Generator
Sampler = Callable[[Rng, tuple[int, ...]], np.ndarray]


class Case(NamedTuple):
    """``posterior`` gives exact draws, and ``chain`` what the user has, with the call's options.

    ``runs`` chooses the draws for `estimate`; without it, `propagate` makes ``n`` runs.
    """

    function: Callable[[np.ndarray], np.ndarray]
    posterior: Sampler
    chain: Callable[[Rng], tuple[np.ndarray, dict[str, Any]]] | None = None
    runs: Callable[[xr.Dataset, int], xr.Dataset] | None = None
    level: float = 0.98
    n: int = 48


def gaussian(rng: Rng, shape: tuple[int, ...], width: int = 3) -> np.ndarray:
    """Independent standard normal parameters."""
    return rng.normal(size=(*shape, width))


def sticky(rng: Rng, chains: int, draws: int, memory: float) -> np.ndarray:
    """The same with an autocorrelation."""
    start = memory * gaussian(rng, (chains, 1))
    steps = gaussian(rng, (chains, draws))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], steps, axis=1, zi=start)[0]


def random_walk(rng: Rng, start: np.ndarray, log_density: Callable, steps: int) -> np.ndarray:
    """Metropolis chains, one from each row of ``start``."""
    path = [start]
    for _ in range(steps):
        offer = path[-1] + rng.normal(size=start.shape)
        gain = log_density(offer) - log_density(path[-1]) + rng.exponential(size=len(start))
        path.append(np.where(gain[:, None] > 0, offer, path[-1]))
    return np.stack(path[1:], axis=1)


def gentle(x: np.ndarray) -> np.ndarray:
    """A function that a surrogate learns almost exactly."""
    return x[..., 0] + 0.4 * np.exp(x[..., 1] / 2)


def scatter(x: np.ndarray) -> np.ndarray:
    """Uniform noise that is fixed for each draw."""
    return 1e6 * x.sum(axis=-1) % 1


def _small_mode(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    return gaussian(rng, shape) + (rng.random((*shape, 1)) < 0.012) * np.array([0, 0, -11])


def _in_small_mode(x: np.ndarray) -> np.ndarray:
    return gentle(x) + (x[..., 2] < -6) * 6 * np.abs(x[..., 1])


def _heavy(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_t(4, (*shape, 2))


def _bounded(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    return np.stack([rng.uniform(-2, 2, shape), rng.normal(size=shape)], axis=-1)


def _with_densities(
    posterior: Sampler, log_density: Callable, rng: Rng
) -> tuple[np.ndarray, dict[str, Any]]:
    x = random_walk(rng, posterior(rng, (4,)), log_density, 800)
    return x, {"log_density": log_density(x)}


def _heavy_with_gradients(rng: Rng) -> tuple[np.ndarray, dict[str, Any]]:
    x = _heavy(rng, (4, 200))
    return x, {"gradients": _dataset(-5 * x / (4 + x**2))}


def _wide_proposal(rng: Rng) -> tuple[np.ndarray, dict[str, Any]]:
    x = 1.8 * gaussian(rng, (4, 500))
    return x, {"weights": np.exp(-0.5 * np.sum(x**2, axis=-1) * (1 - 1.8**-2))}


def _sorted(rng: Rng) -> tuple[np.ndarray, dict[str, Any]]:
    """As from a nested sampler: in order of rising likelihood, with weights."""
    x, options = _wide_proposal(rng)
    order = np.argsort(options["weights"].ravel())[None]
    return x.reshape(-1, 3)[order], {"weights": options["weights"].ravel()[order]}


def _resampled(rng: Rng) -> tuple[np.ndarray, dict[str, Any]]:
    x = gaussian(rng, (1000,))[rng.integers(1000, size=(4, 1500))]
    return np.dstack([x[..., :2], rng.normal(size=x.shape[:2])]), {}


def _thinned(full: xr.Dataset, n: int) -> xr.Dataset:
    return thin_psp(full, n, effort="fast")


def _first_draws(full: xr.Dataset, n: int) -> xr.Dataset:
    return full.isel(draw=slice(n // full.sizes["chain"]))


CASES = {
    "easy": Case(gentle, gaussian, lambda rng: (sticky(rng, 4, 500, 0.4), {})),
    "short chain": Case(gentle, gaussian, lambda rng: (sticky(rng, 2, 300, 0.92), {}), level=0.8),
    "burn-in": Case(
        gentle,
        gaussian,
        lambda rng: (sticky(rng, 40, 100, 0.8) - 3 * 0.85 ** np.arange(100)[:, None], {}),
    ),
    "resampled": Case(gentle, gaussian, _resampled),
    "sorted, weights": Case(gentle, gaussian, _sorted),
    "small chance, weights": Case(gentle, gaussian, _wide_proposal, level=0.9997),
    "small mode": Case(_in_small_mode, _small_mode, level=0.99),
    "small mode, estimate": Case(_in_small_mode, _small_mode, None, _first_draws, 0.99),
    "second way to fail": Case(
        lambda x: np.maximum(x[..., 0], -8 * x[..., 3] - 16.5), partial(gaussian, width=5)
    ),
    "ripple": Case(
        lambda x: x[..., 0] + 0.12 * np.sin(4 * x[..., 1] + 3 * x[..., 2]),
        gaussian,
        lambda rng: (gaussian(rng, (4, 10_000)), {}),
        _thinned,
        0.95,
        24,
    ),
    "skewed noise": Case(lambda x: stats.expon.ppf(scatter(x)), gaussian, None, _thinned),
    "plateau": Case(
        lambda x: np.where(x[..., 0] > 1.5, 4.0, np.exp(0.6 * x[..., 0] + 0.05 * x[..., 1])),
        gaussian,
        None,
        _thinned,
        0.92,
    ),
    "runs from a short stretch": Case(
        lambda x: np.abs(x).sum(axis=-1),
        gaussian,
        lambda rng: (sticky(rng, 4, 2000, 0.8), {}),
        _first_draws,
        0.8,
    ),
    "thinned on another": Case(
        lambda x: np.abs(x[..., 1:]).sum(axis=-1) + x[..., 1:].sum(axis=-1),
        partial(gaussian, width=8),
        None,
        lambda full, n: thin_psp(full, n, var_names="x0", effort="fast"),
        0.9,
    ),
    "heavy tail, gradients": Case(lambda x: np.abs(x[..., 0]), _heavy, _heavy_with_gradients),
    "heavy tail, densities": Case(
        lambda x: np.abs(x[..., 0]),
        _heavy,
        partial(_with_densities, _heavy, lambda x: stats.t.logpdf(x, 4).sum(axis=-1)),
        n=24,
    ),
    "bounded, densities": Case(
        gentle,
        _bounded,
        partial(
            _with_densities,
            _bounded,
            lambda x: np.where(np.abs(x[..., 0]) < 2, -(x[..., 1] ** 2) / 2, -np.inf),
        ),
        n=24,
    ),
}


def _dataset(x: np.ndarray) -> xr.Dataset:
    return xr.Dataset({f"x{j}": (("chain", "draw"), x[..., j]) for j in range(x.shape[-1])})


def study(case: Case, seed: int) -> Estimate:
    """One user's chain, and the answer from it."""
    rng = np.random.default_rng(seed)
    x, options = (case.posterior(rng, (4, 1000)), {}) if case.chain is None else case.chain(rng)
    full = _dataset(x)

    def values(draws: xr.Dataset) -> np.ndarray:
        return case.function(np.stack([draws[name].values for name in full], axis=-1))

    if case.runs is None:
        return propagate(values, full, case.n, progressbar=False, **options)
    runs = case.runs(full, case.n)
    return estimate(full, runs, values(runs).ravel(), **options)


@contextmanager
def _warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PSPWarning)
        yield caught


def _answers(result: Estimate, level: float, limit: float) -> list[tuple[float, float, bool]]:
    """Each answer with its standard error, and whether it came with a warning."""
    vars(result._record.groups).pop("finite_means", None)  # Its bar is computed again.
    with _warnings() as of_mean:
        result = Estimate(result._record, result.values)
    with _warnings() as of_quantile:
        quantile = result.quantile(level), result.quantile_se(level)
    with _warnings() as of_chance:
        chance = result.probability(above=limit)
    return [
        (result.mean, result.se, bool(of_mean)),
        (*quantile, bool(of_mean or of_quantile)),
        (chance.mean, chance.se, bool(of_mean or of_chance)),
    ]


def studies(case: Case, repeats: int) -> list[Estimate]:
    """Those of the first seeds."""
    with _warnings():
        return [study(case, seed) for seed in range(repeats)]


def score(case: Case, results: list[Estimate]) -> dict[str, float]:
    """The shares of answers that miss, miss in silence, and warn; and the width."""
    y = case.function(case.posterior(np.random.default_rng(99), (2_000_000,)))
    limit = np.quantile(y, case.level)
    answers = np.array([_answers(result, case.level, limit) for result in results], float)
    errors = np.abs(answers[..., 0] - [y.mean(), limit, np.mean(y > limit)])
    se, warned = answers[..., 1], answers[..., 2] > 0
    misses = ~(errors <= 2 * se)
    return {
        "misses": misses.mean(),
        "silent": np.mean(misses & ~warned),
        "warned": warned.mean(),
        "width": stats.gmean(np.median(se, axis=0) / np.sqrt(np.mean(errors**2, axis=0))),
    }


def _without_evidence(field: str) -> AbstractContextManager[Any]:
    whole = standard_errors.standard_errors

    def without(runs: Any, g: standard_errors.Evidence) -> np.ndarray:
        return whole(runs, g._replace(**{field: 0 * getattr(g, field)}))

    return patch.object(standard_errors, "standard_errors", without)


def _without(name: str, value: Any) -> AbstractContextManager[Any]:
    return patch(f"mcmc_psp.{name}", value)


def _without_attribute(name: str) -> AbstractContextManager[Any]:
    constant = property(lambda runs: 0.0, lambda runs, value: None)
    return patch(f"mcmc_psp.uq.results.fitted_runs.FittedRuns.{name}", constant, create=True)


# For each term: the case that needs it, what takes it away, and whether the study must be redone.
TERMS: dict[str, tuple[str, Callable[[], AbstractContextManager[Any]], bool]] = {
    "Student's factor": (
        "skewed noise",
        lambda: _without("uq.results.standard_errors._student", np.ones_like),
        False,
    ),
    "the surrogate's own error": ("ripple", lambda: _without_evidence("indicator_variance"), False),
    "a misjudged run": ("skewed noise", lambda: _without_evidence("misjudged_runs"), False),
    "the imbalance": ("runs from a short stretch", lambda: _without_attribute("imbalance"), False),
    "the remote draws": ("small mode, estimate", lambda: _without_attribute("remote_share"), False),
    "a plateau's edge": ("plateau", lambda: _without_evidence("edge_error"), False),
    "the unseen draws": ("heavy tail, gradients", lambda: _without_evidence("unseen_shift"), False),
    "the runs at the outskirts": (
        "second way to fail",
        lambda: _without("uq.runs.planning.Planner._outskirts_size", lambda planner, runs: 0),
        True,
    ),
    "the mass beyond a density's box": (
        "heavy tail, densities",
        lambda: _without("correction.density.integration._MAX_DECAY", 0),
        True,
    ),
    "a density's bias": (
        "bounded, densities",
        lambda: _without("correction.density.weights._BIAS_ALLOWANCE", 0),
        True,
    ),
}


def main(quick: bool) -> None:
    """Print a row for each case, and below it one for each term that the case needs."""
    repeats = 2 if quick else 40
    for name, case in list(CASES.items())[: 2 if quick else None]:
        results = studies(case, repeats)
        changes: dict[str, tuple[Callable, bool]] = {name: (nullcontext, False)}
        changes |= {f"  without {k}": term[1:] for k, term in TERMS.items() if term[0] == name}
        for label, (change, redo) in changes.items():
            with change():
                row = pd.Series(score(case, studies(case, repeats) if redo else results))
            print(f"{label:42}", *(f"{k} {v:.2f}" for k, v in row.items()), flush=True)


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
