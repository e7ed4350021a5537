"""Each column's role, decided from the table's format, the column's name and its values."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.tables.counters import (
    RoleMatch,
    counts_draws,
    has_fractions,
    labels_chains,
    numbers_rows,
    only_counts_up,
)
from mcmc_psp.adapters.tables.densities import parse_sum
from mcmc_psp.adapters.tables.samplers import (
    COMMAND_CSV,
    SOURCE_NAMES,
    Sampler,
    Table,
    find_sampler,
    plain,
)

# In order of preference. R's .draw runs on across chains, and its .iteration starts anew.
_CHAIN_NAMES = ".chain", "chain", "chain__"
_DRAW_NAMES = ".iteration", "draw", "iter__", "iteration", "iter", ".draw", "draw__"
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.1")


class Role(StrEnum):
    """What a column is. Only parameters are used for the selection."""

    PARAMETER = "parameter"
    CHAIN = "chain"
    DRAW = "draw"
    STATISTIC = "statistic"
    BOOKKEEPING = "bookkeeping"


def _role_of(key: str) -> Role:
    """The role that an option gives."""
    return Role.STATISTIC if key == "statistics" else Role(key)


@dataclass(frozen=True)
class Stated:
    """What the user said of the columns: None leaves a guess to us, and False says there is none.

    ``remembered`` has the roles, by name, that a thinned DataFrame brought from its source.
    ``density`` is the text of ``log_density=``, whose columns are statistics.
    """

    chain: Hashable | None = None
    draw: Hashable | None = None
    statistics: Any = None
    remembered: Mapping[str, str] = field(default_factory=dict)
    density: str = ""

    @property
    def statistic_names(self) -> list[Hashable]:
        """The statistics as a list."""
        given = self.statistics
        if given is None or given is False:
            return []
        return [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]

    def named(self) -> list[tuple[str, Hashable]]:
        """Each column that was named, with the option that named it."""
        pairs = [("chain", self.chain), ("draw", self.draw)]
        pairs += [("statistics", name) for name in self.statistic_names]
        return [(key, name) for key, name in pairs if name is not None and name is not False]

    def as_memory(self) -> Stated:
        """The same roles for a related table, which need not have every column."""
        named = {str(name): str(_role_of(key)) for key, name in self.named()}
        none = [False if given is False else None for given in (self.chain, self.draw)]
        statistics = None if self.statistics is None or self.statistic_names else False
        return Stated(none[0], none[1], statistics, {**self.remembered, **named}, self.density)

    def with_density(self, log_density: object) -> Stated:
        """The same, where the columns that ``log_density=`` names are known to be statistics."""
        return replace(self, density=log_density) if isinstance(log_density, str) else self

    def refuse(self, what: str) -> None:
        """Refuse named columns for draws that are no table."""
        for key, name in self.named():
            raise ValueError(
                f"{option(key, name)} names a column of a table, but {what} has its own layout. "
                f"Leave it out, and use {option('sample_dims')} or {option('var_names')}."
            )


@dataclass
class Roles:
    """A table's columns by role, and what the user should be told of them.

    Attributes
    ----------
    of
        The role of each column, and of each named level of the index.
    sampler
        The program that wrote the table, as far as that can be told.
    warnings
        A warning for each column whose role was a guess that could be wrong, and one if the rows
        are not a sample of the posterior.
    unconfirmed_statistics
        Statistics that could be parameters, as a lone ``lp`` could.
    """

    of: dict[Hashable, Role]
    sampler: Sampler
    warnings: list[str] = field(default_factory=list)
    unconfirmed_statistics: list[Hashable] = field(default_factory=list)

    def having(self, *roles: Role) -> list[Hashable]:
        """The names that have any of these roles, in the table's order."""
        return [name for name, role in self.of.items() if role in roles]

    @property
    def chain(self) -> Hashable | None:
        """The column that labels the chains."""
        return next(iter(self.having(Role.CHAIN)), None)

    @property
    def draw(self) -> Hashable | None:
        """The column that labels the draws."""
        return next(iter(self.having(Role.DRAW)), None)


def is_label_name(name: Hashable) -> bool:
    """Whether the name is one that tables give to chains, draws or rows."""
    known = plain(name) in (*_CHAIN_NAMES, *_DRAW_NAMES, *SOURCE_NAMES)
    return known or bool(_UNNAMED.fullmatch(plain(name)))


def is_marked_statistic(name: Hashable) -> bool:
    """Whether the name itself marks a statistic, as Stan's and those of ArviZ's frames do."""
    text = str(name)
    grouped = text.startswith(("('sample_stats', ", "('log_likelihood', "))
    return grouped or (text.endswith("__") and not is_label_name(name))


