"""Each time step corrected by its own log density: ``python -m examples.milling.corrected``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from examples.milling.design import maxpro_design
from examples.milling.emulator import Emulator
from examples.milling.sampler import STEPS_AT_ONCE, sample
from examples.milling.simulator import simulate
from examples.milling.study import CENTRE, DRAWS
from examples.options import study_parser
from mcmc_psp import Prediction, thin_psp


def _answers(predicted: xr.Dataset) -> xr.Dataset:
    """The paper's two figures at each step: the prediction, and its UQ."""
    prediction = Prediction.from_normal(predicted["prediction"], predicted["variance"] ** 0.5)
    figures = {"prediction": prediction.mean, "variance": prediction.within_variance}
    return xr.Dataset({name: dataset["prediction"] for name, dataset in figures.items()})


def squared_errors(emulator: Emulator, steps: Sequence[int], draws: int, n: int) -> pd.DataFrame:
    """Against a chain that is four times as long, in units of 1e-4 posterior variances."""
    long = emulator.predict(sample(emulator, steps, 4 * draws, 1)["posterior"].to_dataset(), CENTRE)
    truth, unit = _answers(long), 1e-4 * long.var(DRAWS)
    chain = sample(emulator, steps, draws)
    methods = {
        "full chain": chain,
        "thin_psp": thin_psp(chain, n, by="time"),
        "thin_psp(log_density=)": thin_psp(chain, n, by="time", log_density="lp"),
    }
    errors = {}
    for method, tree in methods.items():
        answers = _answers(emulator.predict(tree["posterior"].to_dataset(), CENTRE))
        errors[method] = ((answers - truth) ** 2 / unit).to_dataframe()
    return pd.concat(errors, names=["method"]).rename(columns={"variance": "UQ"})


def main(quick: bool) -> pd.DataFrame:
    """Print and return the errors, averaged over the steps."""
    total, count, draws, n = (20, 2, 4000, 200) if quick else (3373, 50, 50_000, 1000)
    design = maxpro_design()
    emulator = Emulator(design, simulate(design, total))
    steps = np.linspace(0, total - 1, count).round().astype(int).tolist()
    batches = (steps[k : k + STEPS_AT_ONCE] for k in range(0, count, STEPS_AT_ONCE))
    errors = pd.concat(squared_errors(emulator, batch, draws, n) for batch in batches)
    table = errors.groupby("method", sort=False).mean()
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
