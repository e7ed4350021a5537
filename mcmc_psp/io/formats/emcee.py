"""The HDF5 files of emcee's backend, with a chain for each walker."""

from __future__ import annotations

from pathlib import Path

import h5py

from mcmc_psp.adapters.containers import Groups
from mcmc_psp.io.chains import to_group


def read_emcee(path: Path) -> Groups | None:
    """The steps that were taken; None if emcee did not write this HDF5 file."""
    with h5py.File(path, "r") as file:
        runs = [run for run in file.values() if {"nwalkers", "iteration"} <= set(run.attrs)]
        if not runs:
            return None
        if len(runs) > 1:
            raise ValueError("it holds several emcee runs. Save the one to thin in its own file.")
        steps = int(runs[0].attrs["iteration"])  # the arrays have room for steps not yet taken
        chain, density = (runs[0][name][:steps].swapaxes(0, 1) for name in ("chain", "log_prob"))
    return {"posterior": to_group({"x": chain}), "sample_stats": to_group({"lp": density})}
