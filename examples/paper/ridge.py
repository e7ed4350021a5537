"""Kernel ridge regression on reduced training data.

With --songs it predicts release years in the UCI Million Song file (YearPredictionMSD.txt).
Otherwise it predicts log prices in the diamonds data of ggplot2, as plotnine ships them.
"""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, KFold

from examples.options import study_parser
from examples.paper.methods import METHODS
from mcmc_psp import nearest_rows

_SONGS, _TRAINING_SONGS = 515_345, 463_715


def load(songs: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Standardised training and test rows, with the response first."""
    if songs is not None:
        rows = pd.read_csv(songs, header=None).to_numpy(float)
    else:
        from plotnine.data import diamonds

        grades = [diamonds[name].cat.codes for name in ("cut", "color", "clarity")]
        sizes = diamonds[["carat", "depth", "table", "x", "y", "z"]]
        rows = np.column_stack([np.log(diamonds["price"]), sizes, *grades])
        rows = np.random.default_rng(0).permutation(rows)
    split = len(rows) * _TRAINING_SONGS // _SONGS  # the publishers' split, or the same share
    rows = (rows - rows[:split].mean(0)) / rows[:split].std(0)
    return rows[:split], rows[split:]


def squared_errors(training: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The test errors of a Gaussian-kernel fit, whose penalty is chosen by cross-validation."""
    model = KernelRidge(kernel="rbf", gamma=1 / (2 * (training.shape[1] - 1)))
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"alpha": np.logspace(-3, 1, 5)}, cv=folds)
    search.fit(training[:, 1:], training[:, 0])
    return np.asarray((search.predict(test[:, 1:]) - test[:, 0]) ** 2)


def main(quick: bool, out: Path, songs: Path | None = None) -> None:
    """Print each method's error, and draw its spread over random sets of 250 test rows."""
    training, test = load(songs)
    training, n, repeats = (training[:2000], 50, 1) if quick else (training, 4000, 3)
    batches = np.random.default_rng(0).integers(len(test), size=(250, 250))
    figure = Figure((7, 4), layout="constrained")
    axes, spreads = figure.subplots(), {}
    for name in "random", "herding", "psp_mm_seq", "select_draws":
        start = time.perf_counter()
        subsets = [nearest_rows(training, METHODS[name](training, n, s)) for s in range(repeats)]
        took = (time.perf_counter() - start) / repeats
        errors = np.array([squared_errors(training[rows], test) for rows in subsets])
        each = ", ".join(f"{error:.4f}" for error in errors.mean(axis=1))
        print(
            f"{name}: test error {errors.mean():.4f} ({each}); reduced in {took:.1f} s", flush=True
        )
        spreads[name] = errors[:, batches].mean(axis=2).ravel()
    axes.boxplot(list(spreads.values()), tick_labels=list(spreads), showfliers=False)
    axes.set(
        title=f"{n:,} of {len(training):,} training rows",
        ylabel="mean squared error of 250 test rows",
    )
    figure.savefig(out / "ridge.png", dpi=90)
    print(f"The picture is in {out / 'ridge.png'}")


if __name__ == "__main__":
    parser = study_parser(__doc__)
    parser.add_argument("--songs", type=Path, help="the path of YearPredictionMSD.txt")
    main(**vars(parser.parse_args()))
