"""Kernels as potentials: the pull of a cloud of rows on free points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.gradients import radial_forces, spin_forces
from mcmc_psp._compiled.pair_sums import product_length
from mcmc_psp._compiled.simd import aligned_zeros, padded, tile
from mcmc_psp._utils.array_types import Floats, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.kernels.spin import SpInKernel, is_gamma_product, reference_omegas, shape_of

# The greatest second derivative of exp(-t**2), at t**2 = 3/2.
GAUSSIAN_CURVATURE = 4 * float(np.exp(-1.5))
_WORK_PER_TASK = 2**24


@dataclass(frozen=True)
class Cloud:
    """Rows with masses, laid out for the compiled loops."""

    tiles: Singles
    masses: Singles

    @classmethod
    def of(cls, rows: Floats, masses: Floats | float) -> Cloud:
        """A cloud of (m, p) rows, with a mass for each or one for all."""
        tiled_masses = aligned_zeros(padded(len(rows)))
        tiled_masses[: len(rows)] = masses
        return cls(tile(rows), tiled_masses)


class Pull(NamedTuple):
    """At each point: the kernel's sum over a cloud, its gradient, and its stiffness."""

    values: Floats
    slopes: Floats
    stiffness: Floats


@dataclass(frozen=True)
class Potential:
    """A compiled kernel, and for each coordinate a bound on its second derivative."""

    loop: Callable[..., None]
    parameters: tuple[object, ...]
    curvature: Floats | float
    terms: int = 1

    @classmethod
    def gaussians(cls, omegas: Floats) -> Potential:
        """The mean of the Gaussian kernels that have these rows as the diagonal of Omega."""
        single = np.where(omegas < 1e-12, 0, omegas).astype(np.float32)  # no slow subnormals
        return cls(radial_forces, (single, 0.0), GAUSSIAN_CURVATURE * omegas.mean(0), len(omegas))

    @classmethod
    def distance(cls, width: int, softening: float = 1e-30) -> Potential:
        """Minus the distance. It is concave, so its tangent lies above it."""
        return cls(radial_forces, (np.ones((1, width), np.float32), softening), 0.0)

    @classmethod
    def spin(cls, kernel: SpInKernel, width: int, reach: float) -> Potential:
        """A SpIn kernel, for coordinates that differ by at most ``reach``."""
        if not is_gamma_product(kernel):
            return cls.gaussians(reference_omegas(kernel, width))
        nu, lam = shape_of(kernel, width), float(kernel.lam)
        parameters = nu, lam, product_length(reach, lam)
        return cls(spin_forces, parameters, GAUSSIAN_CURVATURE * nu / lam)

    def pull(self, points: Floats, cloud: Cloud, slopes: bool = True) -> Pull:
        """The cloud's pull on each point; with ``slopes=False``, the values alone."""
        single = np.ascontiguousarray(points, dtype=np.float32)
        shape = len(points), points.shape[1] * slopes
        out = Pull(np.zeros(len(points)), np.zeros(shape), np.zeros(shape))

        def of_points(span: slice) -> None:
            parts = (part[span] for part in out)
            self.loop(single[span], cloud.tiles, cloud.masses, *self.parameters, *parts)

        work = max(1, cloud.tiles.size * self.terms)
        list(thread_map(of_points, spans(len(points), _WORK_PER_TASK // work)))
        return out
