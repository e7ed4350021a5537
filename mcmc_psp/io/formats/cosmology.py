"""The text chains of cosmologists' samplers: GetDist's layout, CosmoSIS and anesthetic.

MontePython, MultiNest, PolyChord and CosmoMC write GetDist's layout, which has no header. A row has
a weight, a negative log density, and then the parameters. Their names are in a ``.paramnames`` file
beside the chains, if anywhere.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.caveats import tempering_caveat
from mcmc_psp.adapters.tables.samplers import (
    ANESTHETIC_STATISTICS,
    COSMOSIS_COLUMNS,
    COSMOSIS_WEIGHTS,
    Sampler,
    Table,
    temperature_of,
)
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.table import name_columns, read_unnamed
from mcmc_psp.io.source import Contents, Source, unpacked_name
from mcmc_psp.io.text.encoding import read_side_file

_MONTEPYTHON = re.compile(r"\d{4}-\d\d-\d\d_\d+__\d+\.txt")
_EQUAL_WEIGHTS = "post_equal_weights.dat"


def is_names(path: Path) -> bool:
    """Whether this is a file of parameters' names."""
    return path.suffix == ".paramnames"


def _roots(chain: Path) -> list[str]:
    """What the run may be called. A chain adds ``_1`` or ``.1``, even to a root that ends in _."""
    if unpacked_name(chain).endswith(_EQUAL_WEIGHTS):
        return [unpacked_name(chain).removesuffix(_EQUAL_WEIGHTS)]
    stem = Path(unpacked_name(chain)).stem
    return [stem, re.sub(r"[_.]\d+$", "", stem), stem.rstrip("0123456789").rstrip("_.")]


def names_beside(chain: Path) -> Path | None:
    """The names of a run whose chain this is, by the two files' names."""
    if not unpacked_name(chain).endswith(".txt"):
        return None
    return next(iter(_names_files(chain)), None)


def _names_files(chain: Path) -> list[Path]:
    beside = (chain.with_name(f"{root}.paramnames") for root in _roots(chain))
    return [path for path in beside if path.is_file()]


def is_getdist(source: Source) -> bool:
    """Any table without a header. Its values, and the files beside it, decide the rest."""
    file, path = source.text, source.path
    if (names := file.dialect.names) is None:
        return True
    # A remark of the sampler's can happen to have as many words as the rows have numbers.
    is_remark = file.dialect.first_line <= file.plain_head[0][0] and "weight" not in names
    known = _MONTEPYTHON.fullmatch(unpacked_name(path)) or _names_files(path)
    return is_remark and bool(known)


def read_getdist(source: Source) -> Contents:
    """The weighted draws; or, where nothing shows this layout, columns without names."""
    path, frame = source.path, source.table
    width = frame.shape[1] - bool(frame.shape[1] > 1 and frame.iloc[:, -1].isna().all())
    if re.search(r"(dead-birth|live-birth|_dead)\.txt$", unpacked_name(path)):
        raise ValueError(
            "these are the dead or live points of nested sampling, without their weights. Pass "
            "the run's main .txt file."
        )
    equal = unpacked_name(path).endswith(_EQUAL_WEIGHTS)
    names = _parameter_names(source, width - (1 if equal else 2))
    nested = width > 2 and _is_nested(frame)
    montepython = width > 2 and _MONTEPYTHON.fullmatch(unpacked_name(path))
    if not (names or nested or montepython or (equal and width > 1)):
        return read_unnamed(frame, source)
    if not names:
        names = [f"x[{j}]" for j in (range(width - 1) if equal else range(2, width))]
        source.warning(
            f"there is no .paramnames file, so the parameters are {names[0]} to {names[-1]}."
        )
    if equal:
        density = free_name("loglike", names)
        return read_frame(
            name_columns(frame, [*names, density], source), source, Sampler("MultiNest", [density])
        )
    weight = free_name("weight", names)
    density = free_name("minus2loglike" if nested else "minuslogpost", names)
    program = "nested sampling" if nested else "MontePython or GetDist"
    frame = name_columns(frame, [weight, density, *names], source)
    caveat = tempering_caveat(_noted_temperature(path) or temperature_of(Table(frame)))
    contents = read_frame(frame, source, Sampler(program, [density], weights=weight, caveat=caveat))
    return replace(contents, renamed=contents.renamed | {"x[0]": weight})


def _noted_temperature(chain: Path) -> float | None:
    """The temperature in the ``.properties.ini`` file that GetDist saves beside a chain."""
    for root in _roots(chain):
        if (path := chain.with_name(f"{root}.properties.ini")).is_file():
            for line in read_side_file(path):
                if match := re.fullmatch(r"\s*temperature\s*=\s*(\d+\.?\d*)\s*", line):
                    return float(match[1])
    return None


