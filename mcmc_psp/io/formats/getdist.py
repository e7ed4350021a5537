"""Chains without a header, as MontePython, MultiNest, PolyChord and CosmoMC write them.

A row has a weight, a negative log density, and then the parameters. Their names are in a
``.paramnames`` file beside the chains, if anywhere. GetDist made this layout a standard.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.samplers import Sampler
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.table import name_columns, read_unnamed
from mcmc_psp.io.packing import unpacked_name
from mcmc_psp.io.source import Contents, Source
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


def recognises(source: Source) -> bool:
    """Any table without a header. Its values, and the files beside it, decide the rest."""
    file, path = source.text, source.path
    if (names := file.dialect.names) is None:
        return True
    # A remark of the sampler's can happen to have as many words as the rows have numbers.
    is_remark = file.dialect.first_line <= file.plain_head[0][0] and "weight" not in names
    known = _MONTEPYTHON.fullmatch(unpacked_name(path)) or _names_files(path)
    return is_remark and bool(known)


def read(source: Source) -> Contents:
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
    if not (
        names
        or nested
        or (equal and width > 1)
        or (_MONTEPYTHON.fullmatch(unpacked_name(path)) and width > 2)
    ):
        return read_unnamed(frame, source)
    if not names:
        names = [f"x[{j}]" for j in (range(width - 1) if equal else range(2, width))]
        warn(
            InputWarning,
            f"{path}: there is no .paramnames file, so the parameters are {names[0]} to "
            f"{names[-1]}.",
        )
    if equal:
        density = free_name("loglike", names)
        return read_frame(
            name_columns(frame, [*names, density], source), source, Sampler("MultiNest", [density])
        )
    weight = free_name("weight", names)
    density = free_name("minus2loglike" if nested else "minuslogpost", names)
    program = "nested sampling" if nested else "MontePython or GetDist"
    sampler = Sampler(program, [density], weights=weight)
    contents = read_frame(name_columns(frame, [weight, density, *names], source), source, sampler)
    return replace(contents, renamed=contents.renamed | {"x[0]": weight})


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
