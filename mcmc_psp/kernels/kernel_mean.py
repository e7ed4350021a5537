"""The kernel mean of a weighted sample, ``m(x) = sum(w[i] * k(x, y[i]))``, and its derivatives.

Free points descend along these, and the squared discrepancy is a sum of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.kernel_means import radial_gradients, spin_gradients
from mcmc_psp._compiled.pair_sums import product_length
from mcmc_psp._compiled.simd import aligned_zeros, padded, tile
from mcmc_psp._utils.array_types import Floats, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.kernels.spin import SpInKernel, is_gamma_product, reference_omegas, shape_of

# The greatest second derivative of exp(-t**2), which it has at t**2 = 3/2.
GAUSSIAN_CURVATURE = 4 * float(np.exp(-1.5))
_WORK_PER_TASK = 2**24


@dataclass(frozen=True)
class WeightedSample:
    """Rows and their weights, laid out for the compiled loops."""

    tiles: Singles
    weights: Singles

    @classmethod
    def of(cls, rows: Floats | Singles, weights: Floats | float) -> WeightedSample:
        """From (m, p) rows, with a weight for each or one for all."""
        padded_weights = aligned_zeros(padded(len(rows)))
        padded_weights[: len(rows)] = weights
        return cls(tile(rows), padded_weights)


class KernelMean(NamedTuple):
    """At each point: the kernel mean, its gradient, and the curvature of a paraboloid below it."""

    values: Floats
    gradients: Floats
    curvatures: Floats


@dataclass(frozen=True)
class CompiledKernel:
    """A kernel's compiled loop, and for each coordinate a bound on its second derivative."""

    loop: Callable[..., None]
    parameters: tuple[object, ...]
    curvature_bound: Floats | float
    terms: int = 1

    @classmethod
    def gaussians(cls, omegas: Floats) -> CompiledKernel:
        """The mean of the Gaussian kernels that have these rows as the diagonal of Omega."""
        # Tiny weights become 0, because they would make subnormal numbers, which are slow.
        single = np.where(omegas < 1e-12, 0, omegas).astype(np.float32)
        bound = GAUSSIAN_CURVATURE * omegas.mean(0)
        return cls(radial_gradients, (single, 0.0), bound, len(omegas))

    @classmethod
    def distance(cls, width: int, softening: float = 1e-30) -> CompiledKernel:
        """Minus the distance. It is concave, so its second derivative is at most 0."""
        return cls(radial_gradients, (np.ones((1, width), np.float32), softening), 0.0)

    @classmethod
    def spin(cls, kernel: SpInKernel, width: int, reach: float) -> CompiledKernel:
        """A SpIn kernel, for coordinates that differ by at most ``reach``."""
        if not is_gamma_product(kernel):
            return cls.gaussians(reference_omegas(kernel, width))
        nu, lam = shape_of(kernel, width), float(kernel.lam)
        parameters = nu, lam, product_length(reach, lam)
        return cls(spin_gradients, parameters, GAUSSIAN_CURVATURE * nu / lam)

    def mean(self, points: Floats, sample: WeightedSample, gradients: bool = True) -> KernelMean:
        """The sample's kernel mean at each point; with ``gradients=False``, the values alone."""
        single = np.ascontiguousarray(points, dtype=np.float32)
        shape = len(points), points.shape[1] if gradients else 0
        out = KernelMean(np.zeros(len(points)), np.zeros(shape), np.zeros(shape))

        def of_points(span: slice) -> None:
            parts = (part[span] for part in out)
            self.loop(single[span], sample.tiles, sample.weights, *self.parameters, *parts)

        work = max(1, sample.tiles.size * self.terms)
        list(thread_map(of_points, spans(len(points), _WORK_PER_TASK // work)))
        return out

    def values(self, points: Floats, sample: WeightedSample) -> Floats:
        """The sample's kernel mean at each point, without its derivatives."""
        return self.mean(points, sample, gradients=False).values
