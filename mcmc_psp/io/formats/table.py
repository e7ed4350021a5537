"""Plain tables: a row for each draw, and a column for each number."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from mcmc_psp._utils.checks import listing, warn
from mcmc_psp.adapters.containers import Groups
from mcmc_psp.adapters.names import split_element
from mcmc_psp.io.columns import frame_to_groups
from mcmc_psp.io.text.escaping import unescape
from mcmc_psp.io.text.reader import TextFile


def read_table(file: TextFile) -> Groups:
    """The groups that a table's columns make."""
    frame = pd.concat([file.parse(batch) for batch in file.batches()])
    names = _column_names(file, frame)
    columns = {}
    for j, name in enumerate(names):
        if not name and (j == 0 or frame[j].isna().all()):
            continue  # an index, or what a trailing separator leaves
        name = name or f"column_{j + 1}"
        if name in columns:
            raise ValueError(f"the header has {name!r} twice. Give each column its own name.")
        column = frame[j] if frame[j].dtype.kind in "biuf" else file.as_numbers(frame[j], name)
        columns[name] = column.map(unescape) if column.dtype == object else column
    return frame_to_groups(pd.DataFrame(columns))


def _column_names(file: TextFile, frame: pd.DataFrame) -> list[str]:
    names, width = file.dialect.names, file.dialect.width
    if names is None:
        return _names_without_header(file.path, width)
    if len(names) < width and frame[width - 1].isna().all():
        names = [*names, ""]
    elif len(names) < width:  # R gives row names no header
        if frame[0].dtype.kind == "f" or not frame[0].is_unique:
            raise ValueError(
                f"line {file.dialect.first_line - 1}: the header has {len(names)} names, and the "
                f"rows have {width} fields. Name every column."
            )
        names = ["", *names]
    if slashed := [name for name in names if "/" in split_element(name)[0]]:  # type: ignore[operator]
        warn(f"{file.path}: '/' cannot stand in a name, and became '_' in: {listing(slashed)}.")
    return [unescape(name.replace("/", "_") if name in slashed else name) for name in names]


def _names_without_header(path: Path, width: int) -> list[str]:
    """The names in GetDist's file beside the chain, or else those of one vector."""
    root = path.stem.rstrip("0123456789").rstrip("_.")
    for beside in (path.with_name(f"{stem}.paramnames") for stem in (path.stem, root)):
        if beside.is_file():
            lines = filter(str.strip, beside.read_text(errors="replace").splitlines())
            names = ["weight", "minuslogpost", *(line.split()[0].rstrip("*") for line in lines)]
            if len(names) == width:
                return names
    warn(
        f"{path}: there is no header, so the columns are x[0] to x[{width - 1}], and all are "
        "parameters. If some hold weights or count draws, add a header."
    )
    return [f"x[{j}]" for j in range(width)]
