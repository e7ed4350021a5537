"""The paper's pictures: margins of the 10-d normal, points for a 2-d Beta, and kernel contours."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from examples.options import study_parser
from examples.paper.methods import METHODS, method
from mcmc_psp import SpInKernel, psp_mm


def margins(count: int) -> Figure:
    """The first margin of 50 points, with the mean Kolmogorov distance of all ten."""
    draws = np.random.default_rng(0).normal(size=(count, 10))
    methods = {name: METHODS[name] for name in ("random", "herding", "support points")}
    methods |= {
        "psp_mm, nu = 0.1": method(psp_mm, kernel=SpInKernel(0.1)),
        "psp_mm": METHODS["psp_mm"],
    }
    figure = Figure((13, 3), layout="constrained")
    grid = np.linspace(-3.5, 3.5, 200)
    for axes, (name, reduce) in zip(
        figure.subplots(1, 5, sharey=True), methods.items(), strict=True
    ):
        points = reduce(draws, 50, 0)
        distance = np.mean([stats.kstest(column, "norm").statistic for column in points.T])
        print(f"{name}: Kolmogorov distance {distance:.3f}, sd {points.std(0).mean():.3f}")
        axes.hist(points[:, 0], np.linspace(-3.5, 3.5, 15), density=True, color="#9ecae1")
        axes.plot(grid, stats.norm.pdf(grid), color="#CC3311")
        axes.plot(points[:, 0], np.full(50, -0.02), "k|")
        axes.set_title(f"{name}\nKolmogorov distance {distance:.3f}")
    return figure


def beta_points(count: int) -> Figure:
    """25 points for two independent Beta(2, 4) variables, with their margins."""
    beta = stats.beta(2, 4)
    draws = beta.rvs((count, 2), random_state=0)
    figure = Figure((9, 4.6), layout="constrained")
    grid, bins = np.linspace(0, 1, 200), np.linspace(0, 1, 11)
    for half, name in zip(
        figure.subfigures(1, 2, squeeze=False)[0], ("support points", "psp_mm"), strict=True
    ):
        points = METHODS[name](draws, 25, 0)
        distance = np.mean([stats.kstest(column, beta.cdf).statistic for column in points.T])
        print(f"Beta(2, 4), {name}: Kolmogorov distance {distance:.3f}")
        axes = half.subplot_mosaic("t.;mr", width_ratios=[4, 1], height_ratios=[1, 4])
        axes["m"].scatter(*draws[:3000].T, s=3, color="#DDDDDD")
        axes["m"].scatter(*points.T, color="#0072B2")
        axes["m"].set(xlim=(0, 1), ylim=(0, 1))
        axes["t"].hist(points[:, 0], bins, density=True, color="#9ecae1")
        axes["t"].plot(grid, beta.pdf(grid), color="#CC3311")
        axes["t"].set(xlim=(0, 1), xticks=[], yticks=[], title=name)
        axes["r"].hist(points[:, 1], bins, density=True, color="#9ecae1", orientation="horizontal")
        axes["r"].plot(beta.pdf(grid), grid, color="#CC3311")
        axes["r"].set(ylim=(0, 1), xticks=[], yticks=[])
    return figure


def contours(resolution: int) -> Figure:
    """The Gaussian kernel beside the paper's three SpIn kernels."""
    kernels = {"Gaussian": SpInKernel(prior=1.0)} | {
        f"lam = {lam}, orders (1, {second})": SpInKernel(0.1, lam, [1, second])
        for lam, second in [(0.1, 0.5), (0.01, 0.5), (0.01, 0.01)]
    }
    figure = Figure((13, 3.2), layout="constrained")
    grid = np.linspace(-1.5, 1.5, resolution)
    plane = np.dstack(np.meshgrid(grid, grid)).reshape(-1, 2)
    for axes, (name, kernel) in zip(figure.subplots(1, 4), kernels.items(), strict=True):
        values = kernel(plane, np.zeros((1, 2))).reshape(resolution, resolution)
        filled = axes.contourf(grid, grid, values, np.linspace(0, 1, 21))
        axes.set(title=name, aspect="equal")
    figure.colorbar(filled, ax=figure.axes)
    return figure


def main(quick: bool, out: Path) -> None:
    """Save the three pictures."""
    count, resolution = (1000, 31) if quick else (10_000, 201)
    figures = {
        "margins": margins(count),
        "beta": beta_points(count),
        "contours": contours(resolution),
    }
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.png", dpi=90)
    print(f"The pictures are in {out}")


if __name__ == "__main__":
    main(**vars(study_parser(__doc__).parse_args()))