def decide_roles(frame: pd.DataFrame, stated: Stated, sampler: Sampler | None = None) -> Roles:
    """The user's word counts first, then the format's, and then names that the values bear out."""
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"The DataFrame repeats column names: {repeated}. Rename them.")
    table = Table(frame)
    roles = Roles(_stated_roles(table, stated), sampler or find_sampler(table))
    sampler = roles.sampler
    if sampler.caveat:
        roles.warnings.append(sampler.caveat)
    for role, given in (Role.CHAIN, stated.chain), (Role.DRAW, stated.draw):
        if given is None and (name := getattr(sampler, role)) and not roles.having(role):
            roles.of.setdefault(name, role)
    for name in sampler.bookkeeping:
        roles.of.setdefault(name, Role.BOOKKEEPING)
    if not sampler.complete:
        _guess_labels(table, stated, roles)
    if sampler.name != COMMAND_CSV:
        _guess_bookkeeping(table, roles)
    if stated.statistics is None:
        roles.unconfirmed_statistics = [
            name for name in sampler.unconfirmed if name not in roles.of
        ]
        for name in (*sampler.statistics, *filter(is_marked_statistic, table.columns)):
            roles.of.setdefault(name, Role.STATISTIC)
    if not sampler.name:
        _hint_at_labels(frame, table, stated, roles)
    roles.of = {name: roles.of.get(name, Role.PARAMETER) for name in table.names}
    return roles


def _stated_roles(table: Table, stated: Stated) -> dict[Hashable, Role]:
    roles: dict[Hashable, Role] = {}
    for key, name in stated.named():
        if name is True or name not in table.names:
            raise ValueError(
                f"{option(key, name)} names no column. "
                f"Choose from: {listing(table.names, most=20)}."
            )
        role = _role_of(key)
        if roles.setdefault(name, role) != role:
            raise ValueError(f"{name!r} is named for two roles. Give it one.")
    settled = {"chain": stated.chain, "draw": stated.draw, "statistic": stated.statistics}
    terms = parse_sum(stated.density, map(str, table.names)) if stated.density else []
    remembered = {**stated.remembered, **{term.name: Role.STATISTIC.value for term in terms}}
    for name in table.names if remembered else ():
        if (earlier := remembered.get(str(name))) and settled.get(earlier) is None:
            roles.setdefault(name, Role(earlier))
    return roles


def _guess_labels(table: Table, stated: Stated, roles: Roles) -> None:
    """The first column whose values fit is the label, and any others are bookkeeping."""
    counters = [name for name in table.find(*_DRAW_NAMES) if not has_fractions(table[name])]
    for role, spellings in (Role.CHAIN, _CHAIN_NAMES), (Role.DRAW, _DRAW_NAMES):
        given = getattr(stated, role)
        for name in table.find(*spellings):
            if name in roles.of or given is False:
                continue
            if role is Role.CHAIN:
                draw = next(iter(roles.having(Role.DRAW) + counters), None)
                match = labels_chains(table[name], None if draw is None else table[draw])
            else:
                chain = None if roles.chain is None else table[roles.chain]
                match = counts_draws(table[name], chain)
            # No model could have such a name as .chain or iter__, and an index holds only labels.
            reserved = not plain(name).isalpha() and match is not RoleMatch.FRACTIONAL
            if reserved or name not in table.columns:
                match = RoleMatch.FITS
            if match in (RoleMatch.FITS, RoleMatch.AMBIGUOUS):
                roles.of[name] = Role.BOOKKEEPING if roles.having(role) else role
            if match is RoleMatch.AMBIGUOUS:
                roles.warnings.append(
                    f"{name!r} was taken for a {role} label, although its values are in no order. "
                    f"If it is one, pass {option(role, name)}; if it is a parameter, "
                    f"{option(role, False)}."
                )
            elif match is RoleMatch.UNLIKELY and given is None and not roles.having(role):
                fault = "label runs of rows" if role is Role.CHAIN else "count"
                roles.warnings.append(
                    f"{name!r} was taken for a parameter, because its values do not {fault}. If "
                    f"it labels the {role}s, pass {option(role, name)}; if not, "
                    f"{option(role, False)}."
                )


def _guess_bookkeeping(table: Table, roles: Roles) -> None:
    """Saved row numbers, and the record of an earlier thinning."""
    for name in table.columns:
        if name not in roles.of and _UNNAMED.fullmatch(plain(name)):
            roles.of[name] = Role.BOOKKEEPING
            if has_fractions(table[name]):
                roles.warnings.append(
                    f"The column {name!r} has no name of its own, and was taken for a saved index "
                    "although it holds fractions. If it is a parameter, name it."
                )
    # R reads its own unnamed row numbers back as X, and those of a second round as X.1.
    for name in table.columns[:3]:
        if re.fullmatch(r"X(\.\d)?", str(name)) and numbers_rows(table[name]):
            roles.of.setdefault(name, Role.BOOKKEEPING)
    sources = [name for name in table.find(*SOURCE_NAMES) if not has_fractions(table[name])]
    for name in sources:
        if len(sources) > 1 or counts_draws(table[name], None) is RoleMatch.FITS:
            roles.of.setdefault(name, Role.BOOKKEEPING)


