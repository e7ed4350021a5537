"""Choosing the same draw numbers from every chain, as a stride does.

The draws that share a number are *tied*: they are chosen together or not at all. A set of tied
draws is one candidate, and the kernel between two such sets is its sum over their pairs of draws.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.options import option
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.reduction.subset.quotas import Allocation, allocate


def _remedy() -> str:
    return f"stack the chains first, as az.extract does, or use {option('labels', 'new')}."


def allocate_tied(
    n: int, valid: ValidDraws, ties: Integers, kept: Integers
) -> tuple[Allocation, Integers]:
    """The allocation over draw numbers, and their draws' positions among the valid draws.

    ``ties[c, d]`` is the matrix's row for draw number d of chain c. A number can be chosen only if
    it is valid in every chain. The other valid draws still count as part of the target.
    """
    rows = valid.sample.rows
    positions = np.searchsorted(rows, ties).clip(max=len(rows) - 1)
    members = positions[:, (rows[positions] == ties).all(axis=0)]
    chains, count = members.shape
    if n > members.size:
        raise ValueError(
            f"{option('labels', 'source')} takes the same draw numbers from every chain, and "
            f"only {count} are in all {chains} chains, without padding or a weight of 0. "
            f"Ask for at most {members.size} draws, or {_remedy()}"
        )
    numbers = np.flatnonzero(np.isin(members, kept).any(axis=0))
    if len(numbers) > n // chains or not np.isin(kept, members).all():
        raise ValueError(
            f"{option('labels', 'source')} takes the same {n // chains} draw numbers from every "
            "chain, and those of keep do not fit among them. Pass a keep that was made with "
            f"{option('labels', 'source')}, or use {option('labels', 'new')}."
        )
    equal, one_chain = np.full(count, 1 / count), np.zeros(count, np.int64)
    return allocate(n // chains, equal, numbers, one_chain, 1), members


def check_weights_followed(valid: ValidDraws, members: Integers, chosen: Integers) -> None:
    """Refuse tied draws whose means or variances are further off than resampling would leave them.

    A heavy draw is tied to light ones in the other chains, so uneven weights may be out of reach.
    """
    sample = valid.sample
    if not len(sample.columns) or np.ptp(sample.weights[members]) == 0:
        return
    standardize = valid.standardizer()
    z = standardize(sample.values(chosen))
    errors = [z.mean(0), (np.mean(z**2, axis=0) - 1) / np.sqrt(standardize.kurtosis.clip(1.5) - 1)]
    # For independent draws each scaled error is about standard normal, and the largest of k such
    # is seldom far above sqrt(2 log k).
    if np.sqrt(len(z)) * np.abs(errors).max() > 1 + np.sqrt(2 * np.log(np.size(errors))):
        raise ValueError(
            f"{option('labels', 'source')} takes the same draw numbers from every chain, and no "
            f"such choice follows these weights closely. Either {_remedy()}"
        )
