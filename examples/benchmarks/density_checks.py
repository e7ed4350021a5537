"""How often a wrong log density is caught, and how well the shares of modes are put right.

python -m examples.benchmarks.density_checks
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from mcmc_psp import CorrectionWarning, select_draws

SHAPES = np.array([2.0, 4, 9])
DENSITIES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "right": lambda x, lp: lp,
    "halved": lambda x, lp: lp / 2,
    "doubled": lambda x, lp: lp * 2,
    "no prior": lambda x, lp: lp + 0.2 * x[:, 1],
    "of the logarithms": lambda x, lp: lp + np.log(x).sum(1),
    "constant jumps": lambda x, lp: lp + 5 * (np.arange(len(lp)) > len(lp) / 2),
}
ORDERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "as sampled": lambda lp: np.arange(len(lp)),
    "rising": np.argsort,
    "falling": lambda lp: np.argsort(-lp),
    "shuffled": lambda lp: np.random.default_rng(0).permutation(len(lp)),
}
CENTRES = np.array([[0, 0, 0], [9, 0, 0], [4, 8, 3]])
MODES = {"two": ([0.1, 0.9], [0, 0, 0, 1]), "three": ([0.6, 0.1, 0.3], [0, 1, 1, 2])}


def metropolis(
    log_density: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    step: np.ndarray | float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """2,000 draws from each start, chain after chain, and their log densities."""
    x, states = start.copy(), []
    for _ in range(2000):
        proposal = x + step * rng.normal(size=x.shape)
        moves = np.log(rng.random(len(x))) < log_density(proposal) - log_density(x)
        x = np.where(moves[:, None], proposal, x)
        states.append(x)
    draws = np.stack(states, axis=1).reshape(-1, x.shape[1])
    return draws, log_density(draws)


def _gammas(x: np.ndarray) -> np.ndarray:
    inside = np.sum((SHAPES - 1) * np.log(np.abs(x)) - x, axis=1)
    return np.where((x > 0).all(axis=1), inside, -np.inf)


def _thin(draws: np.ndarray, lp: np.ndarray, n: int) -> tuple[np.ndarray, bool]:
    """The kept draws, and whether the correction warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = select_draws(draws, n, log_density=lp, effort="fast", progressbar=False)
    return draws[rows], any(w.category is CorrectionWarning for w in caught)


def warned(density: str, order: str, chains: int) -> str:
    """For how many chains of three gamma variables the density drew a warning."""
    count = 0
    for rng in map(np.random.default_rng, range(chains)):
        draws, lp = metropolis(_gammas, rng.gamma(SHAPES, size=(4, 3)), np.sqrt(SHAPES), rng)
        given = DENSITIES[density](draws, lp)
        rows = ORDERS[order](given)
        count += _thin(draws[rows], given[rows], 10)[1]
    return f"{count} of {chains}"


def share_errors(shares: list[float], homes: list[int], chains: int) -> pd.DataFrame:
    """The largest error of a mode's share among 1,000 kept draws, for chains that never cross."""

    def squares(x: np.ndarray) -> np.ndarray:
        return np.sum((x[:, None] - CENTRES[: len(shares)]) ** 2, axis=2)

    def mixture(x: np.ndarray) -> np.ndarray:
        return logsumexp(np.log(shares) - squares(x) / 2, axis=1)

    results = []
    for rng in map(np.random.default_rng, range(chains)):
        start = CENTRES[homes] + rng.normal(size=(len(homes), 3))
        kept, has_warned = _thin(*metropolis(mixture, start, 0.5, rng), 1000)
        found = np.bincount(squares(kept).argmin(1), minlength=len(shares)) / len(kept)
        results.append({"error": np.abs(found - shares).max(), "warned": has_warned})
    return pd.DataFrame(results)


def main() -> None:
    """Print both."""
    for name, (shares, homes) in MODES.items():
        found = share_errors(shares, homes, 20)
        near = found["error"] <= 0.03
        print(
            f"{name} modes: {near.sum()} of 20 within 0.03, and {found['warned'][~near].sum()} of "
            f"the rest warned. The median error is {found['error'].median():.3f}."
        )
    for density in DENSITIES:
        counts = {k: warned(density, k, 50 if density == "right" else 10) for k in ORDERS}
        print(f"{density}: warned of in", counts, flush=True)


if __name__ == "__main__":
    main()
