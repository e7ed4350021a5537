"""Variables' names: the elements of an array, and their order."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable

_ELEMENT = re.compile(r"(.+?)\s*\[([^\[\]]+)\]")
_SUFFIXES = re.compile(r"(.+?)(\.\d+)*(\.real|\.imag)?")


def free_name(name: str, taken: Collection[Hashable]) -> str:
    """A name of ours, with as many underscores after it as keep it apart from the user's."""
    while name in taken:
        name += "_"
    return name


def variable_of(name: Hashable) -> Hashable:
    """The variable that a column is an element of: ``p`` for ``p[0]``, ``p.1`` or ``p.real``.

    ArviZ's ``to_dataframe`` names an element by a tuple: ``("posterior", "p[0]", 0)``.
    """
    if isinstance(name, tuple):
        ends = [i for i, part in enumerate(name) if split_element(part)[1]]
        return (*name[: ends[0]], variable_of(name[ends[0]])) if ends else name
    match = _SUFFIXES.fullmatch(name) if isinstance(name, str) else None
    return split_element(match[1])[0] if match else name


def group_by_variable(names: Iterable[Hashable]) -> dict[Hashable, list[Hashable]]:
    """The names, under the variables that they are elements of."""
    groups: dict[Hashable, list[Hashable]] = {}
    for name in names:
        groups.setdefault(variable_of(name), []).append(name)
    return groups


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
