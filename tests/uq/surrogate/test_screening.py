import numpy as np

from mcmc_psp.uq.surrogate.screening import relevance


def test_screening_finds_a_pure_interaction_and_nothing_in_noise(rng):
    x = rng.normal(size=(70, 100))
    assert np.flatnonzero(relevance(x, (x[:, 3] * x[:, 50] + x[:, 9])[:, None])).tolist() == [
        3,
        9,
        50,
    ]
    assert sum(relevance(x, rng.normal(size=(70, 1))).any() for _ in range(20)) <= 2