def _hint_at_labels(frame: pd.DataFrame, table: Table, stated: Stated, roles: Roles) -> None:
    """Ask about columns that stay parameters, unless the user has settled what they are."""
    asked: list[Hashable] = []
    for role in Role.CHAIN, Role.DRAW:
        if getattr(stated, role) is None and not roles.having(role):
            names = [name for name in _named_like_labels(table, role) if name not in roles.of]
            roles.warnings += [_label_warning(name, role) for name in names]
            asked += names
    taken = sum(name in roles.of for name in table.columns)
    if stated.statistics is not None or stated.draw is False or len(table.columns) - taken < 2:
        return
    counting = _counting_columns(frame, None if roles.chain is None else table[roles.chain])
    handled = {*roles.of, *asked, *table.find(*_CHAIN_NAMES)}
    counters = [name for name in counting if name not in handled]
    if len(counters) == 1 and roles.draw is None and not asked:
        roles.warnings.append(_label_warning(counters[0], Role.DRAW))
    elif counters:
        roles.warnings.append(_counters_warning(counters, roles.having(Role.STATISTIC)))


def repeated_label_warnings(frame: pd.DataFrame, roles: Roles) -> list[str]:
    """A warning if different rows have the same labels."""
    table = Table(frame)
    if roles.draw is None:
        return []
    labels = pd.DataFrame({k: table[n] for k, n in enumerate(roles.having(Role.CHAIN, Role.DRAW))})
    repeated = labels.duplicated().sum()
    if not repeated or repeated <= frame.duplicated().sum():
        return []
    return [
        "Different rows have the same chain and draw, and each is taken for a draw. If the table "
        "is in long form, pivot it to one row for each draw; if it joins several runs, give each "
        f"its own label, in a column that {option('chain')} names."
    ]


def statistics_warning(names: list[Hashable], others: list[Hashable]) -> str:
    """The warning for statistics that could be parameters. ``others`` are the sure ones."""
    return (
        f"Taken for sampler statistics by their names, and not used for the selection: "
        f"{listing(map(repr, names))}. If they are parameters, pass "
        f"{option('statistics', others or False)}; if not, {option('statistics', others + names)}."
    )


# ---- Columns that stay parameters, but look like labels or counters ----

_POSSIBLE_LABEL_NAMES = {
    "chain": ("walker", "run", "replicate", "replicate_id", "chain_id"),
    "draw": ("sample", "state", "gen", "generation", "step", "index"),
}


def _named_like_labels(table: Table, role: str) -> list[Hashable]:
    """The columns whose names and values both suggest that they label the chains, or the draws."""
    names = table.find(*_POSSIBLE_LABEL_NAMES[role])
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


def _counting_columns(frame: pd.DataFrame, chain: pd.Series | None) -> list[Hashable]:
    """The columns that only count upward within each chain, whatever their names."""
    order = np.arange(len(frame))
    if chain is not None:
        order = np.argsort(pd.factorize(chain)[0], kind="stable")
    # The first rows rule out nearly every column at once, which matters in a wide table.
    start = frame.iloc[order[:200]].select_dtypes("number", exclude=[complex, "timedelta"])
    with np.errstate(invalid="ignore"):
        steps = np.diff(start.to_numpy(float, na_value=np.nan), axis=0)
    rising = start.columns[(steps > 0).sum(axis=0) > 4 * (steps < 0).sum(axis=0)]
    return [
        name
        for name in rising
        if only_counts_up(frame[name].to_numpy(float, na_value=np.nan)[order])
    ]


def _label_warning(name: Hashable, role: str) -> str:
    """The warning for a parameter that could be the chain or the draw."""
    return (
        f"{name!r} was taken for a parameter, but looks like a {role} label. If it is one, pass "
        f"{option(role, name)}; if not, {option(role, False)}."
    )


def _counters_warning(names: list[Hashable], statistics: list[Hashable]) -> str:
    """The warning for counters besides the draw label. ``statistics`` are those known already."""
    return (
        f"Taken for parameters, although they only count upward: {listing(map(repr, names))}. If "
        f"they are counters, pass {option('statistics', statistics + names)}; if not, "
        f"{option('statistics', statistics or False)}."
    )
