"""Why the paper's own kernel fails as p grows, under each reading of its text.

For 50 one-shot points on normal draws, this prints the mean kernel between two draws, how far the
points move from their start at the support points, their sd, and their error in GAPK[0.2].
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from examples.options import study_parser
from examples.paper.integration import Case, evaluate
from examples.paper.methods import METHODS, PAPER_KERNEL, method
from mcmc_psp import SpInKernel, psp_mm

READINGS = {
    "as printed": PAPER_KERNEL,
    "first order only": SpInKernel(nu=0.1, lam=0.01),
    # Normal draws span about 8 sds, so in the unit cube squared differences are 64 times smaller.
    "data in the unit cube": SpInKernel(0.1, 0.01, lambda k: np.exp(-k) / 64),
    "lam as a scale": SpInKernel(0.1, 100, lambda k: np.exp(-k)),
}


def main(quick: bool) -> None:
    """Print a table of these figures."""
    records = []
    for width in (3,) if quick else (5, 20, 50):
        count, n = (200, 10) if quick else (10_000, 50)
        draws = np.random.default_rng(0).normal(size=(count, width))
        case = Case("normal", width, (), False, ())
        values = evaluate(draws, case, "GAPK", 0.2)
        start = METHODS["support points"](draws, n, 0)
        for name, kernel in READINGS.items():
            points = method(psp_mm, kernel=kernel)(draws, n, 0)
            error = np.abs(evaluate(points, case, "GAPK", 0.2).mean(0) - values.mean(0)).mean()
            records.append(
                {
                    "reading": name,
                    "p": width,
                    "mean kernel": kernel(draws[:100], draws[100:200]).mean(),
                    "move, in sds": np.sqrt(np.mean((points - start) ** 2)),
                    "points' sd": points.std(0).mean(),
                    "error over random": error / (values.std(0).mean() * np.sqrt(2 / np.pi / n)),
                }
            )
    table = pd.DataFrame(records).pivot_table(index="reading", columns="p", sort=False)
    print(table.to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
