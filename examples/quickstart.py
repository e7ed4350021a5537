"""Fit a model in PyMC, keep 1,000 of its 4,000 draws, and see how close they are to the truth."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from examples.worth import squared_errors
from mcmc_psp import compare, sample_predictive, thin_psp

# Ten machines' failures in a year. With a Gamma prior, the exact answers are known.
FAILURES = np.array([0, 1, 1, 2, 3, 3, 4, 6, 7, 9])
EXACT_RATES = stats.gamma(2 + FAILURES, scale=1 / 2)
EXACT_NEXT_YEAR = stats.nbinom(2 + FAILURES, 2 / 3)


def main(picture: Path, draws: int = 1000, n: int = 1000) -> pd.DataFrame:
    """Sample, thin, predict and compare."""
    with pm.Model() as model:
        pm.Poisson("failures", pm.Gamma("rate", 2, 1, shape=10), observed=FAILURES)
        idata = pm.sample(draws, chains=4, cores=1, random_seed=1, progressbar=False)

        strided = idata.sel(draw=slice(None, None, 4 * draws // n))
        thinned = thin_psp(idata, n=n)
        corrected = thin_psp(idata, n=n, model=model)

        rows = {}
        for label, kept in [
            (f"{n:,} by stride", strided),
            (f"all {4 * draws:,}", idata),
            (f"{n:,} by thin_psp", thinned),
            (f"{n:,} with model=", corrected),
        ]:
            predicted = sample_predictive(kept, random_seed=1)["posterior_predictive"]
            errors = (
                squared_errors(kept["posterior"]["rate"], EXACT_RATES),
                squared_errors(predicted["failures"], EXACT_NEXT_YEAR),
            )
            rows[label] = [1 / stats.gmean(list(each.values())) for each in errors]

    result = compare(idata, thinned)
    print(f"\nthin_psp against the full chain, as compare reports it:\n{result}")
    worth = pd.DataFrame(rows, index=["parameters", "predictions"]).T
    print("\nAgainst the true posterior, the draws of this run are worth this many exact ones:")
    print(worth.to_string(float_format=lambda count: f"{float(f'{count:.2g}'):,.0f}"))
    print("Every row predicts with sample_predictive. This small, smooth model suits model= well.")
    picture.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(picture, dpi=100)
    print(f"\nThe picture is in {picture}")
    return worth


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("results", "quickstart.png"))
    main(parser.parse_args().picture)
