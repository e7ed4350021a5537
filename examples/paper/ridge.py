"""Kernel ridge regression on reduced training data.

With --songs it predicts release years in the UCI Million Song file (YearPredictionMSD.txt).
Otherwise it simulates data of that width: 90 features and a response, as `simulate` states.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, KFold

from examples.options import study_parser
from examples.paper.methods import METHODS
from mcmc_psp import nearest_rows

_FEATURES, _SONGS, _TRAINING_SONGS = 90, 515_345, 463_715


def simulate(count: int, seed: int) -> np.ndarray:
    """Rows with the response first, and then features that share 12 factors and a row's scale.

    The response is smooth in 8 of the features, and noise is about half of its variance.
    """
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(count, 12)) @ rng.normal(size=(12, _FEATURES)) / np.sqrt(12)
    scale = np.exp(0.25 * rng.normal(size=(count, 1)))
    x = stats.zscore(scale * (shared + 0.7 * rng.normal(size=(count, _FEATURES))))
    signal = x[:, :4] @ [1, -0.7, 0.5, 0.3] + np.sin(x[:, 4]) + np.tanh(x[:, 5])
    signal += 0.3 * x[:, 6] * x[:, 7]
    return np.column_stack([signal + signal.std() * rng.normal(size=count), x])


def split(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first ``count`` rows for training and the rest for testing, standardised alike."""
    rows = (rows - rows[:count].mean(0)) / rows[:count].std(0)
    return rows[:count], rows[count:]


def squared_errors(training: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The test errors of a Gaussian-kernel fit, whose penalty is chosen by cross-validation."""
    model = KernelRidge(kernel="rbf", gamma=1 / (2 * (training.shape[1] - 1)))
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"alpha": np.logspace(-2, 1, 7)}, cv=folds)
    search.fit(training[:, 1:], training[:, 0])
    return np.asarray((search.predict(test[:, 1:]) - test[:, 0]) ** 2)


def errors_of_seed(
    training: np.ndarray, test: np.ndarray, sizes: tuple[int, ...], seed: int
) -> list[dict[str, object]]:
    """Each method's test error at each size. Free points are rounded to rows, as in the paper."""
    records: list[dict[str, object]] = []
    for name in "random", "herding", "psp_mm_seq", "select_draws":
        longest = METHODS[name](training, sizes[-1], seed)
        for n in sizes:
            points = METHODS[name](training, n, seed) if name == "select_draws" else longest[:n]
            error = squared_errors(training[nearest_rows(training, points)], test).mean()
            records.append({"seed": seed, "method": name, "n": n, "error": error})
    return records


def main(quick: bool, out: Path, songs: Path | None = None, seeds: int = 8) -> None:
    """Print and draw each method's error over that of random rows, with a 95% interval."""
    rows = pd.read_csv(songs, header=None).to_numpy(float) if songs else None
    # The songs are split as their publishers advise; another file, in the same shares.
    count = 20_000 if rows is None else len(rows) * _TRAINING_SONGS // _SONGS
    sizes: tuple[int, ...] = (1000, 2000, 4000) if songs else (100, 300, 1000)
    if quick:
        count, sizes, seeds = 300, (20, 40), 2
    records = []
    for seed in range(seeds):
        data = simulate(count + count // 2, seed) if rows is None else rows
        records += errors_of_seed(*split(data, count), sizes, seed)
    errors = pd.DataFrame(records).pivot_table("error", ["n", "seed"], "method", sort=False)
    print(f"The test error of random rows:\n{errors['random'].groupby('n').mean().round(3)}")
    ratios = errors.drop(columns="random").div(errors["random"], axis=0).groupby("n")
    means, halves = ratios.mean(), ratios.sem() * stats.t.ppf(0.975, seeds - 1)
    print(means.map("{:.3f} +- ".format) + halves.map("{:.3f}".format))

    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for k, name in enumerate(means):
        axes.errorbar(
            means.index * 1.04 ** (k - 1), means[name], halves[name], fmt="o-", label=name
        )
    axes.axhline(1, color="grey", linewidth=1)
    axes.set(xscale="log", xlabel=f"rows kept of {count:,}", ylabel="test error over random rows'")
    axes.legend(frameon=False)
    figure.savefig(out / "ridge.png", dpi=90)
    print(f"The picture is in {out / 'ridge.png'}")


if __name__ == "__main__":
    parser = study_parser(__doc__)
    parser.add_argument("--songs", type=Path, help="the path of YearPredictionMSD.txt")
    parser.add_argument("--seeds", type=int, default=8, help="how many repeats (default: 8)")
    main(**vars(parser.parse_args()))
