"""Variables' names: the elements of an array, their order, and the usual names of weights."""

from __future__ import annotations

import re
from collections.abc import Hashable

_ELEMENT = re.compile(r"(.+?)\s*\[([^\[\]]+)\]")
_WEIGHT = re.compile(r"\.?(importance[_. ])?(log[_. ]?)?(weights?|wt)|log[_. ]?w", re.IGNORECASE)


def is_weight_like(name: Hashable) -> bool:
    """Whether samplers give this name to weights or their logarithms."""
    return bool(_WEIGHT.fullmatch(str(name).strip()))


def split_element(name: Hashable) -> tuple[Hashable, tuple[str, ...]]:
    """``theta[1, 2]`` as ``("theta", ("1", "2"))``; any other name has no indices."""
    if isinstance(name, str) and (match := _ELEMENT.fullmatch(name.strip())):
        return match[1], tuple(part.strip() for part in match[2].split(","))
    return name, ()


def natural_order(name: Hashable) -> list[list[tuple[int, str]]]:
    """A sort key that puts ``x[2]`` ahead of ``x[10]``, and both where ``x`` would be."""
    base, indices = split_element(name)
    return [
        [(len(run) if run.isdigit() else 0, run) for run in re.split(r"(\d+)", str(part))]
        for part in (base, *indices)
    ]
