"""Whether some numbers fall into two groups, with hardly any between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats


class Valley(NamedTuple):
    """Where a valley lies, and the density at the lower of its two peaks over its own."""

    place: float
    depth: float


def deepest_valley(values: Floats, fewest: int, window: int, least_depth: float) -> Valley | None:
    """The deepest valley that has ``fewest`` different values on each side, if it is deep enough.

    The density in a valley is measured over ``window`` neighbouring values.
    """
    ordered, peak, half = np.unique(values), fewest // 2, window // 2
    if len(ordered) <= 2 * (fewest + half):
        return None
    # The mean spacing of neighbouring values is 1 over their density.
    spacings = (ordered[peak:] - ordered[:-peak]) / peak
    cuts = np.arange(fewest + half, len(ordered) - fewest - half)
    below = np.minimum.accumulate(spacings)[cuts - peak]
    above = np.minimum.accumulate(spacings[::-1])[::-1][cuts]
    depths = (ordered[cuts + half] - ordered[cuts - half]) / (2 * half) / np.maximum(below, above)
    if depths.max() < least_depth:
        return None
    cut = cuts[depths.argmax()]
    near = ordered[cut - half : cut + half + 1]
    widest = np.diff(near).argmax()
    return Valley(float(near[widest : widest + 2].mean()), float(depths.max()))
