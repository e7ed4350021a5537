"""bilby's results, in JSON or HDF5. Their table ``posterior`` has equally weighted draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import h5py
import pandas as pd

from mcmc_psp.adapters.tables.samplers import Sampler
from mcmc_psp.io.columns import numbers_from_text, read_frame
from mcmc_psp.io.formats.stores import HDF5
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source


def is_hdf5_result(source: Source) -> bool:
    """Whether an HDF5 file has a group ``posterior`` of plain columns, without netCDF's labels."""
    if not source.start.startswith(HDF5):
        return False
    with h5py.File(source.path, "r") as file:
        group = file.get("posterior")
        if not isinstance(group, h5py.Group) or not len(group) or "pandas_type" in group.attrs:
            return False
        return all(getattr(c, "ndim", 0) == 1 and not c.attrs for c in group.values())


def read_hdf5(source: Source) -> Contents:
    """Each dataset of ``posterior`` is a column."""
    with h5py.File(source.path, "r") as file:
        group = file["posterior"]
        require_room(sum(column.size for column in group.values()), 24)
        columns = {
            name: (column.asstr() if h5py.check_string_dtype(column.dtype) else column)[()]
            for name, column in group.items()
        }
    return read_columns(columns, source)


def read_columns(columns: Mapping[str, Any], source: Source) -> Contents:
    """The table ``posterior``, from either kind of file."""
    frame = numbers_from_text(pd.DataFrame(columns))
    statistics = [name for name in frame if name in ("log_likelihood", "log_prior")]
    return read_frame(frame, source, Sampler("bilby", statistics))
