import numpy as np
import pytest

from mcmc_psp.reduction.subset.quotas import allocate, partition

NONE = np.empty(0, np.int64)


def test_candidates_are_sampled_in_proportion_to_their_weights(rng):
    weights = np.repeat([1.0, 4.0], 10_000) / 50_000
    allocation = allocate(20, weights, NONE, np.zeros(20_000, np.int64), 1)
    (part,) = partition(allocation, 1, 500, rng)
    assert np.mean(part.candidates >= 10_000) == pytest.approx(0.8, abs=0.05)


def test_the_parts_share_out_every_row_and_every_quota(rng):
    chain = np.repeat([0, 1, 2], [300, 200, 101])
    allocation = allocate(33, np.full(601, 1 / 601), np.array([4, 5]), chain, 3)
    parts = list(partition(allocation, 4, 60, rng))
    assert sorted(np.hstack([part.rows for part in parts])) == list(range(601))
    chosen = np.hstack([part.candidates[part.chosen] for part in parts])
    assert np.bincount(chain[chosen]).tolist() == [9, 11, 11]
