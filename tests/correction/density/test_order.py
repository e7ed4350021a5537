"""The tests of a density hold in any order of the rows."""

import numpy as np
import pytest

from examples.benchmarks.awkward import sticky
from mcmc_psp import CorrectionWarning
from mcmc_psp.correction.density.densities import DistinctDraws
from tests.correction.density.targets import TARGETS, correct, densities_of, metropolis

pytestmark = pytest.mark.usefixtures("quick_density")

KEYS = {
    "rising": lambda x, values: values,
    "falling": lambda x, values: -values,
    "by a parameter": lambda x, values: x[..., 1],
    "shuffled": lambda x, values: np.random.default_rng(0).random(values.shape),
}


def in_order(key, draws, values):
    rows = np.argsort(KEYS[key](draws, values).ravel())
    return draws.reshape(1, -1, draws.shape[-1])[:, rows], values.reshape(1, -1)[:, rows]


@pytest.mark.parametrize("key", KEYS)
def test_a_wrong_density_is_refused_and_the_right_one_is_not(rng, key):
    draws, values = in_order(key, *metropolis(TARGETS["skewed"], rng, steps=800))
    assert correct(draws, values).share > 0.5
    for wrong in values / 2, values + 0.25 * draws[..., 1]:
        with pytest.warns(CorrectionWarning, match="standard errors"):
            assert correct(draws, wrong) is None


def test_a_sticky_chain_that_was_shuffled_is_not_blamed_for_its_own_error(rng):
    draws = sticky(rng, 4, 1000, 0.95)
    assert np.abs(draws.mean((0, 1))).max() > 5 / np.sqrt(4000)
    assert correct(*in_order("shuffled", draws, -np.sum(draws**2, axis=-1) / 2)).share > 0.5


def test_walkers_that_drift_together_have_the_error_of_one(rng):
    draws = sticky(rng, 1, 640, 0.5) + 0.01 * rng.normal(size=(32, 640, 3))
    distinct = DistinctDraws.of(densities_of(draws, draws[..., 0]))
    errors = distinct.standard_errors(draws.reshape(-1, 3))
    np.testing.assert_allclose(errors, np.sqrt(3 / 640), rtol=0.4)
