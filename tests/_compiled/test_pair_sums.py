import numpy as np
import pytest

from mcmc_psp import SpInKernel
from mcmc_psp._compiled import simd
from mcmc_psp._compiled.pair_sums import add_pairs, new_buffers
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from tests import oracles


def sums_and_expected(rng, count, width, kernel, margins=False, **changes):
    draws = rng.gamma(2, size=(count, width))
    weights = rng.choice([1, 0.2], width)
    features = Features(find_valid_draws(draws), weights, kernel, 2000, rng, margins)
    rows, blend = features(draws).paired, features.blend._replace(**changes)
    masses = rng.normal(size=count).astype(np.float32)
    witness, gram = np.zeros(simd.padded(count)), np.ones((count, simd.padded(count)), np.float32)
    add_pairs(rows, masses, simd.tile(rows), blend, witness, gram, new_buffers())
    np.testing.assert_allclose(witness[:count], masses @ (gram[:, :count] - 1), atol=1e-3)
    return gram[:, :count] - 1, oracles.blend(rows, rows, blend), blend


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize(("count", "width", "lam"), [(131, 1, 0.01), (70, 9, 0.01), (65, 45, 1e-9)])
def test_pairs(rng, count, width, lam, margins):
    gram, expected, _ = sums_and_expected(
        rng, count, width, SpInKernel(lam=lam), margins, shallow=False
    )
    np.testing.assert_allclose(gram, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("width", [1, 9, 45])
def test_the_default_spin_term_is_shallow_and_within_a_hundredth(rng, width):
    gram, expected, blend = sums_and_expected(rng, 131, width, SpInKernel())
    assert blend.shallow
    np.testing.assert_allclose(gram, expected, atol=0.01 * blend.spin)
    assert np.std(gram - expected) < 0.0005 * blend.spin


@pytest.mark.parametrize("kernel", [SpInKernel(nu=0.1), SpInKernel(lam=1e-9)])
def test_a_users_deeper_kernel_gets_the_careful_logarithm(rng, kernel):
    gram, expected, _ = sums_and_expected(rng, 70, 5, kernel)
    np.testing.assert_allclose(gram, expected, rtol=1e-4, atol=1e-3)
