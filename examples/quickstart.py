"""Fit a model in PyMC, keep 1,000 of its 8,000 draws, and see what that cost."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

from mcmc_psp import compare, sample_predictive, thin_psp


def build_model() -> pm.Model:
    """Growth curves of plants on three soils, fitted to simulated heights."""
    rng = np.random.default_rng(1)
    soil, day = np.repeat([0, 1, 2], 12), np.tile(np.linspace(1, 24, 12), 3)
    height = np.array([9.0, 12.0, 14.0])[soil] * (1 - np.exp(-0.1 * day)) + rng.normal(0, 0.8, 36)
    with pm.Model(coords={"soil": ["clay", "loam", "sand"]}) as model:
        limit = pm.LogNormal("limit", 2.5, 0.5, dims="soil")
        rate = pm.LogNormal("rate", -2, 1)
        noise = pm.HalfNormal("noise", 2)
        pm.Normal("height", limit[soil] * (1 - pm.math.exp(-rate * day)), noise, observed=height)
    return model


def days_to_8_cm(draws: xr.Dataset) -> xr.DataArray:
    """A quantity that the thinning knows nothing about, on the best soil."""
    return -xr.ufuncs.log(1 - 8 / draws["limit"].sel(soil="sand")) / draws["rate"]


def main(picture: Path, draws: int = 2000, n: int = 1000) -> None:
    """Sample, thin, predict and compare."""
    with build_model():
        idata = pm.sample(draws, chains=4, cores=1, random_seed=1, progressbar=False)

        thinned = thin_psp(idata, n=n)  # in place of idata.sel(draw=slice(None, None, 8))

        sample_predictive(thinned, extend_inferencedata=True, random_seed=1)
    print(f"\nPredicted heights: {dict(thinned['posterior_predictive']['height'].sizes)}")

    result = compare(idata, thinned, functionals={"days to 8 cm": days_to_8_cm})
    errors = result.summary[["error", "stride_error"]].set_axis(["thin_psp", "stride"], axis=1)
    print("\nErrors against the full chain (means and quantiles in posterior sds):")
    print(errors.to_string(float_format="{:.4f}".format, index_names=False))
    print(f"\n{result}")
    picture.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(picture, dpi=100)
    print(f"\nThe picture is in {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("results", "quickstart.png"))
    main(parser.parse_args().picture)
