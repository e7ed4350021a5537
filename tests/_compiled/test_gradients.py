import numpy as np
import pytest

from mcmc_psp import SpInKernel
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from tests import oracles

OMEGAS = np.random.default_rng(1).gamma(0.5, 0.1, (3, 25))
KERNELS = {
    "spin": (
        CompiledKernel.spin(SpInKernel(), 25, 12),
        lambda x, y: oracles.spin(x, y, 0.004, 0.01),
    ),
    "gaussians": (CompiledKernel.gaussians(OMEGAS), lambda x, y: oracles.gaussians(x, y, OMEGAS)),
    "distance": (CompiledKernel.distance(25), oracles.minus_distance),
}


@pytest.mark.parametrize("name", KERNELS)
def test_gradients(rng, name):
    compiled, kernel = KERNELS[name]
    points, rows, masses = rng.normal(size=(3, 25)), rng.normal(size=(2100, 25)), rng.random(2100)
    mean = compiled.mean(points, WeightedSample.of(rows, masses))
    np.testing.assert_allclose(mean.values, kernel(points, rows) @ masses, rtol=1e-5)
    for j, step in enumerate(1e-6 * np.eye(25)):
        slopes = (kernel(points + step, rows) - kernel(points - step, rows)) / 2e-6
        np.testing.assert_allclose(mean.gradients[:, j], slopes @ masses, rtol=1e-3, atol=1e-3)
        curvatures = -slopes / (points[:, [j]] - rows[:, j])
        np.testing.assert_allclose(mean.curvatures[:, j], curvatures @ masses, rtol=1e-3)
