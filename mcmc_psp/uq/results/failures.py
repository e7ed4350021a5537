"""The account of the runs that failed: how many, why, and where in the posterior they lie."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.stats import hypergeom

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import listing

_CHANCE = 0.05  # Failures that cluster less than chance would so often count as scattered.


def describe_failures(
    values: Floats, labels: list[str], errors: list[str], inputs: Floats, parameters: list[str]
) -> list[str]:
    """One line, if any run lacks a value that another has.

    ``errors`` has each run's exception, or is empty there. ``inputs`` is (runs, parameters).
    """
    missing = np.isnan(values)
    if not missing.all():
        missing = missing & ~missing.all(axis=0)
    failed = missing.any(axis=1)
    if not failed.any():
        return []
    line = f"{failed.sum()} of {len(values)} runs gave NaN or failed, in "
    line += f"{listing([labels[j] for j in np.flatnonzero(missing.any(axis=0))], most=4)}."
    if raised := Counter(error for error in errors if error):
        line += f" {raised.total()} raised an error, such as {raised.most_common(1)[0][0][:200]!r}."
    if missing.all():
        return [
            f"{line} So there is no answer. Mend the function; with a checkpoint, then pass "
            "retry=True."
        ]
    return [
        f"{line} {_where(failed, inputs, parameters)} The surrogate stands in for them, so the "
        "answer cannot be trusted if the function fails where its values would be unusual. With a "
        "checkpoint, retry=True runs them again."
    ]


def _where(failed: Mask, inputs: Floats, parameters: list[str]) -> str:
    """The one cut, in one parameter, that best parts the failed runs from the rest."""
    count, total = len(failed), int(failed.sum())
    if not inputs.size or total == count:
        return ""
    best, sizes = (1.0, ""), np.arange(1, count)
    for sign, side in (1, "at most"), (-1, "at least"):
        order = np.argsort(sign * inputs, axis=0, kind="stable")[:-1]
        inside = np.cumsum(failed[order], axis=0)
        excess = (inside - sizes[:, None] * total / count) / np.sqrt(sizes * (count - sizes))[
            :, None
        ]
        k, j = np.unravel_index(excess.argmax(), excess.shape)
        chance = float(hypergeom.sf(inside[k, j] - 1, count, total, sizes[k]))
        text = (
            f"They cluster where {parameters[j]} is {side} {inputs[order[k, j], j]:.4g}: "
            f"{inside[k, j]} of the {sizes[k]} runs there failed."
        )
        best = min(best, (chance, text))
    # Each parameter has two sides, and each side a few cuts that differ.
    if best[0] * 4 * len(parameters) < _CHANCE:
        return best[1]
    return "No one parameter sets them apart."
