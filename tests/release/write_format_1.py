"""How the files in ``format_1/`` were written, with version 1.0.0 (commit dd4ddff) installed.

Do not run this with a later version: the files stand for what users have already stored.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import mcmc_psp
from mcmc_psp.cli import main

FOLDER = Path(__file__).parent / "format_1"
OPTIONS = {
    "plain": {},
    "combined": {"combined": True},
    "by": {"by": "school"},
    "per_variable": {"per_variable": True},
    "weighted": {"weights": "w"},
    "free_points": {"method": "mm"},
}

if __name__ == "__main__":
    assert mcmc_psp.__version__ == "1.0.0"
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    coords = {"chain": [0, 1], "draw": np.arange(100, 160)}
    posterior = xr.Dataset(
        {
            "mu": (dims, rng.normal(size=(2, 60))),
            "theta": ((*dims, "school"), rng.gamma(4, size=(2, 60, 2))),
        },
        coords | {"school": ["Choate", "Exeter"]},
    )
    statistics = xr.Dataset({"lp": -(posterior["mu"] ** 2), "w": np.exp(posterior["mu"] / 4)})
    full = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
    full.to_netcdf(FOLDER / "full.nc", engine="h5netcdf")
    for name, options in OPTIONS.items():
        mcmc_psp.thin_psp(full, 20, **options).to_netcdf(FOLDER / f"{name}.nc", engine="h5netcdf")
    mcmc_psp.thin_psp(posterior, 20).to_netcdf(FOLDER / "dataset.nc", engine="h5netcdf")
    main(["thin", str(FOLDER / "full.nc"), "-n", "20", "-o", str(FOLDER / "table.csv"), "--force"])
