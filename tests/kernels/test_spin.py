import numpy as np
import pytest
from scipy import stats

from mcmc_psp import SpInKernel, discrepancy
from mcmc_psp.kernels.kernel_mean import GAUSSIAN_CURVATURE
from mcmc_psp.kernels.spin import OMEGA_LIMIT, pod_diagonal, reference_omegas, sample_omegas
from tests import oracles

PAPER = SpInKernel(0.1, 0.01, lambda k: np.exp(-k))


@pytest.mark.parametrize("orders", [[1], [1, 0.5], [0, 2, 0, 0.1], np.exp(-np.arange(1.0, 8))])
def test_recursion_equals_brute_force(rng, orders):
    theta = rng.gamma(0.1, 100, (5, 7))
    theta[0, 2] = 0
    expected = [oracles.pod_diagonal(row, orders) for row in theta]
    np.testing.assert_allclose(pod_diagonal(theta, np.array(orders, float)), expected, 1e-10)


def test_recursion_equals_the_closed_form_for_exponential_orders(rng):
    theta = rng.gamma(0.1, 10, (5, 60))
    expected = theta / (np.e + theta) * np.prod(1 + theta / np.e, axis=1, keepdims=True)
    np.testing.assert_allclose(pod_diagonal(theta, np.exp(-np.arange(1.0, 61))), expected, 1e-10)


def test_recursion_does_not_overflow():
    diagonal = pod_diagonal(np.full((1, 400), 1e6), np.exp(-np.arange(1.0, 401)))
    np.testing.assert_allclose(diagonal, OMEGA_LIMIT)


def test_closed_form_equals_the_average_over_the_prior(rng):
    x, y = rng.normal(size=(2, 4, 3))
    kernel = SpInKernel(0.1, 0.01)
    average = oracles.gaussians(x, y, sample_omegas(kernel, 200_000, 3, rng))
    np.testing.assert_allclose(kernel(x, y), average, atol=0.004)
    np.testing.assert_allclose(kernel(x, y), oracles.spin(x, y, 0.1, 0.01))


@pytest.mark.parametrize("kernel", [PAPER, SpInKernel(0.1, 0.01), SpInKernel()])
def test_paraboloids_bound_the_kernel(rng, kernel):
    omega = sample_omegas(kernel, 50_000, 5, rng)
    z, at = rng.normal(size=(2, 50_000, 5)) * 10 ** rng.uniform(-3, 0.5, (50_000, 1))
    value, there = np.exp(-np.sum(omega * z**2, 1)), np.exp(-np.sum(omega * at**2, 1))
    tangent = there - 2 * there * np.sum(omega * at * (z - at), 1)
    bend = GAUSSIAN_CURVATURE / 2 * np.sum(omega * (z - at) ** 2, 1)
    assert (value <= tangent + bend + 1e-12).all()
    assert (value > tangent + 0.5 * bend + 1e-12).any()  # a weaker bound would fail
    assert (value >= there * (1 + np.sum(omega * (at**2 - z**2), 1)) - 1e-12).all()


KERNELS = {
    "default": (None, lambda x, y: oracles.spin(x, y, 0.1 / 3, 0.01)),
    "gaussian": ("gaussian", lambda x, y: oracles.gaussians(x, y, np.ones((1, 3)))),
    "distance": ("distance", oracles.minus_distance),
    "fixed": (
        SpInKernel(prior=[2, 0, 1]),
        lambda x, y: oracles.gaussians(x, y, np.array([[2, 0, 1]])),
    ),
}


@pytest.mark.parametrize("count", [200, 2500])
@pytest.mark.parametrize("name", KERNELS)
def test_discrepancy(rng, name, count):
    kernel, oracle = KERNELS[name]
    draws, points = 5 + 3 * rng.normal(size=(count, 3)), 5 + 3 * rng.normal(size=(40, 3))
    x, y = ((rows - draws.mean(0)) / draws.std(0) for rows in (draws, points))
    expected = np.sqrt(oracles.squared_discrepancy(x, y, oracle))
    assert discrepancy(draws, points, kernel) == pytest.approx(expected, rel=1e-4)
    assert discrepancy(draws, draws, kernel) == 0


@pytest.mark.parametrize(
    "kernel",
    [PAPER, SpInKernel(prior=stats.expon()), SpInKernel(prior=lambda rng, size: rng.random(size))],
)
def test_discrepancy_under_a_sampled_prior(rng, kernel):
    draws = stats.zscore(rng.normal(size=(60, 3)))
    omegas = reference_omegas(kernel, 3)
    expected = oracles.squared_discrepancy(
        draws, draws[:9], lambda x, y: oracles.gaussians(x, y, omegas)
    )
    assert discrepancy(draws, draws[:9], kernel) ** 2 == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(
        kernel(draws[:3], draws), oracles.gaussians(draws[:3], draws, omegas)
    )


def test_random_sets_have_the_papers_expected_discrepancy(rng):
    draws, kernel = stats.zscore(rng.normal(size=(150, 4))), SpInKernel(0.1, 0.01)
    squares = [
        discrepancy(draws, draws[rng.integers(150, size=20)], kernel) ** 2 for _ in range(200)
    ]
    assert np.mean(squares) == pytest.approx((1 - kernel(draws, draws).mean()) / 20, rel=0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nu": 0}, "nu=0 must be positive"),
        ({"lam": np.nan}, "lam=nan must be positive"),
        ({"order_weights": [0, 0]}, "at least one positive"),
        ({"prior": [-1]}, "not negative"),
        ({"prior": [1, 2]}, "3 columns"),
        ({"prior": 1, "nu": 1}, "Pass one"),
        ({"prior": lambda rng, size: np.ones(2)}, "Return the shape"),
    ],
)
def test_bad_kernels(arguments, message):
    with pytest.raises(ValueError, match=message):
        SpInKernel(**arguments)(np.eye(3), np.eye(3))
