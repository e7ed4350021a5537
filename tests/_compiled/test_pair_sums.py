import numpy as np
import pytest

from mcmc_psp import SpInKernel
from mcmc_psp._compiled import simd
from mcmc_psp._compiled.pair_sums import add_pairs
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from tests import oracles


@pytest.mark.parametrize(("count", "width", "lam"), [(131, 1, 0.01), (70, 9, 0.01), (65, 45, 1e-9)])
def test_pairs(rng, count, width, lam):
    draws = rng.gamma(2, size=(count, width))
    features = Features(
        find_valid_draws(draws), rng.choice([1, 0.2], width), SpInKernel(lam=lam), 10, rng
    )
    rows = features(draws).paired
    masses = rng.normal(size=count).astype(np.float32)
    witness, gram = np.zeros(simd.padded(count)), np.ones((count, simd.padded(count)), np.float32)
    add_pairs(rows, masses, simd.tile(rows), features.blend, witness, gram)
    expected = oracles.blend(rows, rows, features.blend)
    np.testing.assert_allclose(gram[:, :count], 1 + expected, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(witness[:count], masses @ expected, atol=1e-2)
