"""The integration study: how well reduced sets average functions of a few of many variables.

Errors are mean absolute errors over 100 choices of the active variables, as shares of what a
random subset is expected to have. Each method is judged against the data that it reduced, and
Sobol' points against the distribution that they are given.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from examples.options import study_parser
from examples.paper.methods import METHODS

DISTRIBUTIONS = {"normal": stats.norm(), "exponential": stats.expon(), "beta": stats.beta(2, 4)}
ONE_SHOT = "support points", "psp_mm", "psp_mm, paper's kernel"
SEQUENTIAL = "herding", "psp_mm_seq", "psp_mm_seq, paper's kernel"


class Case(NamedTuple):
    """Data, and the test functions with their shares of active variables."""

    distribution: str
    width: int
    functions: tuple[tuple[str, float], ...]
    sequential: bool
    sizes: tuple[int, ...]


FIGURES = [
    Case("normal", 20, (("GAPK", 0.2),), False, (50, 100, 250)),
    Case("exponential", 50, (("ADD", 0.2),), False, (50, 100, 250)),
    Case("normal", 20, (("GAPK", 0.5), ("GAPK", 0.2)), True, (500, 1000, 2500, 5000)),
    Case("beta", 100, (("ADD", 0.3),), True, (500, 1000, 2500, 5000)),
    Case("exponential", 50, (("ADD", 0.2),), True, (500, 1000)),
]
GRID = [
    Case(name, width, (("GAPK", 0.2), ("ADD", 0.2)), sequential, (500 if sequential else 50,))
    for name in DISTRIBUTIONS
    for width in (5, 20, 50, 100)
    for sequential in (False, True)
]


def evaluate(points: np.ndarray, case: Case, function: str, share: float) -> np.ndarray:
    """A test function at each point, with a column for each choice of active variables."""
    active = max(1, round(share * case.width))
    ranks = np.random.default_rng(0).random((case.width, 100)).argsort(axis=0)
    strengths = (ranks < active) * 0.25 / active
    if function == "ADD":
        return np.exp(-points @ strengths)
    return np.exp(-((points - DISTRIBUTIONS[case.distribution].mean()) ** 2) @ strengths**2)


def sobol(case: Case, n: int, seed: int) -> np.ndarray:
    """The first n scrambled Sobol' points, through the inverse distribution function."""
    uniform = stats.qmc.Sobol(case.width, rng=seed, bits=52).random_base2(int(np.ceil(np.log2(n))))
    return np.asarray(DISTRIBUTIONS[case.distribution].ppf(uniform[:n]))


def run_case(case: Case, count: int) -> list[dict[str, object]]:
    """A record for each function, size and method."""
    draws = DISTRIBUTIONS[case.distribution].rvs((count, case.width), random_state=0)
    sets = {(n, "Sobol'"): sobol(case, n, 1) for n in case.sizes}
    for name in "random", *(SEQUENTIAL if case.sequential else ONE_SHOT), "select_draws":
        longest = METHODS[name](draws, case.sizes[-1], 1)
        for n in case.sizes:
            nested = name in SEQUENTIAL or n == len(longest)
            sets[n, name] = longest[:n] if nested else METHODS[name](draws, n, 1)

    records: list[dict[str, object]] = []
    population = sobol(case, 2**14, 0) if count < 50_000 else sobol(case, 2**16, 0)
    for function, share in case.functions:
        values = evaluate(draws, case, function, share)
        truth = evaluate(population, case, function, share).mean(0)
        label = f"{function}[{share}], {case.width}-d {case.distribution}"
        for (n, name), points in sets.items():
            target = truth if name == "Sobol'" else values.mean(0)
            errors = np.abs(evaluate(points, case, function, share).mean(0) - target)
            expected = values.std(0).mean() * np.sqrt(2 / np.pi * (1 / n - 1 / count))
            low, high = np.quantile(errors, [0.25, 0.75])
            records.append(
                {"sequential": case.sequential, "case": label, "n": n, "method": name}
                | {
                    "error": errors.mean(),
                    "low": low,
                    "high": high,
                    "share": errors.mean() / expected,
                }
            )
    return records


def draw(results: pd.DataFrame) -> Figure:
    """Error against n for the paper's four cases, with the quartiles shaded."""
    figure = Figure((12, 8), layout="constrained")
    panels = results[~results["sequential"] | ~results["case"].str.contains("[0.2]", regex=False)]
    cases = panels.groupby(["sequential", "case"], sort=False)
    for axes, ((sequential, label), rows) in zip(figure.subplots(2, 2).flat, cases, strict=False):
        for name, line in rows.groupby("method", sort=False):
            axes.loglog(line["n"], line["error"], "o--" if "paper" in name else "o-", label=name)
            axes.fill_between(line["n"], line["low"], line["high"], alpha=0.1)
        axes.set(title=f"{label}, {'sequential' if sequential else 'one-shot'}", xlabel="n")
        axes.set_ylabel("mean absolute error")
        axes.set_xticks(rows["n"].unique(), map(str, rows["n"].unique()))
        axes.set_xticks([], minor=True)
    for axes in figure.axes[1::2]:
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main(quick: bool, out: Path, grid: bool = False) -> None:
    """Print the table, and save the picture of the paper's cases."""
    cases = GRID if grid else FIGURES
    if quick:
        cases = [case._replace(width=5, sizes=(10, 20)) for case in cases[:4]]
    records = [record for case in cases for record in run_case(case, 1000 if quick else 100_000)]
    results = pd.DataFrame(records)
    for _, rows in results.groupby("sequential"):
        table = rows.pivot_table("share", ["case", "n"], "method", sort=False)
        print(table.round(2).to_string(), end="\n\n")
    if not grid:
        draw(results).savefig(out / "integration.png", dpi=90)
        print(f"The picture is in {out / 'integration.png'}")


if __name__ == "__main__":
    parser = study_parser(__doc__)
    parser.add_argument("--grid", action="store_true", help="every distribution, p from 5 to 100")
    main(**vars(parser.parse_args()))
