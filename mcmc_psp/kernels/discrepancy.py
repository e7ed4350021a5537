"""How far points lie from draws: kernel discrepancies, and the nearest rows."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans
from mcmc_psp.kernels.kernel_mean import Cloud, Potential
from mcmc_psp.kernels.spin import SpInKernel, is_fixed, is_gamma_product

_DOUBLE_PRECISION_WORK = 2**24


def potential_for(kernel: SpInKernel | str, *arrays: Floats) -> Potential:
    """The compiled form of a kernel, fit for the rows of these arrays."""
    width = arrays[0].shape[1]
    if isinstance(kernel, SpInKernel):
        return Potential.spin(kernel, width, 2 * max(np.abs(array).max() for array in arrays))
    if kernel == "gaussian":
        return Potential.gaussians(np.ones((1, width)))
    return Potential.distance(width)


def squared_discrepancy(draws: Floats, points: Floats, kernel: SpInKernel | str) -> float:
    """The double sum of the kernel over the difference of two sets' distributions."""
    from scipy.spatial.distance import cdist

    spin = SpInKernel(prior=1.0) if kernel == "gaussian" else kernel
    cheap = isinstance(spin, str) or is_gamma_product(spin) or is_fixed(spin)
    small = cheap and (len(draws) + len(points)) ** 2 * draws.shape[1] <= _DOUBLE_PRECISION_WORK

    def mean_kernel(x: Floats, y: Floats) -> float:
        if small:
            return float(np.mean(-cdist(x, y) if isinstance(spin, str) else spin(x, y)))
        potential = potential_for(kernel, draws, points)
        return float(potential.pull(x, Cloud.of(y, 1.0), slopes=False).values.mean() / len(y))

    return mean_kernel(draws, draws) + mean_kernel(points, points) - 2 * mean_kernel(points, draws)


def distinct_nearest(draws: Floats, points: Floats) -> Integers:
    """A different row for each point. Points nearest to a row choose first."""
    norms = np.einsum("ij,ij->i", draws, draws)
    nearest = np.hstack(
        [
            np.argmin(norms - 2 * points[span] @ draws.T, axis=1)
            for span in spans(len(points), 2**23 // len(draws))
        ]
    )
    penalty = np.zeros(len(draws))
    displaced = []
    for i in np.argsort(np.linalg.norm(points - draws[nearest], axis=1), kind="stable"):
        if penalty[nearest[i]]:
            displaced.append(i)
        penalty[nearest[i]] = np.inf
    for i in displaced:
        nearest[i] = np.argmin(norms + penalty - 2 * draws @ points[i])
        penalty[nearest[i]] = np.inf
    return nearest
