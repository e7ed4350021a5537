"""Whether a variable's name, and its values, suggest that it weighs the draws."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

_WEIGHT = "weights?|wts?|wgts?|wghts?|multiplicity|multiplicities"
_LOG = "log|ln"
# Words that say what kind of weight a draw has, where "body" would name a parameter.
_KIND = (
    "importance|imp|is|psis|samples?|sampling|draws?|rows?|points?|particles?|posterior|post|"
    "nested|smc|mcmc|chain|frequency|freq|(un)?norm(ali[sz]ed)?|raw|rel(ative)?|final"
)
_SURE = re.compile(rf"({_KIND}|{_LOG})*({_WEIGHT})({_KIND}|{_LOG})*|({_KIND})*({_LOG})w")
_POSSIBLE = re.compile(rf".*({_WEIGHT})|({_WEIGHT}).*|w|mult|prob|probability")
_LEAST_DRAWS = 20
# Among positive parameters, only the most skewed have so small an effective share as weights do.
_EFFECTIVE_SHARE = 0.2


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
    if len(weights) < _LEAST_DRAWS or not weights.any():
        return False
    if abs(weights.sum() - 1) < 1e-4:
        return True
    weights = weights / weights.max()
    is_uneven = weights.sum() ** 2 / (weights @ weights) < _EFFECTIVE_SHARE * len(weights)
    return bool(is_uneven and re.search(_WEIGHT, _letters(name)) and len(np.unique(weights)) > 2)
