"""CosmoSIS's text output: the names on the first line, and ``#key=value`` before and after."""

from __future__ import annotations

import re

import numpy as np

from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.samplers import COSMOSIS_COLUMNS, COSMOSIS_WEIGHTS, Sampler
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.table import name_columns
from mcmc_psp.io.source import Contents, Source

_SETTING = re.compile(r'[\s"]*#(\w+)=(\w{1,18})\b')
_OWN = re.compile(COSMOSIS_COLUMNS)
_NO_DRAWS = "grid", "apriori", "maxlike", "minuit", "fisher", "snake", "star", "test"


def _settings(lines: list[str]) -> dict[str, str]:
    return {match[1]: match[2] for line in lines if (match := _SETTING.match(line))}


def _header(source: Source) -> list[str]:
    """The names on the first line that has a parameter, which is ``section--name``."""
    for _, line in source.text.head[:3]:
        names = [name.lstrip("#") for name in re.split(r'[\s,;|"]+', line.strip(' \t\n,;|"#'))]
        if any(re.fullmatch(r"\w+--\w+", name) for name in names):
            return [name.lower() if _OWN.fullmatch(name.lower()) else name for name in names]
    return []


def recognises(source: Source) -> bool:
    """Whether the comments have CosmoSIS's names and its sampler."""
    return "sampler" in _settings(source.text.preamble) and bool(_header(source))


def read(source: Source) -> Contents:
    """The draws, with a chain for each of emcee's walkers."""
    file, names = source.text, _header(source)
    frame = file.table()
    settings = _settings([*file.preamble, *(text for _, text in file.comments)])
    if settings["sampler"] in _NO_DRAWS:
        raise ValueError(
            f"CosmoSIS's {settings['sampler']} sampler does not draw from the posterior. Pass the "
            "chain of one that does, such as emcee or polychord."
        )
    if names.count("log_weight") == 2:  # Importance sampling keeps the earlier run's name.
        names[names.index("log_weight")] = "old_log_weight"
    frame = name_columns(frame, names, source)
    if (final := settings.get("nsample", "")).isdigit() and 0 < int(final) < len(frame):
        warn(
            InputWarning,
            f"{source.path}: the last {final} rows are the result, and earlier ones were left out.",
        )
        frame = frame.tail(int(final))
    # Importance sampling's log weight is only the change to the weights of the earlier run.
    if "log_weight" in frame and {"old_weight", "old_log_weight"} & set(frame):
        with np.errstate(divide="ignore", invalid="ignore"):
            earlier = np.log(frame.get("old_weight", 1.0)) + frame.get("old_log_weight", 0.0)
        frame = frame.assign(log_weight=frame["log_weight"] + earlier)
    chain = None
    if (walkers := settings.get("walkers", "")).isdigit() and 1 < int(walkers) <= len(frame):
        chain = free_name("walker", names)
        frame = frame.assign(**{chain: np.arange(len(frame)) % int(walkers)})
    weights = next((name for name in COSMOSIS_WEIGHTS if name in frame), None)
    statistics = [name for name in frame if _OWN.fullmatch(name) and name != weights]
    return read_frame(frame, source, Sampler("CosmoSIS", statistics, chain=chain, weights=weights))
