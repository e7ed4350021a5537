"""Columns that hold a log density or a part of it, and sums of them, such as ``like - cost/2``."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

from mcmc_psp._utils.options import option
from mcmc_psp.adapters.tables.samplers import Sampler, plain

# The attribute in which a file's group keeps its `known_factors`. They go by name: on a variable,
# the attribute would pass to a copy that the user has negated already.
FACTORS = "log_density_factors"

# What turns a statistic of Cobaya, GetDist, MultiNest, PolyChord or JAGS into a log density.
_FACTORS = {
    r"minuslogpost_*|minuslogprior(__.*)?": -1.0,
    r"minus2loglike_*|chi2(__.*)?|deviance": -0.5,
}
_LIKELIHOOD = r"(log_?|ln)?like(lihood)?|lnl|logl|chi2(__.*)?"
_PRIOR = r"(minuslog|log_?|ln)?prior(__.*)?|lnpr"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Term(NamedTuple):
    """A column in a sum. Its ``factor`` is None unless the user wrote a minus sign or a number."""

    name: str
    factor: float | None


def parse_sum(text: str, columns: Iterable[Hashable]) -> list[Term]:
    """The terms of a sum of these columns; none if the text is no such sum.

    A name may itself hold signs, so the longest name that fits is taken.

    >>> parse_sum("log-prior - chi2 / 2", ["chi2", "log-prior"])
    [Term(name='log-prior', factor=None), Term(name='chi2', factor=-0.5)]
    """
    names = [name for name in columns if isinstance(name, str) and name and name in text]
    if text in names:
        return [Term(text, None)]
    if not names:
        return []
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(
        rf"\s*([+-]??)\s*(?:({_NUMBER})\s*\*\s*)?({any_name})\s*(?:([*/])\s*({_NUMBER})\s*)?"
        r"(?=[+-]|\Z)"
    )
    terms: list[Term] = []
    position = 0
    while position < len(text):
        if not (match := pattern.match(text, position)) or (terms and not match[1]):
            return []
        sign, before, name, operator, after = match.groups()
        if operator == "/" and not float(after):
            return []
        factor = float(f"{sign}{before or 1}") * float(after or 1) ** (-1 if operator == "/" else 1)
        terms.append(Term(name, factor if sign == "-" or before or after else None))
        position = match.end()
    return terms


def known_factors(sampler: Sampler) -> dict[str, float]:
    """The statistics that the format defines as negative multiples of a log density."""
    factors = {str(name): _usual_factor(name) for name in sampler.statistics}
    return {name: factor for name, factor in factors.items() if factor != 1}


def _usual_factor(name: Hashable) -> float:
    matches = (factor for pattern, factor in _FACTORS.items() if re.fullmatch(pattern, plain(name)))
    return next(matches, 1.0)


def write_sum(terms: Iterable[tuple[str, float]]) -> str:
    """The text of a sum of (name, factor) pairs, as `parse_sum` reads it."""
    text = ""
    for name, factor in terms:
        size = "" if abs(factor) == 1 else f"{abs(factor):g}*"
        text += f"{'-' if factor < 0 else '+'}{size}{name}"
    return text.removeprefix("+")


def missing_part_warning(used: list[str], columns: Collection[str]) -> str | None:
    """A warning if only likelihoods are used although a prior is stored too, or the reverse."""
    parts = {"likelihood": _LIKELIHOOD, "prior": _PRIOR}
    for given, missing in ("likelihood", "prior"), ("prior", "likelihood"):
        others = [name for name in columns if re.fullmatch(parts[missing], plain(name))]
        if others and all(re.fullmatch(parts[given], plain(name)) for name in used):
            # Cobaya's totals have shorter names than their parts.
            totals = [name for name in columns if re.fullmatch(parts[given], plain(name))]
            both = min(totals, key=len), min(others, key=len)
            whole = write_sum((name, _usual_factor(name)) for name in both)
            return (
                f"{' and '.join(map(repr, used))} seems to be only a part of the log posterior: "
                f"the {given}, without the {missing}. For both, pass "
                f"{option('log_density', whole)}."
            )
    return None
