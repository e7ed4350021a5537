"""What a column's values say: whether it counts draws, or labels chains."""

from __future__ import annotations

from enum import Enum

import numpy as np
import pandas as pd

# Ten independent draws are in rising order once in 3.6 million times.
_MIN_RISES = 9


class RoleMatch(Enum):
    """How well a column's values fit the role that its name suggests."""

    FITS = "they fit"
    AMBIGUOUS = "they could be a shuffled table's labels, or a discrete parameter"
    UNLIKELY = "they are whole numbers, but not in the order of labels"
    FRACTIONAL = "they have fractions, as no label does"


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds real numbers or flags."""
    return column.dtype.kind in "biuf"


def has_fractions(column: pd.Series) -> bool:
    """Whether any value lies between two whole numbers."""
    return column.dtype.kind == "c" or bool(
        column.dtype.kind == "f" and (column.dropna() != column.dropna().round()).any()
    )


def holds_flags(column: pd.Series) -> bool:
    """Whether every value is true or false."""
    return is_numeric(column) and bool(column.dropna().isin([0, 1]).all())


def numbers_rows(column: pd.Series) -> bool:
    """Whether the values rise from row to row by one whole step."""
    if not is_numeric(column) or has_fractions(column) or len(column) < 3:
        return False
    steps = column.astype(float).diff().iloc[1:]
    return bool(steps.iloc[0] > 0 and (steps == steps.iloc[0]).all())


def only_counts_up(values: np.ndarray) -> bool:
    """Whether the values are whole numbers that rise, and fall only to start again."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(rises >= _MIN_RISES * (1 + falls) and (values == np.rint(values)).all())


def counts_draws(column: pd.Series, chain: pd.Series | None) -> RoleMatch:
    """Whether the values count within each chain. They may skip, repeat, and start again."""
    if has_fractions(column):
        return RoleMatch.FRACTIONAL
    if not is_numeric(column):
        return RoleMatch.FITS
    values = column.astype(float)
    chains = np.zeros(len(values)) if chain is None else pd.factorize(chain)[0]
    steps = values.groupby(chains).diff().dropna()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    # A parameter falls about as often as it rises. A counter falls only when a run starts again.
    if steps.empty or rises > 4 * falls:
        return RoleMatch.FITS
    ordered = values.sort_values()
    gaps = ordered.groupby(chains[ordered.index]).diff().dropna()
    if gaps.nunique() == 1 and gaps.iloc[0] > 0:  # A whole table, in another order.
        return RoleMatch.FITS
    return RoleMatch.AMBIGUOUS if (gaps > 0).all() else RoleMatch.UNLIKELY


def labels_chains(column: pd.Series, draw: pd.Series | None) -> RoleMatch:
    """Whether the values label runs of rows: one after another, in turns, or as a counter shows."""
    if has_fractions(column):
        return RoleMatch.FRACTIONAL
    codes, labels = pd.factorize(column.dropna())
    if not is_numeric(column) or len(labels) <= 1:
        return RoleMatch.FITS
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    if len(starts) == len(labels):
        single_rows = len(labels) == len(column) > 2 and draw is None
        return RoleMatch.UNLIKELY if single_rows else RoleMatch.FITS
    in_turns = np.array_equal(codes[starts], np.arange(len(starts)) % len(labels))
    if in_turns and np.ptp(np.diff(starts)) == 0:
        return RoleMatch.FITS
    if draw is not None and _tells_apart(column, draw):
        return RoleMatch.FITS
    return RoleMatch.AMBIGUOUS if np.ptp(np.bincount(codes)) == 0 else RoleMatch.UNLIKELY


def _tells_apart(chain: pd.Series, draw: pd.Series) -> bool:
    """Whether the draw labels repeat, but hardly ever within a chain."""
    within = pd.DataFrame({"chain": chain, "draw": draw}).duplicated().sum()
    return bool(draw.duplicated().sum() > 10 * within)
