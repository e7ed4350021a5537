import re

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax

from mcmc_psp import select_draws
from mcmc_psp.correction.choice import fit_correction
from mcmc_psp.correction.stein.features import SteinFeatures
from mcmc_psp.correction.stein.identity import check_identity
from mcmc_psp.correction.stein.target import Gradients

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None]
ALPHA = np.array([2.0, 5.0, 3.0])


def normal(rng, count):
    root = np.array([[1, 0, 0], [0.9, 0.4, 0], [-2, 0, 1]])
    x = rng.normal(size=(count, 3)) @ root.T
    return x, -x @ np.linalg.inv(root @ root.T), x, stats.norm(0, np.linalg.norm(root, axis=1))


def gamma(rng, count):
    values = rng.gamma(ALPHA, size=(count, 3))
    return np.log(values), ALPHA - values, values, stats.gamma(ALPHA)


def beta(rng, count):
    values = rng.beta(ALPHA, 4, size=(count, 3))
    gradients = ALPHA - (ALPHA + 4) * values
    return np.log(values / (1 - values)), gradients, values, stats.beta(ALPHA, 4)


def dirichlet(rng, count):
    values = rng.dirichlet(ALPHA, count)
    x = np.log(values[:, :2] / values[:, 2:])
    gradients = ALPHA[:2] - ALPHA.sum() * softmax(np.column_stack([x, 0 * x[:, 0]]), 1)[:, :2]
    return x, gradients, values, stats.beta(ALPHA, ALPHA.sum() - ALPHA)


@pytest.mark.slow
@pytest.mark.parametrize("posterior", [normal, gamma, beta, dirichlet])
def test_conjugate_posteriors_are_matched_better_than_by_the_chain_and_without_bias(posterior):
    chain_errors, errors = [], []
    for seed in range(16):
        x, gradients, values, exact = posterior(np.random.default_rng(seed), 1600)
        z = (values - exact.mean()) / exact.std()
        terms = np.stack([z, z**2 - 1, *((values < exact.ppf(q)) - q for q in LEVELS)], axis=1)
        rows = select_draws(x, 500, gradients=gradients, effort="fast", random_seed=seed)
        chain_errors.append(terms.mean(0))
        errors.append(terms[rows].mean(0))
    chain_errors, errors = np.array(chain_errors), np.array(errors)
    for family, least in (slice(1), 10), (slice(1, 2), 3), (slice(2, None), 1.5):
        assert np.mean(chain_errors[:, family] ** 2) > least * np.mean(errors[:, family] ** 2)
    # Any bias is small beside the error that the chain had.
    assert (np.abs(errors.mean(0)) < 0.8 * np.sqrt(np.mean(chain_errors**2, axis=0))).all()


@pytest.mark.parametrize("budget", [15, 150])
def test_every_feature_has_mean_zero(rng, budget):
    x, s, values, _ = gamma(rng, 200_000)
    mixing = np.eye(3) + rng.random((3, 3))
    x, s = x @ mixing, s @ np.linalg.inv(mixing).T
    features = SteinFeatures(stats.zscore(x), s * x.std(0), values, budget, rng)
    found = np.vstack([features(fold, k) for k, fold in enumerate(features.folds)])
    assert budget - 4 <= found.shape[1] <= budget
    assert np.abs(found.mean(0) / found.std(0)).max() < 4 / np.sqrt(len(x))


def test_many_parameters_are_no_worse_than_the_chain(rng):
    x = rng.normal(size=(2000, 1000))
    weights = fit_correction(Gradients(x, -x, ["few"] * 5 + ["many"] * 995), x[:, :0]).weights()
    assert np.abs(weights @ x[:, :5]).max() < 1e-3
    assert np.mean((weights @ x) ** 2) < 1.5 / 2000


def autocorrelated(rng, rho, shape):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=shape), axis=0)[200:]


def sound(seed):
    """Exact chains, from independent to sticky, of light and heavy tails."""
    rng = np.random.default_rng(seed)
    z = autocorrelated(rng, [0, 0.5, 0.9, -0.3][seed % 4], (4200, [2, 10, 40][seed % 3]))
    kind = seed // 12 % 4
    if kind == 0:
        return z, -z
    if kind == 1:
        x = stats.t.ppf(stats.norm.cdf(z), 3)
        return x, -4 * x / (3 + x**2)
    if kind == 2:
        values = -np.log(stats.norm.cdf(z))
        return np.log(values), 1 - values
    x = np.column_stack([z[:, 0], z[:, 1:] * np.exp(z[:, :1] / 2)])
    top = -z[:, 0] + np.sum(z[:, 1:] ** 2 - 1, axis=1) / 2
    return x, np.column_stack([top, -z[:, 1:] * np.exp(-z[:, :1] / 2)])


def test_sound_chains_pass():
    assert sum(check_identity(*sound(seed)) is not None for seed in range(144)) <= 2


