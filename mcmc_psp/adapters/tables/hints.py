"""Columns that stay parameters, but look like labels or counters, so that the user is asked."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.tables.counters import (
    RoleMatch,
    counts_draws,
    labels_chains,
    numbers_rows,
    only_counts_up,
)
from mcmc_psp.adapters.tables.samplers import Table

_NAMES = {
    "chain": ("walker", "run", "replicate", "replicate_id", "chain_id"),
    "draw": ("sample", "state", "gen", "generation", "step", "index"),
}
_FIRST_ROWS = 200


def named_like_labels(table: Table, role: str) -> list[Hashable]:
    """The columns whose names and values both suggest that they label the chains, or the draws."""
    names = table.find(*_NAMES[role])
    # R gives the name x to a lone vector, which may be the row numbers.
    is_like_r = role == "draw" and len(table.columns) > 1 and table.columns[0] == "x"
    if is_like_r and numbers_rows(table["x"]):
        names.append("x")
    test = labels_chains if role == "chain" else counts_draws
    return [
        name
        for name in names
        if name in table.columns
        and table[name].dtype.kind in "iuf"
        and table[name].nunique() > 1
        and test(table[name], None) is RoleMatch.FITS
    ]


def counting_columns(frame: pd.DataFrame, chain: pd.Series | None) -> list[Hashable]:
    """The columns that only count upward within each chain, whatever their names."""
    order = np.arange(len(frame))
    if chain is not None:
        order = np.argsort(pd.factorize(chain)[0], kind="stable")
    # The first rows rule out nearly every column at once, which matters in a wide table.
    start = frame.iloc[order[:_FIRST_ROWS]].select_dtypes("number", exclude=[complex, "timedelta"])
    with np.errstate(invalid="ignore"):
        steps = np.diff(start.to_numpy(float, na_value=np.nan), axis=0)
    rising = start.columns[(steps > 0).sum(axis=0) > 4 * (steps < 0).sum(axis=0)]
    return [
        name
        for name in rising
        if only_counts_up(frame[name].to_numpy(float, na_value=np.nan)[order])
    ]


def doubt_of_label(name: Hashable, role: str) -> str:
    """The warning for a parameter that could be the chain or the draw."""
    return (
        f"{name!r} was taken for a parameter, but looks like a {role} label. If it is one, pass "
        f"{option(role, name)}; if not, {option(role, False)}."
    )


def doubt_of_counters(names: list[Hashable], statistics: list[Hashable]) -> str:
    """The warning for counters beside the draws' own. ``statistics`` are those known already."""
    return (
        f"Taken for parameters, although they only count upward: {listing(map(repr, names))}. If "
        f"they are counters, pass {option('statistics', statistics + names)}; if not, "
        f"{option('statistics', statistics or False)}."
    )
