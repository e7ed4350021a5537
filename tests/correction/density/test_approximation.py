import numpy as np
import pytest

from mcmc_psp._utils.progress import silent
from mcmc_psp.correction.density.approximation import (
    Approximation,
    centred_values,
    cross_fit,
    fit_approximation,
)
from mcmc_psp.correction.density.densities import DistinctDraws
from mcmc_psp.correction.density.integration import Proposal, integrate
from mcmc_psp.preprocess.whiten import Whitening
from tests.correction.density.targets import densities_of


def test_the_jacobian_is_that_of_finite_differences(rng):
    shape = Approximation.standard_normal(3, 2).with_units(4, rng)
    coefficients = shape.coefficients + 0.1 * rng.normal(size=len(shape.coefficients))
    z, segment, scales = rng.normal(size=(7, 3)), rng.integers(2, size=7), rng.random(7)

    def fitted(step):
        fit = Approximation(coefficients + step, 3, 4, 2)
        return scales * (fit(z) + fit.constants[segment])

    expected = [(fitted(step) - fitted(-step)) / 2e-6 for step in 1e-6 * np.eye(len(coefficients))]
    found = Approximation(coefficients, 3, 4, 2).jacobian(z, segment, scales)
    np.testing.assert_allclose(found, np.transpose(expected), atol=1e-4)


def test_a_regression_with_unknown_noise_is_learnt_with_each_chains_constant(rng):
    sd = np.sqrt(12 / rng.chisquare(12, 3000))
    x = np.column_stack([sd[:, None] * rng.normal(size=(3000, 3)), sd])
    exact = -16 * np.log(sd) - (12 + np.sum(x[:, :3] ** 2, axis=1)) / (2 * sd**2)
    segment = np.arange(3000) % 2
    z, values = Whitening.of(x)(x), centred_values(exact + 50 * segment, segment, 4)
    fit, _ = fit_approximation(z[:1500], values[:1500], segment[:1500], 15, rng, silent)
    assert np.std((fit(z) - exact)[1500:]) < 0.03


def test_the_proposal_integrates_a_known_function_of_a_count_and_a_bounded_value(rng):
    points = np.column_stack([rng.binomial(3, 0.4, 4000), rng.beta(2, 1, 4000)])
    proposal = Proposal(points, rng)
    nodes, scores = proposal.sample(2**15, rng)
    low, high = points[:, 1].min(), points[:, 1].max()
    assert low <= nodes[:, 1].min() < nodes[:, 1].max() <= high
    integral = np.sum(nodes[:, 0] * nodes[:, 1] / np.exp(proposal.log_density(scores))) / 2**15
    assert integral == pytest.approx((0 + 1 + 2 + 3) * (high**2 - low**2) / 2, rel=0.01)


def test_q_has_no_mass_far_from_every_draw(rng):
    angle, radius = rng.uniform(0, 2 * np.pi, 2000), np.sqrt(rng.uniform(0.8, 1, 2000))
    ring = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    values = ring[:, 0] / 10  # It does not show that the middle is empty.
    draws = DistinctDraws.of(densities_of(ring[None], values))
    integral = integrate(cross_fit(ring, values, draws, rng, silent), ring, draws, rng)
    assert np.hypot(*integral.nodes.points.T).min() > 0.7
