"""What the name of a column or a variable says about it."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

_ELEMENT = re.compile(r"(.+?)\s*\[([^\[\]]+)\]")
_WEIGHT = re.compile(r"\.?(importance[_. ])?(log[_. ]?)?(weights?|wt)|log[_. ]?w", re.IGNORECASE)
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.1")

# In order of preference. R's .draw runs on across chains, and its .iteration starts anew.
_CHAIN_NAMES = ".chain", "chain", "chain__"
_DRAW_NAMES = ".iteration", "draw", "iter__", "iteration", "iter", ".draw", "draw__"
_SOURCE_NAMES = "source_chain", "source_draw"
_STATISTICS = {
    *("lp", "log_density", "acceptance_rate", "is_accept", "n_steps", "tree_depth", "diverging"),
    *("step_size", "nom_step_size", "numerical_error", "hamiltonian_energy"),
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error"),
}


def _plain(name: Hashable) -> str:
    return str(name).strip().lower()


def _first_named(names: Iterable[Hashable], spellings: tuple[str, ...]) -> Hashable | None:
    found = {_plain(name): name for name in names}
    return next((found[spelling] for spelling in spellings if spelling in found), None)


def chain_column(names: Iterable[Hashable]) -> Hashable | None:
    """The column that labels chains, if there is one."""
    return _first_named(names, _CHAIN_NAMES)


def draw_column(names: Iterable[Hashable]) -> Hashable | None:
    """The column that labels draws, if there is one."""
    return _first_named(names, _DRAW_NAMES)


def is_bookkeeping(name: Hashable) -> bool:
    """Whether a column counts chains, draws or rows."""
    plain = _plain(name)
    return plain in (*_CHAIN_NAMES, *_DRAW_NAMES, *_SOURCE_NAMES) or bool(_UNNAMED.fullmatch(plain))


def is_sampler_column(name: Hashable) -> bool:
    """Whether a column describes the sampler, as Stan, Turing and ArviZ's frames name those."""
    text = str(name)
    grouped = text.startswith(("('sample_stats', ", "('log_likelihood', "))
    return grouped or text in _STATISTICS or (text.endswith("__") and not is_bookkeeping(name))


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
