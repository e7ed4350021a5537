"""Telling what stored values are, by comparing them with a model's own log density.

A name says little. NumPyro's ``lp`` is minus the log density, any constant may have been added,
and a step that follows NUTS moves the draw after ``lp`` was stored.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations, islice

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers

LogDensity = Callable[[Sequence[np.ndarray]], Floats]
"""From a (draws, ...) array for each variable to the log density of each draw."""

# Log densities whose difference has this sd give means that differ by at most as many sds. That
# is the error of a chain of 100,000 independent draws.
_TOLERANCE = 0.003
_FEWEST_DRAWS = 3  # The constant is free, so fewer could agree by chance.
_CHECKED_DRAWS = 100
_LAG_DRAWS = 8  # Each set of variables that may lag is first tried on this many draws,
_MAX_LAG_SETS = 64  # and at most this many sets are tried.


def spaced_rows(values: np.ndarray) -> Integers:
    """Enough rows for a comparison, spread evenly over those whose value is finite."""
    rows = np.flatnonzero(np.isfinite(values))
    return rows[:: max(1, len(rows) // _CHECKED_DRAWS)]


def matching_sign(
    values: np.ndarray,
    density: LogDensity,
    draws: Sequence[np.ndarray],
    computed: Floats | None = None,
) -> int:
    """1 if the values are the draws' log density plus a constant, -1 if minus that, or else 0.

    ``computed`` is ``density(draws)``, if that is already known.
    """
    if len(values) < _FEWEST_DRAWS:
        return 0
    computed = density(draws) if computed is None else computed
    if not np.isfinite([values, computed]).all():
        return 0
    errors = {sign: np.std(computed - sign * values.astype(float)) for sign in (1, -1)}
    sign = min(errors, key=lambda sign: errors[sign])
    single = any(map(_has_single_precision, (values, computed, *draws)))
    precision = np.finfo(np.float32 if single else np.float64).eps
    tolerance = _TOLERANCE + 4 * float(precision) * np.abs(computed).max()
    if errors[sign] > tolerance and any(map(_has_single_precision, draws)):
        # Near a bound, or in a narrow posterior, a draw's last digit changes its density by more.
        changes = density([_with_next_digit(array) for array in draws]) - computed
        tolerance += 2 * np.sqrt(np.mean(np.where(np.isfinite(changes), changes, 0) ** 2))
    return sign if errors[sign] <= tolerance else 0


def _has_single_precision(array: np.ndarray) -> bool:
    """Whether these numbers have been stored as float32, whatever their type is now."""
    if array.dtype.kind != "f" or not array.any():
        return False
    with np.errstate(over="ignore"):
        return np.array_equal(array, array.astype(np.float32))


def _with_next_digit(array: np.ndarray) -> np.ndarray:
    """The next float32 towards the median, which is never beyond a bound."""
    if not _has_single_precision(array):
        return array
    single = array.astype(np.float32)
    return np.asarray(np.nextafter(single, np.median(single, axis=0)), array.dtype)


def lags_behind(values: np.ndarray, density: LogDensity, draws: Sequence[np.ndarray]) -> bool:
    """Whether each value is the log density with some variables still at their previous draw.

    That is what PyMC stores if a step that reports no statistics follows NUTS, as a user's own may.
    """

    def matches(lagging: tuple[int, ...], rows: Integers) -> bool:
        mixed = [array[rows - (k in lagging)] for k, array in enumerate(draws)]
        return matching_sign(values[rows], density, mixed) == 1

    # A chain's first draw has no previous one. It is not known here where the chains begin, so
    # the rows are taken from the start of the first.
    rows = np.arange(1, min(len(values), _CHECKED_DRAWS // 2))
    rows = rows[np.isfinite(values[rows])]
    # One of the two steps usually has few variables, so the smallest and largest sets come first.
    sizes = sorted(range(1, len(draws)), key=lambda size: min(size, len(draws) - size))
    sets = (lagging for size in sizes for lagging in combinations(range(len(draws)), size))
    return any(
        matches(lagging, rows[:_LAG_DRAWS]) and matches(lagging, rows)
        for lagging in islice(sets, _MAX_LAG_SETS)
    )


def sign_by_shape(values: Floats, points: Floats) -> int:
    """-1 if the values rise away from the centre of the draws, as minus a log density does; or 1.

    This serves where the model's density cannot be computed. The correction tests the result.
    """
    rows = np.isfinite(values) & np.isfinite(points).all(axis=1)
    if rows.sum() < _FEWEST_DRAWS:
        return 1
    values, centred = values[rows], points[rows] - points[rows].mean(0)
    scaled = centred / centred.std(0).clip(1e-300)
    squared_distances = np.sum(scaled @ np.linalg.pinv(scaled.T @ scaled) * scaled, axis=1)
    return -1 if (values - values.mean()) @ squared_distances > 0 else 1
