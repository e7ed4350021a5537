import numpy as np
from scipy.optimize import minimize

from mcmc_psp._utils.progress import silent
from mcmc_psp.correction.density.weights import calibrate


def problem(rng):
    x = rng.normal(size=60)
    features = np.column_stack([np.ones(60), x, x**2]).astype(np.float32)
    return features, rng.dirichlet(np.full(60, 5)), np.array([1, 0.7, 0.9])


def test_the_weights_are_the_nearest_that_meet_the_targets(rng):
    features, shares, targets = problem(rng)
    weights = calibrate(features, shares, targets, np.zeros(3), silent).weights
    expected = minimize(
        lambda w: np.sum((w - shares) ** 2 / shares),
        shares,
        bounds=[(0, None)] * 60,
        constraints={"type": "eq", "fun": lambda w: w @ features - targets},
        tol=1e-12,
    )
    assert (weights == 0).sum() > 5
    np.testing.assert_allclose(weights, expected.x, atol=1e-5)


def test_the_response_is_the_weights_derivative(rng):
    features, shares, targets = problem(rng)
    change = np.array([0, 1e-3, -2e-3])
    before = calibrate(features, shares, targets, np.zeros(3), silent)
    after = calibrate(features, shares, targets + change, np.zeros(3), silent)
    expected = after.weights - before.weights
    np.testing.assert_allclose(before.response(change[None])[0], expected, atol=3e-6)
