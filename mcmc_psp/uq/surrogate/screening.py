"""Finding the few parameters that an output depends on, from fewer runs than there are terms.

This is forward selection (orthogonal least squares) among low powers and products of the
parameters. It stops by the extended BIC of Chen and Chen (2008), whose penalty grows with the
number of terms on offer, so that a parameter seldom gets in by chance.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats

_COMPONENTS = 4  # The leading principal components of the outputs that are screened.
_MIN_RUNS = 8  # With fewer runs, no parameter is called relevant.
_ALL_PAIRS_UP_TO = 150  # With more parameters, a product needs one factor that is already in.
_MAX_TERMS = 40  # The selection ends here, or at a third of the number of runs.
_PATIENCE = 4  # Several terms of like size each look weak while the others are still left out.


def relevance(x: Floats, y: Floats) -> Floats:
    """For each standardised column of x, the share of the variance of (runs, outputs) it explains.

    Many outputs are screened through their leading principal components.
    """
    if len(y) < _MIN_RUNS:
        return np.zeros(x.shape[1])
    y = (y - y.mean(0)) / y.std(0).clip(1e-300)
    variances, components = np.linalg.eigh(y @ y.T / y.size)
    shares = np.zeros(x.shape[1])
    for k in np.argsort(-variances)[:_COMPONENTS]:
        if variances[k] > 0.02:
            shares += variances[k] * _select(x, components[:, k])
    return shares


def _select(x: Floats, y: Floats) -> Floats:
    count, width = x.shape
    ones = np.ones(count)
    basis, residual = ones[:, None] / np.sqrt(count), y - y.mean()
    terms: list[tuple[int, ...]] = [(j,) * power for power in (1, 2) for j in range(width)]
    if width <= _ALL_PAIRS_UP_TO:
        terms += zip(*(side.tolist() for side in np.triu_indices(width, 1)), strict=True)

    def columns(some: list[tuple[int, ...]]) -> Floats:
        padded = np.array([(*term, -1, -1)[:3] for term in some])
        values = np.column_stack([x, ones])[:, padded].prod(axis=2)
        return np.asarray(values - basis @ (basis.T @ values))

    offered, active = columns(terms), set[int]()
    steps: list[tuple[tuple[int, ...], float]] = []
    criteria = [0.0]
    while len(steps) < min(_MAX_TERMS, count // 3) and residual @ residual > 1e-12:
        norms = np.einsum("ij,ij->j", offered, offered)
        drops = (residual @ offered) ** 2 / norms.clip(1e-9) * (norms > 1e-9)
        # A term pays for each parameter that it brings in, as that was picked from among all.
        newcomers = np.array([len(set(term) - active) for term in terms])
        penalties = np.log(count) + 2.5 * np.log(width) * newcomers + 2 * np.log(len(active) + 1)
        changes = count * np.log((1 - drops / (residual @ residual)).clip(1e-14)) + penalties
        best = int(changes.argmin())
        criteria.append(criteria[-1] + changes[best])
        steps.append((terms[best], drops[best]))
        if drops[best] == 0 or len(steps) - np.argmin(criteria) > _PATIENCE:
            break
        direction = offered[:, best] / np.sqrt(norms[best])
        residual = residual - direction * (direction @ residual)
        offered -= np.outer(direction, direction @ offered)
        basis = np.column_stack([basis, direction])
        for j in set(terms[best]) - active:
            active.add(j)
            more: list[tuple[int, ...]] = [(j, a, b) for a in active for b in active if a <= b]
            more += [(j, i) for i in range(width) if width > _ALL_PAIRS_UP_TO]
            terms, offered = terms + more, np.hstack([offered, columns(more)])

    shares = np.zeros(width)
    for term, drop in steps[: np.argmin(criteria)]:
        shares[list(set(term))] += drop / len(set(term))
    return shares