FAULTS = {
    "shifted": (lambda x: (x, -(x - [0, 0.15])), "'column 1' do not average out.*its data"),
    "too narrow": (lambda x: (x, -x * [1, 1.3]), "'column 1' do not average out"),
    "wrong sign": (lambda x: (x, x), "do not average out"),
    "half normal": (lambda x: (np.abs(x), -np.abs(x)), "density is not 0 at a bound"),
    "flat": (lambda x: (stats.norm.cdf(x), 0 * x), "density is not 0 at a bound"),
    "far walls": (
        lambda x: (y := x[abs(x[:, 1]) < 2.5], -y),
        "'column 1'.*density is not 0",
    ),
    "one far wall": (lambda x: (y := x[x[:, 1] < 2.3], -y), "'column 1'.*density is not 0"),
    "a far wall below": (lambda x: (y := x[x[:, 1] > -2.3], -y), "'column 1'.*density is not 0"),
    "apart": (lambda x: (y := x + np.repeat([[0, -3], [0, 3]], 2000, 0), -x + 0 * y), "converged"),
    "stuck": (lambda x: (y := x * [1, 0], -y), "'column 1'"),
    "not finite": (lambda x: (x, np.where(x > 3, [1, np.nan], -x)), "'column 1' are NaN"),
    "short": (lambda x: (x[:150], -x[:150]), "150 draws are too few"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_identity_falls_back_with_one_warning(rng, fault):
    make, message = FAULTS[fault]
    x, gradients = make(rng.normal(size=(4000, 2)))
    with pytest.warns(UserWarning, match=message) as caught:
        rows = select_draws(x, 50, gradients=gradients)
    assert len(caught) == 1
    np.testing.assert_array_equal(rows, select_draws(x, 50))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wall_that_only_the_tail_shows_is_found_at_either_end(sign):
    found = []
    for seed in range(10):
        x = np.random.default_rng(seed).normal(size=(4000, 1))
        x = sign * x[x[:, 0] < 2.5]
        found.append(check_identity(x, -x))
    assert sum(failure is not None and "ends abruptly" in failure.symptom for failure in found) >= 4


def stuck(rng, chains):
    return (rng.normal(size=(chains, 1)) + 0.01 * rng.normal(size=(chains, 4000 // chains))).ravel()


UNCONVERGED = {
    "two stuck chains": lambda rng: stuck(rng, 2),
    "three": lambda rng: stuck(rng, 3),
    "fifty": lambda rng: stuck(rng, 50),
    "one stuck among four": lambda rng: np.append(rng.normal(size=3000), np.full(1000, 0.1)),
    "a burn-in": lambda rng: rng.normal(size=4000) + np.linspace(20, -60, 4000).clip(0),
    "no move at all": lambda rng: np.ones(4000),
}


@pytest.mark.parametrize("kind", UNCONVERGED)
def test_right_gradients_of_a_stuck_chain_are_not_blamed(rng, kind):
    x = UNCONVERGED[kind](rng)
    x = np.column_stack([rng.normal(size=len(x)), x])
    failure = check_identity(x, -x)
    assert failure.columns == [1]
    assert "has not converged (R-hat is" in failure.symptom
    assert "set_data" not in failure.symptom


def test_the_r_hat_that_is_given_is_the_usual_one(rng):
    x = rng.normal(size=(4, 1000)) + np.array([[0], [0], [0], [3]])
    symptom = check_identity(x.reshape(-1, 1), -x.reshape(-1, 1)).symptom
    given = float(re.search(r"R-hat is about ([\d.]+)", symptom)[1])
    assert given == pytest.approx(float(az.rhat(x)), abs=0.05)


def test_wrong_gradients_of_a_sticky_chain_are_not_excused(rng):
    x = autocorrelated(rng, 0.9, (2200, 10))
    assert "pm.set_data" in check_identity(x, 2 - x).symptom


def test_a_known_fault_takes_the_place_of_the_guess(rng):
    x = rng.normal(size=(4000, 1))
    assert check_identity(x, -x, "It is known") is None
    for points in x + 1, stuck(rng, 2)[:, None]:
        symptom = check_identity(points, -points, "It is known").symptom
        assert symptom.endswith(". It is known")
        assert "likely" not in symptom


def test_bad_input(rng):
    x = rng.normal(size=(300, 2))
    with pytest.raises(ValueError, match=r"shape \(300, 1\)"):
        select_draws(x, 9, gradients=x[:, 0])
    with pytest.raises(ValueError, match="cannot be used with weights="):
        select_draws(x, 9, gradients=-x, weights=rng.random(300))
    huge = np.broadcast_to(1.0, (10**5, 10**6))
    with pytest.raises(MemoryError, match="by their gradients"):
        select_draws(huge, 9, gradients=huge)


def test_a_draw_that_is_repeated_counts_once(rng):
    x, gradients, values, _ = gamma(rng, 400)
    once = fit_correction(Gradients(x, gradients, "abc"), values[:, :0]).weights()
    x, gradients = np.repeat(x, 8, axis=0), np.repeat(gradients, 8, axis=0)
    repeated = fit_correction(Gradients(x, gradients, "abc"), x[:, :0]).weights()
    # The knots are quantiles, which repeats move a little.
    assert np.std(repeated.reshape(400, 8).sum(1) - once) < 0.25 * np.std(once)
