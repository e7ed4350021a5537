import numpy as np
import pytest

from mcmc_psp._compiled.kernel_means import add_kernel_means
from mcmc_psp.kernels.kernel_mean import WeightedSample
from tests import oracles


@pytest.mark.parametrize("width", [1, 7, 150])
def test_both_kernels(rng, width):
    points, rows, masses = (
        rng.normal(size=(4, width)),
        rng.normal(size=(333, width)),
        rng.random(333),
    )
    sample, sums = WeightedSample.of(rows, masses), np.zeros((4, 2))
    add_kernel_means(points.astype(np.float32), sample.tiles, sample.weights, 0.02, 5, sums)
    expected = [oracles.spin(points, rows, 0.02, 1), oracles.minus_distance(points, rows)] @ masses
    np.testing.assert_allclose(sums.T, expected, rtol=1e-5)
