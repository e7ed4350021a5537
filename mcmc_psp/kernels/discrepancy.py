"""How far points lie from draws: kernel discrepancies, and the nearest rows."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from mcmc_psp.kernels.spin import SpInKernel, has_closed_form

_DOUBLE_PRECISION_WORK = 2**24  # Up to this many pairs times columns are summed in float64.


def _compile_kernel(kernel: SpInKernel | str, *arrays: Floats) -> CompiledKernel:
    """The compiled form of a kernel, fit for the rows of these arrays."""
    width = arrays[0].shape[1]
    if isinstance(kernel, SpInKernel):
        return CompiledKernel.spin(kernel, width, 2 * max(np.abs(array).max() for array in arrays))
    if kernel == "gaussian":
        return CompiledKernel.gaussians(np.ones((1, width)))
    return CompiledKernel.distance(width)


def squared_discrepancy(draws: Floats, points: Floats, kernel: SpInKernel | str) -> float:
    """``mean k(X, X) + mean k(Y, Y) - 2 mean k(X, Y)``, for the draws X and the points Y.

    This is the square of the kernel discrepancy of Hickernell (1998), as Mak and Joseph use it.
    Small problems are summed in float64, and others by the compiled float32 loops.
    """
    from scipy.spatial.distance import cdist

    spin = SpInKernel(prior=1.0) if kernel == "gaussian" else kernel
    cheap = isinstance(spin, str) or has_closed_form(spin)
    small = cheap and (len(draws) + len(points)) ** 2 * draws.shape[1] <= _DOUBLE_PRECISION_WORK

    def mean_kernel(x: Floats, y: Floats) -> float:
        if small:
            return float(np.mean(-cdist(x, y) if isinstance(spin, str) else spin(x, y)))
        compiled = _compile_kernel(kernel, draws, points)
        return float(compiled.values(x, WeightedSample.of(y, 1.0)).mean() / len(y))

    return mean_kernel(draws, draws) + mean_kernel(points, points) - 2 * mean_kernel(points, draws)


def distinct_nearest(draws: Floats, points: Floats) -> Integers:
    """A different row for each point. Of two points with the same nearest row, the nearer wins."""
    norms = np.einsum("ij,ij->i", draws, draws)
    nearest = np.hstack(
        [
            np.argmin(norms - 2 * points[span] @ draws.T, axis=1)
            for span in spans(len(points), 2**23 // len(draws))
        ]
    )
    penalty = np.zeros(len(draws))  # It is infinite for a row that is taken.
    displaced = []
    for i in np.argsort(np.linalg.norm(points - draws[nearest], axis=1), kind="stable"):
        if penalty[nearest[i]]:
            displaced.append(i)
        penalty[nearest[i]] = np.inf
    for i in displaced:
        nearest[i] = np.argmin(norms + penalty - 2 * draws @ points[i])
        penalty[nearest[i]] = np.inf
    return nearest
