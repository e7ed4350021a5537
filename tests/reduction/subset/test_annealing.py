import numpy as np
import pytest

from mcmc_psp._compiled.short_floats import unpack
from mcmc_psp.reduction.subset.annealing import anneal, sweep
from tests import oracles
from tests.helpers import as_shorts


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_sweep(rng, temperature):
    vectors = rng.normal(size=(150, 6))
    gram = np.zeros((150, 192), np.float32)
    gram[:, :150] = vectors @ vectors.T
    gram = unpack(shorts := as_shorts(gram))
    chosen = np.array([3, 60, 70, 71, 149])
    bounds = np.array([[0, 70]] * 2 + [[70, 150]] * 3)
    witness = gram[chosen].sum(0) - 5 * gram.mean(0)
    noise, offsets = rng.gumbel(size=400).astype(np.float32), rng.integers(200, size=5)
    each = [temperature * noise[offset : offset + 150] for offset in offsets]
    expected, expected_witness = oracles.sweep(gram[:, :150], witness[:150], chosen, bounds, each)
    entry = np.resize(np.diag(gram) / 2, 192)
    entry[chosen] = np.inf
    state = np.diag(gram) / 2, witness, entry, chosen
    assert sweep(shorts, *state, bounds, noise, offsets, temperature, np.empty(5), entry.copy()) > 0
    np.testing.assert_array_equal(chosen, expected)
    np.testing.assert_allclose(witness[:150], expected_witness, atol=1e-4)


def test_annealing_ends_lower_than_greedy_swaps(rng):
    vectors = rng.normal(size=(512, 40))
    vectors -= vectors.mean(0)
    gram, bounds = (vectors @ vectors.T).astype(np.float32), np.tile([0, 512], (30, 1))

    def squared_error(sweeps, seed):
        start = np.random.default_rng(seed).choice(512, 30, replace=False)
        chosen = anneal(as_shorts(gram), gram[start].sum(0), start, bounds, sweeps, rng)
        return np.sum(vectors[chosen].sum(0) ** 2)

    annealed, greedy = (np.mean([squared_error(k, s) for s in range(8)]) for k in (200, 0))
    assert annealed < 0.85 * greedy


def test_short_floats_keep_three_digits_over_their_range(rng):
    values = rng.choice([-1, 1], (3, 999)) * 2 ** rng.uniform(-30, 49.9, (3, 999))
    np.testing.assert_allclose(unpack(as_shorts(values)), values, rtol=1e-3, atol=2**-14)
    assert unpack(as_shorts(np.array([[-1e30]]))).item() == pytest.approx(-(2**50), rel=1e-3)
