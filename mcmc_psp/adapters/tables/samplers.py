"""The tables that samplers write, each recognised by a combination of columns.

``prior`` or ``Sample`` could be any model's parameter. Such a name gets a role only here, where the
other columns, and their values, show which program wrote the table.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mcmc_psp.adapters.tables import caveats
from mcmc_psp.adapters.tables.counters import (
    RoleMatch,
    counts_draws,
    has_fractions,
    holds_flags,
    is_numeric,
)

COMMAND_CSV = "mcmc-psp"
SOURCE_NAMES = "source_chain", "source_draw"

# These are statistics in any table. Turing and ArviZ write them.
_FLAGS = "is_accept", "diverging", "numerical_error"
STATISTICS = {
    *_FLAGS,
    "n_steps",
    "tree_depth",
    "lp",
    "log_density",
    "acceptance_rate",
    "step_size",
    "nom_step_size",
    "hamiltonian_energy",
    "hamiltonian_energy_error",
    "max_hamiltonian_energy_error",
}

LOG_COUNTERS = {"sample": "BEAST", "state": "BEAST", "iteration": "RevBayes", "gen": "MrBayes"}
COSMOSIS_COLUMNS = r"(old_)*(prior|like|post|weight|log_weight)"
COSMOSIS_WEIGHTS = "log_weight", "weight"  # The first that is there is used.
ANESTHETIC_STATISTICS = "logl", "logl_birth", "logp", "nlive", "insertion"

_WIDE = re.compile(r"(chain[:._ ]?|X?)(\d{1,6})\.(\D.*)", re.IGNORECASE)


class Table:
    """A DataFrame's columns and named index levels, by their names or in any letter case."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.columns: list[Hashable] = frame.columns.tolist()
        levels = [name for name in frame.index.names if name and name not in frame]
        self.names: list[Hashable] = [*levels, *self.columns]
        spelled = list(map(plain, self.names))
        self._plain = spelled[len(levels) :]
        self._spellings: dict[str, list[Hashable]] = {}
        for name, text in zip(self.names, spelled, strict=True):
            self._spellings.setdefault(text, []).append(name)

    def __getitem__(self, name: Hashable) -> pd.Series:
        frame = self._frame
        column = frame[name] if name in frame else frame.index.get_level_values(name).to_series()
        return pd.Series(column_values(column))

    def find(self, *spellings: str) -> list[Hashable]:
        """The names that have these spellings, in the order of the spellings."""
        return [name for spelling in spellings for name in self._spellings.get(spelling, ())]

    def matching(self, pattern: str) -> list[Hashable]:
        """The columns whose names match a pattern of small letters."""
        matches = re.compile(pattern).fullmatch
        return [name for name, text in zip(self.columns, self._plain, strict=True) if matches(text)]


def plain(name: Hashable) -> str:
    """A name without its letter case and the spaces around it."""
    return str(name).strip().lower()


def column_values(column: pd.Series) -> np.ndarray:
    """A column as a NumPy array; nullable numbers become floats, and categories objects."""
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    return column.to_numpy(object)


@dataclass(frozen=True)
class Sampler:
    """What a program's table says of its own columns.

    Attributes
    ----------
    name
        The program, for messages.
    statistics
        Its statistics, besides any name that ends in ``__``.
    unconfirmed
        Those among them that the values do not confirm.
    chain, draw, weights
        The columns that it defines so, if any.
    bookkeeping
        Columns that are neither data nor labels.
    complete
        Whether every other column is a parameter, whatever its name.
    caveat
        A warning, if the rows are not a sample of the posterior.
    """

    name: str
    statistics: list[Hashable] = field(default_factory=list)
    unconfirmed: list[Hashable] = field(default_factory=list)
    chain: Hashable | None = None
    draw: Hashable | None = None
    weights: Hashable | None = None
    bookkeeping: list[Hashable] = field(default_factory=list)
    complete: bool = True
    caveat: str = ""


def _first(names: Iterable[Hashable]) -> Hashable | None:
    return next(iter(names), None)


