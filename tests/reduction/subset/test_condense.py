from itertools import combinations_with_replacement

import numpy as np
import pytest

from mcmc_psp import SpInKernel
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.reduction.subset.condense import (
    CONDENSED_DEGREE,
    _monomials,
    _multiply,
    condense_target,
    subsample_target,
)


def condensed(draws, n, rng, weights=None):
    """The errors before and after, with 100 chosen draws and 950 candidates."""
    valid = find_valid_draws(draws, weights)
    features = Features(valid, np.ones(draws.shape[1]), SpInKernel(), n, rng)
    before = -n * valid.sample.weights
    before[:100] += 1
    moved = condense_target(valid.sample, features, before, np.arange(50, 1000), n, rng)
    changed = moved is not None
    error = moved if changed else before
    assert changed == (error != before).any()
    np.testing.assert_array_equal(error[:1000], before[:1000])
    return before, error


def shift(before, after, values):
    """The change in each mean, in standard errors of a plain subsample of that size."""
    change = (after - before) @ values / before[1000:].sum()
    return np.abs(change) / values.std(0) * np.sqrt(np.count_nonzero(after))


@pytest.mark.parametrize("weighted", [False, True])
def test_the_condensed_target_keeps_moments_tails_and_the_candidates(rng, weighted):
    draws = np.column_stack([rng.standard_t(3, (80_000, 3)), rng.random(80_000) < 0.1])
    errors = condensed(draws, 100, rng, np.exp(rng.normal(size=80_000)) if weighted else None)
    assert np.count_nonzero(errors[1]) < 11_100
    assert shift(*errors, np.hstack([draws, draws * draws[:, [0]]])).max() < 0.02
    assert shift(*errors, np.tanh(draws)).max() < 0.2


def test_half_of_a_chain_keeps_its_quantiles_radius_and_third_moments(rng):
    draws = rng.normal(size=(30_000, 6))
    errors = condensed(draws, 600, rng)
    assert np.count_nonzero(errors[1]) < 16_000
    radius = np.linalg.norm(draws, axis=1, keepdims=True)
    steps = np.hstack([*(draws < cut for cut in (-2, -0.4, 1.2)), radius < [1.5, 2, 2.5, 3]])
    assert np.mean(shift(*errors, steps) ** 2) < 0.03
    triples = np.tanh(draws * np.roll(draws, 1, 1) * np.roll(draws, 2, 1) / 10)
    assert np.mean(shift(*errors, triples) ** 2) < 0.02


def test_a_heavy_tail_keeps_the_whole_of_such_a_chain(rng):
    np.testing.assert_array_equal(*condensed(rng.standard_cauchy((30_000, 6)), 600, rng))


def test_the_compiled_moments_are_products_of_the_factors(rng):
    plain, shrunk = rng.normal(size=(2, 3, 37)).astype(np.float32)
    expected = [
        np.prod(plain[list(axes[:2])], axis=0) * np.prod(shrunk[list(axes[2:])], axis=0)
        for degree in range(CONDENSED_DEGREE + 1)
        for axes in combinations_with_replacement(range(3), degree)
    ]
    found = _multiply(np.vstack([plain, shrunk]), _monomials(3))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_plain_subsample_keeps_the_total_and_the_candidates(rng):
    before = -rng.random(5000)
    before[:10] += 1
    error = subsample_target(before, np.arange(5, 100), 300, rng)
    np.testing.assert_array_equal(error[:100], before[:100])
    assert np.count_nonzero(error[100:]) <= 300
    assert np.abs(np.cumsum(error - before)).max() < -before.sum() / 300
