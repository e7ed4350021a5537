"""The printed forms of an `Estimate`: a headline, a table and some remarks."""

from __future__ import annotations

import html

import numpy as np
import pandas as pd

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.terminal import printable

_ROWS_SHOWN = 12


def remarks(table: pd.DataFrame, importance: pd.Series) -> list[str]:
    """Whether more runs would help, and which parameters matter."""
    lines = []
    if count := (table["chain_se"] < table["thinning_se"]).sum():
        share = f" of {count} of the {len(table)} outputs" if count < len(table) else ""
        lines.append(f"More runs would lower the error{share}.")
    elif (table["se"] > 0).any():
        lines.append("The chain's own error is now the limit: more runs would gain little.")
    if len(leading := importance[importance > 0.005][:5]):
        shares = ", ".join(f"{name} ({share:.0%})" for name, share in leading.items())
        lines.append(f"The parameters that matter most: {shares}.")
    return lines


def events(names: pd.Index, above: Floats | None, below: Floats | None) -> list[str]:
    """Each output's name with its limits, such as ``load > 18``."""
    absent = np.full(len(names), np.inf)
    sides = -absent if above is None else above, absent if below is None else below
    rows = []
    for name, low, high in zip(names, *sides, strict=True):
        if high == np.inf and above is not None:
            rows.append(f"{name} > {low:g}")
        elif low == -np.inf:
            rows.append(f"{name} < {high:g}")
        else:
            rows.append(f"{low:g} < {name} < {high:g}")
    return rows


def as_text(account: list[str], table: pd.DataFrame) -> str:
    """For a terminal. The first line of the account stands above the table."""
    headline, *rest = account
    table = table.rename(index=lambda name: printable(name) if isinstance(name, str) else name)
    rows = table.to_string(max_rows=_ROWS_SHOWN, float_format="{:.4g}".format, index_names=False)
    return "\n".join([headline, "", rows, "", *map(printable, rest)])


def as_html(account: list[str], table: pd.DataFrame) -> str:
    """For a notebook."""
    headline, *rest = map(html.escape, account)
    rows = table.to_html(max_rows=_ROWS_SHOWN, float_format="{:.4g}".format)
    items = "".join(f"<li>{line}</li>" for line in rest)
    return f"<div><p><b>{headline}</b></p>{rows}<ul>{items}</ul></div>"