def _command_csv(table: Table) -> Sampler | None:
    """The command's CSV: the labels, the source's labels, and then the data."""
    chain = "chain" if table.columns[:1] == ["chain"] else None
    if table.columns[bool(chain) :][:3] != ["draw", *SOURCE_NAMES] or has_fractions(table["draw"]):
        return None
    return Sampler(COMMAND_CSV, chain=chain, draw="draw", bookkeeping=list(SOURCE_NAMES))


def _stan(table: Table) -> Sampler | None:
    """Stan's columns, to which CmdStanPy, R or the user may have added labels."""
    is_stan = table.find("lp__") and table.find("accept_stat__", "lp")
    return Sampler("Stan", complete=False) if is_stan else None


def recognise_log(table: Table) -> Sampler | None:
    """BEAST, RevBayes and MrBayes: a counter comes first, and log densities follow."""
    counter = table.names[0]
    if (program := LOG_COUNTERS.get(plain(counter))) is None:
        return None
    chain = _first(table.find("replicate_id"))
    if counts_draws(table[counter], None if chain is None else table[chain]) is not RoleMatch.FITS:
        return None
    if program == "MrBayes":
        densities = table.find("lnl", "lnlike", "lnpr", "lnprior")
        return Sampler(program, densities, draw=counter) if densities else None
    total, parts = table.find("posterior", "joint")[:1], table.find("likelihood", "prior")
    if not (total or chain) or table.find("chain"):
        return None
    densities = total + parts
    numbers = [table[name] for name in densities if is_numeric(table[name])]
    adds_up = len(numbers) == 3 and np.allclose(numbers[0], sum(numbers[1:]), 1e-3, 0.1, True)
    partitions = table.matching(r"(.*\.)?(treelikelihood|yulemodel)\d*(\..*)?")
    unconfirmed = [] if adds_up else densities
    return Sampler(program, densities + partitions, unconfirmed, chain, counter)


def _cobaya(table: Table) -> Sampler | None:
    """Cobaya, and the columns that GetDist's family leaves unnamed."""
    weights = _first(table.find("weight"))
    if weights is None or not table.find("minuslogpost", "minus2loglike"):
        return None
    if not is_numeric(table[weights]) or (table[weights] < 0).any():
        return None
    statistics = table.matching(r"minuslogpost|minus2loglike|(minuslogprior|chi2)(__.*)?")
    caveat = caveats.tempering_caveat(temperature_of(table))
    return Sampler("Cobaya", statistics, weights=weights, caveat=caveat)


def temperature_of(table: Table) -> float:
    """The temperature that Cobaya's columns show; 1 if the table lacks any of them."""
    names = [_first(table.find(name)) for name in ("minuslogpost", "minuslogprior", "chi2")]
    if not all(name is not None and is_numeric(table[name]) for name in names):
        return 1.0
    posterior, prior, chi2 = (table[name].to_numpy(float) for name in names)
    with np.errstate(invalid="ignore"):
        return caveats.cobaya_temperature(posterior, prior + chi2 / 2)


def _cosmosis(table: Table) -> Sampler | None:
    """CosmoSIS names each parameter ``section--name``, and its own columns plainly."""
    if not (table.matching(r".+--.+") and table.find("post", "like")):
        return None
    weights = _first(table.find(*COSMOSIS_WEIGHTS))
    statistics = [name for name in table.matching(COSMOSIS_COLUMNS) if name != weights]
    return Sampler("CosmoSIS", statistics, weights=weights)


def _anesthetic(table: Table) -> Sampler | None:
    """anesthetic's weights are the second level of its index."""
    weights = _first(name for name in table.names[:2] if name == "weights")
    if weights is None or not table.find("logl", "logp"):
        return None
    statistics = table.find(*ANESTHETIC_STATISTICS)
    return Sampler("anesthetic", statistics, weights=weights, complete=False)


