"""Joining a table's columns into arrays: ``theta[1]`` with ``theta[2]``, and complex numbers."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from mcmc_psp.adapters.names import split_element
from mcmc_psp.io.limits import MOST_INDEX_DIGITS

Element = tuple[Hashable, tuple[str, ...]]
"""A column's variable, and its indices there."""


def join_complex(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """``z.real`` and ``z.imag`` as the one column ``z``."""
    joined = {}
    for name, values in columns.items():
        stem, _, part = name.rpartition(".")
        if part not in ("real", "imag"):
            joined[name] = values
            continue
        pair = [columns[key] for key in (f"{stem}.real", f"{stem}.imag") if key in columns]
        pair = [values for values in pair if values.dtype.kind in "iuf"]
        if len(pair) < 2 or not stem or stem in columns:
            joined[name] = values
        elif part == "real":
            joined[stem] = np.stack(pair, axis=-1, dtype=float).view(complex)[:, 0]
    return joined


def join_elements(
    columns: dict[str, np.ndarray], labels: dict[Hashable, np.ndarray], known: Mapping[str, Element]
) -> dict[str, np.ndarray]:
    """``theta[1]``, ``theta[2]`` as one array, where they fill one. Its labels join ``labels``."""
    families: dict[str, dict[tuple[str, ...], str]] = defaultdict(dict)
    for name in columns:
        base, indices = known.get(name) or split_element(name)
        families[str(base)][indices] = name
    arrays: dict[str, np.ndarray] = {}
    for base, members in families.items():
        if len({len(indices) for indices in members}) > 1 and () not in members:
            members = {(name[name.index("[") + 1 : -1],): name for name in members.values()}
        axes = [list(dict.fromkeys(axis)) for axis in zip(*members, strict=False)]
        if () in members or math.prod(map(len, axes)) != len(members):
            arrays |= {name: columns[name] for name in members.values()}
            continue
        for k, axis in enumerate(axes):
            whole = all(label.removeprefix("-").isdecimal() for label in axis)
            # Where the labels are known exactly, 007 is text.
            whole = whole and not (known and any(label != str(int(label)) for label in axis))
            if whole and len(longest := max(axis, key=len)) > MOST_INDEX_DIGITS:
                raise ValueError(
                    f"{base!r} has the index {longest}, of {len(longest)} digits, and the limit "
                    f"is {MOST_INDEX_DIGITS}. Rename the column."
                )
            if whole:
                axis.sort(key=int)
            labels[f"{base}_dim_{k}"] = np.array(axis, int if whole else object)
        names = [members[key] for key in itertools.product(*axes)]
        arrays[base] = np.array([columns[name] for name in names]).T.reshape(-1, *map(len, axes))
    return arrays
