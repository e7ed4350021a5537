"""The reducers that the studies compare, as functions of draws, n and a seed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcmc_psp import SpInKernel, herding, psp_mm, psp_mm_seq, select_draws, support_points

Method = Callable[[np.ndarray, int, int], np.ndarray]

PAPER_KERNEL = SpInKernel(nu=0.1, lam=0.01, order_weights=lambda k: np.exp(-k))


def method(place: Callable[..., np.ndarray], **options: object) -> Method:
    """A reducer with its options fixed."""
    return lambda draws, n, seed: place(draws, n, random_seed=seed, progressbar=False, **options)


METHODS: dict[str, Method] = {
    "random": lambda draws, n, seed: draws[np.random.default_rng(seed).permutation(len(draws))[:n]],
    "herding": method(herding),
    "support points": method(support_points),
    "psp_mm": method(psp_mm),
    "psp_mm, paper's kernel": method(psp_mm, kernel=PAPER_KERNEL),
    "psp_mm_seq": method(psp_mm_seq),
    "psp_mm_seq, paper's kernel": method(psp_mm_seq, kernel=PAPER_KERNEL),
    "select_draws": lambda draws, n, seed: draws[method(select_draws)(draws, n, seed)],
}