def _parameter_names(source: Source, count: int) -> list[str]:
    """A line holds a name and then its LaTeX. A star marks a derived parameter."""
    for path in *_names_files(source.path), *filter(is_names, source.companions):
        names = [line.split()[0].rstrip("*") for line in read_side_file(path)]
        if len(names) == count:
            return names
        warn(
            InputWarning,
            f"{path}: it has {len(names)} names for {count} parameters, and was not used.",
        )
    return []


def _is_nested(frame: pd.DataFrame) -> bool:
    """Whether the first column holds nested sampling's weights.

    MultiNest's sum to 1. PolyChord's largest is 1, and its rows are in the order of likelihood.
    """
    if len(frame) < 10 or any(frame[j].dtype.kind not in "iuf" for j in (0, 1)):
        return False
    weights, deviance = frame[0].to_numpy(float), frame[1].to_numpy(float)
    if not ((weights >= 0) & (weights <= 1)).all():
        return False
    ordered = (deviance[1:] <= deviance[:-1]).mean() > 0.9
    return bool(abs(weights.sum() - 1) < 1e-3 or (ordered and np.isclose(weights.max(), 1)))


# ---- CosmoSIS: the names on the first line, and `#key=value` before and after the rows ----

_SETTING = re.compile(r'[\s"]*#(\w+)=(\w{1,18})\b')
_SAMPLER_COLUMN = re.compile(COSMOSIS_COLUMNS)
_NO_DRAWS = "grid", "apriori", "maxlike", "minuit", "fisher", "snake", "star", "test"


def _cosmosis_settings(lines: list[str]) -> dict[str, str]:
    return {match[1]: match[2] for line in lines if (match := _SETTING.match(line))}


def _cosmosis_header(source: Source) -> list[str]:
    """The names on the first line that has a parameter, which is ``section--name``."""
    for _, line in source.text.head[:3]:
        names = [name.lstrip("#") for name in re.split(r'[\s,;|"]+', line.strip(' \t\n,;|"#'))]
        if any(re.fullmatch(r"\w+--\w+", name) for name in names):
            return [
                name.lower() if _SAMPLER_COLUMN.fullmatch(name.lower()) else name for name in names
            ]
    return []


def is_cosmosis(source: Source) -> bool:
    """Whether the comments have CosmoSIS's names and its sampler."""
    return "sampler" in _cosmosis_settings(source.text.preamble) and bool(_cosmosis_header(source))


def read_cosmosis(source: Source) -> Contents:
    """The draws, with a chain for each of emcee's walkers."""
    file, names = source.text, _cosmosis_header(source)
    frame = file.table()
    settings = _cosmosis_settings([*file.preamble, *(text for _, text in file.comments)])
    if settings["sampler"] in _NO_DRAWS:
        raise ValueError(
            f"CosmoSIS's {settings['sampler']} sampler does not draw from the posterior. Pass the "
            "chain of one that does, such as emcee or polychord."
        )
    if names.count("log_weight") == 2:  # Importance sampling keeps the earlier run's name.
        names[names.index("log_weight")] = "old_log_weight"
    frame = name_columns(frame, names, source)
    if (final := settings.get("nsample", "")).isdigit() and 0 < int(final) < len(frame):
        source.warning(f"the last {final} rows are the result, and earlier ones were left out.")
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
    statistics = [name for name in frame if _SAMPLER_COLUMN.fullmatch(name) and name != weights]
    return read_frame(frame, source, Sampler("CosmoSIS", statistics, chain=chain, weights=weights))


# ---- anesthetic: a line each for the names, their LaTeX, and the index ----


def _anesthetic_header(source: Source) -> tuple[list[str], int] | None:
    """The names, with those of the index filled in, and the number of the header's last line."""
    file = source.text
    rows = [(number, file.dialect.split(text)) for number, text in file.plain_head[:6]]
    for k, (number, fields) in enumerate(rows):
        if fields[:2] == ["", "weights"] and any(fields[2:]):  # There is no LaTeX.
            return fields, number
        names = rows[k - 1][1] if k else []
        if ("", "labels") in zip(names, fields, strict=False):
            last, index = rows[min(k + 1, len(rows) - 1)]
            if ("", "weights") not in zip(names, index, strict=False):
                return names, number
            names[index.index("weights")] = "weights"
            return names, last
    return None


def is_anesthetic(source: Source) -> bool:
    """Whether a line ``labels`` follows the names, or the weights come with log likelihoods."""
    if (header := _anesthetic_header(source)) is None:
        return False
    labelled = header[0] != source.text.dialect.names
    return labelled or bool({"logL", "logP"} & set(header[0]))


def read_anesthetic(source: Source) -> Contents:
    """The draws, with the weights that their index holds."""
    names, last = _anesthetic_header(source) or ([], 0)
    source.text.dialect = replace(source.text.dialect, first_line=last + 1)
    frame = name_columns(source.table, names, source)
    sampler = Sampler(
        "anesthetic",
        [name for name in frame if name.lower() in ANESTHETIC_STATISTICS],
        weights="weights" if "weights" in names else None,
        complete=False,
    )
    return read_frame(frame, source, sampler)
