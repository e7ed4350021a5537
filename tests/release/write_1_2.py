"""How the files in ``stored_1_2/`` were written, with version 1.2.0 (commit 35966f9) installed.

Do not run this with a later version: the files stand for what users have already stored.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import mcmc_psp

FOLDER = Path(__file__).parent / "stored_1_2"
KINDS = "source_labels", "gradients", "log_density"
RUNS = 30


def options(kind, full):
    """For `thin_psp`. The draws are standard normal, so their gradients are minus themselves."""
    return {
        "source_labels": {"labels": "source"},
        "gradients": {"gradients": -full["posterior"].to_dataset()},
        "log_density": {"log_density": "lp"},
    }[kind]


def load(draw):
    return xr.DataArray(draw["a"].item() + draw["b"].item() / 2, name="load", attrs={"units": "kN"})


if __name__ == "__main__":
    assert mcmc_psp.__version__ == "1.2.0"
    a, b = np.random.default_rng(0).normal(size=(2, 2, 500))
    dims, coords = ("chain", "draw"), {"chain": [0, 1], "draw": np.arange(100, 600)}
    posterior = xr.Dataset({"a": (dims, a), "b": (dims, b)}, coords)
    statistics = xr.Dataset({"lp": (dims, -(a**2 + b**2) / 2)}, coords)
    full = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
    results = {kind: mcmc_psp.thin_psp(full, 20, **options(kind, full)) for kind in KINDS}
    answer = mcmc_psp.propagate(load, full, RUNS, tail="upper", checkpoint=FOLDER / "checkpoint")
    results |= {"full": full, "focused": answer.draws, "answer": answer.to_dataset()}
    for name, result in results.items():
        result.to_netcdf(FOLDER / f"{name}.nc", engine="h5netcdf")
