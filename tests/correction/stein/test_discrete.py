import numpy as np
import pytest

from mcmc_psp import CorrectionWarning
from mcmc_psp.correction.choice import fit_correction
from mcmc_psp.correction.stein.target import Gradients, SteinCorrection


def mixture(rng, z):
    x = rng.normal(z)
    return Gradients(x, z - x, ["x"] * z.shape[1], z)


def test_the_weights_keep_the_shares_and_correct_the_rest(rng):
    z = np.column_stack([rng.integers(2, size=1000), rng.integers(5, size=1000)])
    z = np.column_stack([z, rng.poisson(200, 1000)])
    gradients = mixture(rng, z)
    weights = fit_correction(gradients, gradients.points).weights()
    shares = np.column_stack([z[:, 0], z[:, [1]] == np.arange(5)])
    np.testing.assert_allclose(weights @ shares, shares.mean(0), atol=1e-5)
    np.testing.assert_allclose(weights @ z, z.mean(0), atol=1e-3)
    np.testing.assert_allclose(weights @ gradients.points, z.mean(0), atol=2e-3)


def test_a_share_keeps_the_error_bar_of_the_chain(rng):
    z = rng.integers(2, size=(2000, 1))
    correction = SteinCorrection(mixture(rng, z), z, np.arange(2000))
    _, residual_means = correction.weights_and_batch_errors(np.arange(2000) // 20)
    assert np.linalg.norm(residual_means @ z) == pytest.approx(0.5 / np.sqrt(2000), rel=0.3)


def test_too_many_shares_fall_back(rng):
    gradients = mixture(rng, rng.integers(4, size=(500, 40)))
    with pytest.warns(CorrectionWarning, match="too many discrete values for 500 draws"):
        assert fit_correction(gradients, gradients.points) is None
