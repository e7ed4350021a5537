"""anesthetic's CSV, whose header takes a line each for the names, their LaTeX, and the index."""

from __future__ import annotations

from dataclasses import replace

from mcmc_psp.adapters.tables.samplers import ANESTHETIC_STATISTICS, Sampler
from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.formats.table import name_columns
from mcmc_psp.io.source import Contents, Source


def _header(source: Source) -> tuple[list[str], int] | None:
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


def recognises(source: Source) -> bool:
    """Whether a line ``labels`` follows the names, or the weights come with log likelihoods."""
    if (header := _header(source)) is None:
        return False
    labelled = header[0] != source.text.dialect.names
    return labelled or bool({"logL", "logP"} & set(header[0]))


def read(source: Source) -> Contents:
    """The draws, with the weights that their index holds."""
    names, last = _header(source) or ([], 0)
    source.text.dialect = replace(source.text.dialect, first_line=last + 1)
    frame = name_columns(source.table, names, source)
    sampler = Sampler(
        "anesthetic",
        [name for name in frame if name.lower() in ANESTHETIC_STATISTICS],
        weights="weights" if "weights" in names else None,
        complete=False,
    )
    return read_frame(frame, source, sampler)
