"""Draws by PyMC's own sampler, for distributions and parameters that have no safe inverse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.parallel import spans

if TYPE_CHECKING:
    from mcmc_psp.adapters.pymc.graph import Noise

# Where no quantile function is known, this number of independent draws are ranked in its place.
# Means then gain about half this factor in squared error.
_REPLICATES = 16
_REJECTION_ROUNDS = 10_000  # Tries to land within a truncated variable's bounds, as in PyMC.
_REJECTION_BATCH = 256  # With few elements at a time, hopeless bounds are found out quickly.


def invalid_parameters(noise: Noise, detail: str = "such as a negative scale") -> ValueError:
    """The error for parameters from which nothing can be drawn."""
    return ValueError(
        f"In some draws, the {noise.family} distribution of {noise.name!r} has parameters that are "
        f"NaN or out of range, {detail}. Check the model, and any new data."
    )


def sorted_replicates(
    noise: Noise, given: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Several independent draws of each element, in order along a new first axis."""
    return np.sort(_sample(noise, given, _REPLICATES, rng), axis=0)


def order_statistic(replicates: np.ndarray, u: Floats) -> np.ndarray:
    """The replicate of rank u. A rank that is uniform whatever they are gives an exact draw."""
    ranks = (len(replicates) * u).astype(np.int64)
    return np.take_along_axis(replicates, ranks[None], axis=0)[0]


def within_bounds(noise: Noise, given: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Draw by rejection. The parameters are vectors, and the last two are the bounds."""
    *parameters, lower, upper = given
    values = np.empty(len(lower), noise.dtype)
    if (np.isnan(lower) | np.isnan(upper) | (lower > upper)).any():
        raise invalid_parameters(noise, "such as a lower bound above the upper one")
    for batch in spans(len(values), _REJECTION_BATCH):
        pending = np.arange(batch.start, batch.stop)
        for _ in range(_REJECTION_ROUNDS):
            drawn = _sample(noise, [array[pending] for array in parameters], 1, rng)[0]
            values[pending] = drawn
            pending = pending[(drawn < lower[pending]) | (drawn > upper[pending])]
            if not len(pending):
                break
        else:
            raise ValueError(
                f"In some draws, the {noise.family} distribution of {noise.name!r} has next to no "
                f"probability between its bounds, {lower[pending[0]]} and {upper[pending[0]]}. "
                "Check the bounds, the model and any new data."
            )
    return values


def _sample(
    noise: Noise, given: list[np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """(count, ...) draws. As in PyMC, NaN passes from a parameter to a real value."""
    known = ~np.isnan(given).any(axis=0)
    values = np.empty((count, *known.shape), noise.dtype)
    if not known.all():
        if noise.dtype.kind != "f":
            raise invalid_parameters(noise)
        values[:, ~known] = np.nan
    if known.any():
        try:
            size = count, int(known.sum())
            values[:, known] = noise.sample(rng, [array[known] for array in given], size)
        except (ValueError, OverflowError) as error:
            reason = str(error).split(". ")[0].rstrip(".")
            raise invalid_parameters(noise, f"and PyMC's sampler says {reason!r}") from error
    if np.isnan(values[:, np.isfinite(given).all(axis=0)]).any():
        raise invalid_parameters(noise)
    return values
