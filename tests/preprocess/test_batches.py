"""The Monte Carlo error of a mean is right, whatever was done to the rows."""

import numpy as np
import pytest

from examples.benchmarks.awkward import sticky
from mcmc_psp._utils.batch_means import batch_sums, batch_variance
from mcmc_psp.preprocess.batches import find_batches


def batches_and_variance(x):
    points, chain = x.reshape(-1, x.shape[-1]), np.repeat(np.arange(len(x)), x.shape[1])
    weights = np.full(len(points), 1 / len(points))
    batches = find_batches(points, weights, chain)
    first = points[:, :1] - points[:, :1].mean()
    return batches, batch_variance(batch_sums(batches.numbers, weights, first)).item()


def with_own_loads(x, rng):
    return np.dstack([x, rng.normal(size=x.shape[:2])])


def walkers_in_turn(x, rng):
    """Two steps in three are rejected, and the walkers' rows come step by step."""
    moves = np.maximum.accumulate(np.arange(x.shape[1]) * (rng.random(x.shape[:2]) < 1 / 3), axis=1)
    return np.take_along_axis(x, moves[..., None], axis=1).swapaxes(0, 1).reshape(1, -1, 3)


# Each takes 4 x 500 draws with a memory of 0.5, and has the variance of its mean times 2,000.
CHANGES = {
    "as sampled": (lambda x, rng: x, 3),
    "chains copied": (lambda x, rng: np.tile(x, (6, 1, 1)), 3),
    "copied within each chain": (lambda x, rng: np.tile(x, (1, 6, 1)), 3),
    "copied, with loads": (lambda x, rng: with_own_loads(np.tile(x, (6, 1, 1)), rng), 3),
    "all chains follow one": (lambda x, rng: x[:1] + 0.01 * rng.normal(size=(24, 500, 3)), 12),
    "rounded": (lambda x, rng: np.round(x, 2), 3),
    "with a count": (lambda x, rng: np.dstack([x, rng.poisson(300, (4, 500))]), 3),
    "with a spike": (lambda x, rng: np.dstack([x, x[..., 1].clip(0)]), 3),
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_variance_is_that_of_the_original_draws(rng, name):
    change, expected = CHANGES[name]
    found = [batches_and_variance(change(sticky(rng, 4, 500, 0.5), rng)) for _ in range(25)]
    assert not any(batches.is_sorted for batches, _ in found)
    assert 2000 * np.median([variance for _, variance in found]) == pytest.approx(expected, rel=0.3)


def test_a_stuck_walker_shows_although_the_walkers_take_turns(rng):
    x = rng.normal(size=(16, 400, 3))
    x[0] += 4
    assert batches_and_variance(walkers_in_turn(x, rng))[1] > (4 / 16) ** 2 / 2


KEYS = {
    "likelihood": lambda x: np.sum(x**2, axis=1),
    "likelihood, falling": lambda x: -np.sum(x**2, axis=1),
    "a parameter": lambda x: x[:, 0],
    "an output": lambda x: np.exp(x[:, 0] / 2) + x[:, 1],
}


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("key", KEYS)
def test_sorted_rows_count_as_independent(rng, key, chains):
    z = rng.normal(size=(4000, 3))
    x = z[np.argsort(KEYS[key](z))] @ [[1, 0.9, 0], [0, 0.3, 0.5], [0, 0, 1]]
    batches, variance = batches_and_variance(x.reshape(chains, -1, 3))
    assert batches.is_sorted
    assert 0.4 < 4000 * variance < 2.5


def test_a_drift_is_not_taken_for_sorting(rng):
    walk = rng.normal(0.5, 1, (1, 2000, 1)).cumsum(axis=1)
    slight = rng.normal(size=(1, 2000, 3)) + np.linspace(0, 1.5, 2000)[:, None] * [1, 0, 0]
    for x in np.dstack([walk, slight]), slight:
        assert not batches_and_variance(x)[0].is_sorted