def _dakota(table: Table) -> Sampler | None:
    """Dakota and quoFEM: an evaluation's number and its interface, of which either may be absent.

    Dakota starts its header with ``%``. Its responses look like its parameters, and count as such.
    Its chain has ``%mcmc_id``. quoFEM writes posterior draws under ``eval_id``, without the ``%``.
    """
    first, *rest = map(plain, table.columns[:2] or [""])
    if first == "%interface":
        return Sampler("Dakota", bookkeeping=table.columns[:1], complete=False)
    interface = table.columns[1:2] if rest == ["interface"] else []
    if not re.fullmatch(r"%?\w+_id", first) or not (interface or first.startswith("%")):
        return None
    if has_fractions(table[table.columns[0]]):
        return None
    name = "Dakota" if first.startswith("%") else "quoFEM"
    caveat = caveats.DAKOTA if first == "%eval_id" else ""
    return Sampler(
        name, draw=table.columns[0], bookkeeping=interface, complete=False, caveat=caveat
    )


def _spotpy(table: Table) -> Sampler | None:
    """spotpy: objective functions, parameters behind ``par``, any simulations, and the chain."""
    objectives = table.matching(r"like ?\d+(_\d+)*")
    if not objectives or not table.matching(r"par.+"):
        return None
    others = table.matching(r"par.+|simulation[\d_]+|unnamed: 0")
    is_sure = table.find("chain") or len(objectives) + len(others) == len(table.columns)
    return Sampler("spotpy", objectives, complete=False, caveat=caveats.SPOTPY) if is_sure else None


def _ultranest(table: Table) -> Sampler | None:
    """UltraNest's weighted points start with their weight and their log likelihood."""
    if [*map(plain, table.columns[:2])] != ["weight", "logl"]:
        return None
    weights, density = table.columns[:2]
    if not is_numeric(table[weights]) or (table[weights] < 0).any():
        return None
    return Sampler("UltraNest", [density], weights=weights)


_SAMPLERS: tuple[Callable[[Table], Sampler | None], ...] = (
    _command_csv,
    _stan,
    recognise_log,
    _cobaya,
    _cosmosis,
    _anesthetic,
    _dakota,
    _spotpy,
    _ultranest,
)


def find_sampler(table: Table) -> Sampler:
    """The program that wrote a table; failing that, the rules for a plain one."""
    matches = (sampler for recognise in _SAMPLERS if table.names and (sampler := recognise(table)))
    return next(matches, None) or _plain_table(table)


def _plain_table(table: Table) -> Sampler:
    """Turing's and ArviZ's statistics are always taken, but need other columns to confirm them."""
    named: list[Hashable] = [name for name in table.columns if name in STATISTICS]
    densities = table.find("logprior", "loglikelihood", "logjoint")
    if any(holds_flags(table[name]) for name in table.find(*_FLAGS)):
        return Sampler("", table.find(*STATISTICS) + densities, complete=False)
    # Without a gradient, Turing writes only its labels and its log densities.
    starts_as_turing = [*map(plain, table.columns[:2])] == ["iteration", "chain"]
    if starts_as_turing and not has_fractions(table[table.columns[0]]):
        unconfirmed: list[Hashable] = [name for name in named if name != "lp"]
        return Sampler("", named + densities * (len(densities) > 1), unconfirmed, complete=False)
    return Sampler("", named, named, complete=False)


def columns_by_chain(names: Iterable[Hashable]) -> dict[int, dict[str, Hashable]]:
    """A wide table's columns, by chain and parameter; empty unless every chain has the same.

    NIMBLE writes ``chain1.mu``, RStan ``chain:1.mu``, and R's posterior ``1.mu`` or ``X1.mu``.
    """
    chains: dict[int, dict[str, Hashable]] = {}
    others = 0
    for name in names:
        match = _WIDE.fullmatch(str(name).strip())
        if match is None:
            others += 1
            continue
        if match[3] in chains.setdefault(int(match[2]), {}):
            return {}
        chains[int(match[2])][match[3]] = name
    alike = len({frozenset(columns) for columns in chains.values()}) == 1
    return chains if alike and len(chains) > 1 and others < sum(map(len, chains.values())) else {}
