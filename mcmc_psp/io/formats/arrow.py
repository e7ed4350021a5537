"""Parquet and Feather, through pyarrow."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mcmc_psp.io.columns import numbers_from_text, read_frame
from mcmc_psp.io.formats.extras import import_for
from mcmc_psp.io.limits import check_columns, require_room
from mcmc_psp.io.source import Contents, Source

_PARQUET, _FEATHER = b"PAR1\x15", (b"ARROW1\0\0", b"FEA1\0")


def recognises(source: Source) -> bool:
    """Whether the file starts with either format's mark."""
    return source.start.startswith((_PARQUET, *_FEATHER))


def read(source: Source) -> Contents:
    """The table, whose columns then get their roles as any table's do."""
    kind = "Parquet" if source.start.startswith(_PARQUET) else "Feather"
    library = import_for(f"pyarrow.{kind.lower()}", f"a {kind} file")
    if kind == "Parquet":
        metadata = library.read_metadata(source.path)
        check_columns(metadata.num_columns)
        require_room(metadata.num_rows * metadata.num_columns, 24)
    frame = library.read_table(source.path).to_pandas()
    frame = frame.reset_index([name for name in frame.index.names if name is not None])
    frame = numbers_from_text(_spread_vectors(frame.reset_index(drop=True)))
    return read_frame(frame, source, format=kind)


def _spread_vectors(frame: pd.DataFrame) -> pd.DataFrame:
    """A column whose cells are vectors becomes a column for each element."""
    parts = []
    for name, column in frame.items():
        if len(column) and isinstance(column.iloc[0], np.ndarray):
            if len({np.shape(cell) for cell in column}) > 1 or column.iloc[0].dtype == object:
                raise ValueError(
                    f"the cells of {name!r} are not vectors of one length. Give each number a "
                    "column, or leave that one out."
                )
            column = pd.DataFrame(np.stack(column)).add_prefix(f"{name}[").add_suffix("]")
        parts.append(column)
    return pd.concat(parts, axis=1) if parts else frame
