"""The HDF5 files of emcee's backend, with a chain for each walker."""

from __future__ import annotations

import h5py
import numpy as np

from mcmc_psp.adapters.names import free_name
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.formats.stores import HDF5
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source


def _runs(file: h5py.File) -> list[h5py.Group]:
    groups = [group for group in file.values() if isinstance(group, h5py.Group)]
    return [run for run in groups if {"nwalkers", "iteration"} <= set(run.attrs) and "chain" in run]


def recognises(source: Source) -> bool:
    """Whether a group of an HDF5 file has emcee's attributes."""
    if not source.start.startswith(HDF5):
        return False
    with h5py.File(source.path, "r") as file:
        return bool(_runs(file))


def read(source: Source) -> Contents:
    """The steps that were taken. Blobs go with the log density, so they follow their draws."""
    source.stated.refuse("emcee's file")
    with h5py.File(source.path, "r") as file:
        run, *others = _runs(file)
        if others:
            raise ValueError("it holds several emcee runs. Save the one to thin in its own file.")
        steps = int(run.attrs["iteration"])  # The arrays have room for steps not yet taken.
        require_room(steps * int(np.prod(run["chain"].shape[1:])), 8)
        arrays = {
            name: run[name][:steps].swapaxes(0, 1)
            for name in ("chain", "log_prob", "blobs")
            if name in run
        }
    statistics = {"lp": arrays["log_prob"]} if "log_prob" in arrays else {}
    if (blobs := arrays.get("blobs")) is not None:
        fields = {name: blobs[name] for name in blobs.dtype.names or ()} or {"blobs": blobs}
        for name, values in fields.items():
            statistics[free_name(name, statistics)] = values
    groups = {"posterior": to_group({"x": arrays["chain"]}), "sample_stats": to_group(statistics)}
    return Contents(groups, "emcee", {"statistics": list(statistics)})
