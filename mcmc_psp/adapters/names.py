"""Variables' names: the elements of an array, their order, and names that suggest weights."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np

_ELEMENT = re.compile(r"(.+?)\s*\[([^\[\]]+)\]")
_SUFFIXES = re.compile(r"(.+?)(\.\d+)*(\.real|\.imag)?")
_WEIGHT = "weights?|wts?|wgts?|wghts?|multiplicity|multiplicities"
_LOG = "log|ln"
# Words that say what kind of weight a draw has, where "body" would name a parameter.
_KIND = (
    "importance|imp|is|psis|samples?|sampling|draws?|rows?|points?|particles?|posterior|post|"
    "nested|smc|mcmc|chain|frequency|freq|(un)?norm(ali[sz]ed)?|raw|rel(ative)?|final"
)
_SURE = re.compile(rf"({_KIND}|{_LOG})*({_WEIGHT})({_KIND}|{_LOG})*|({_KIND})*({_LOG})w")
_POSSIBLE = re.compile(rf".*({_WEIGHT})|({_WEIGHT}).*|w|mult|prob|probability")
_FEWEST_DRAWS = 20  # With fewer, uneven values are no sign of weights.
# Among positive parameters, only the most skewed have so small an effective share as weights do.
_EFFECTIVE_SHARE = 0.2


def free_name(name: str, taken: Collection[Hashable]) -> str:
    """A name of ours, with as many underscores after it as keep it apart from the user's."""
    while name in taken:
        name += "_"
    return name


def describe_slice(label: Mapping[Hashable, object]) -> str:
    """A slice's name for a message, such as ``time=3``; empty where there are no slices."""
    return ", ".join(f"{dim}={value}" for dim, value in label.items())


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


def _letters(name: Hashable) -> str:
    """``sample_weight``, ``sampleWeight`` and ``Sample.Weight`` are the same name."""
    return re.sub(r"[\W_]", "", str(name)).lower()


def is_weight_like(name: Hashable) -> bool:
    """Whether samplers give this name to weights or their logarithms."""
    return bool(_SURE.fullmatch(_letters(name)))


def is_log_weight_like(name: Hashable) -> bool:
    """Whether samplers give this name to the logarithms of weights."""
    return is_weight_like(name) and mentions_logs(name)


def mentions_logs(name: Hashable) -> bool:
    """Whether the name of a weight says that it is a logarithm."""
    letters = _letters(name)
    return bool(re.search(rf"^({_LOG})|({_LOG})(w|$)|^({_KIND})+({_LOG})", letters))


def mentions_weights(name: Hashable) -> bool:
    """Whether the name could be a weight's, or as well a parameter's, as ``abc_weight`` could."""
    is_element = str(name).endswith("]")
    return is_weight_like(name) or (not is_element and bool(_POSSIBLE.fullmatch(_letters(name))))


def could_weigh(name: Hashable, values: np.ndarray) -> bool:
    """Whether a variable that `mentions_weights` has values that bear its name out."""
    values = values[~np.isnan(values)].astype(float)
    if not len(values) or np.isposinf(values).any():
        return False
    if is_log_weight_like(name):
        return True
    weights = values
    if mentions_logs(name):
        weights = np.exp(values - values.max()) if np.isfinite(values.max()) else values
    if weights.min() < 0 or is_weight_like(name):
        return bool(weights.min() >= 0)
    if len(weights) < _FEWEST_DRAWS or not weights.any():
        return False
    if abs(weights.sum() - 1) < 1e-4:
        return True
    weights = weights / weights.max()
    is_uneven = weights.sum() ** 2 / (weights @ weights) < _EFFECTIVE_SHARE * len(weights)
    return bool(is_uneven and re.search(_WEIGHT, _letters(name)) and len(np.unique(weights)) > 2)
