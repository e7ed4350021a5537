import warnings

import numpy as np
import pytest
from scipy import stats

from mcmc_psp import CorrectionWarning, InputWarning
from mcmc_psp._utils.batch_means import batch_numbers, batch_variance
from tests.correction.density.targets import TARGETS, Target, correct, errors, metropolis, normal

pytestmark = pytest.mark.usefixtures("quick_density")


def gain(target, draws, correction):
    before, after = errors(target, draws), errors(target, draws, correction.weights())
    return np.mean(before**2) / np.mean(after**2)


@pytest.fixture(scope="module")
def skewed():
    return metropolis(TARGETS["skewed"], np.random.default_rng(0), steps=1200)


@pytest.mark.parametrize("name", [name for name in TARGETS if name not in ("a hole", "a ball")])
def test_the_target_is_far_nearer_to_the_truth_than_the_chain(rng, name):
    draws, values = metropolis(TARGETS[name], rng, steps=1200)
    correction = correct(draws, values)
    assert correction.weights().min() >= 0
    assert gain(TARGETS[name], draws, correction) > 3


def test_a_noisy_likelihood_still_gains(rng):
    draws, values = metropolis(normal(3), rng, steps=1500, noise=0.5)
    assert gain(normal(3), draws, correct(draws, values)) > 2


def test_a_parameter_on_a_thin_ridge_is_not_taken_for_derived(rng):
    mixing = np.array([[1, 1], [0, 0.01]])
    target = Target(
        lambda x: normal(2).log_density(x @ np.linalg.inv(mixing)),
        lambda r, n: r.normal(size=(n, 2)) @ mixing,
    )
    draws, values = metropolis(target, rng, steps=600)
    across = (draws[..., 1] - draws[..., 0]).ravel() / 0.01
    assert correct(draws, values).weights() @ across**2 == pytest.approx(1, abs=0.015)


def test_derived_columns_are_found_or_named(skewed):
    draws, values = skewed
    a, b, c = np.moveaxis(draws, -1, 0)
    linear = np.dstack([draws, a + 2 * b, np.ones_like(a), values])
    assert gain(TARGETS["skewed"], draws, correct(linear, values)) > 3
    with pytest.warns(InputWarning, match="'d', 'e' may be derived from 'a', 'b', 'c'.*var_names"):
        found = correct(np.dstack([draws, a * b, np.exp(-a / c)]), values)
    assert gain(TARGETS["skewed"], draws, found) > 3
    rough_and_first = np.dstack([np.sin(3 * a) * b, b > a, draws])
    named = correct(rough_and_first, values, [False, False, True, True, True])
    assert gain(TARGETS["skewed"], draws, named) > 3


FAULTS = {
    "tempered": (lambda x, v: v * 0.7, "flatter than the chain's.*tempered"),
    "doubled": (lambda x, v: v * 2, "steeper than the chain's"),
    "negated": (lambda x, v: -v, "negated"),
    "a step late": (lambda x, v: np.roll(v, 1, axis=1), "out of step"),
    "of other chains": (lambda x, v: v[::-1], "out of step"),
    "without the prior": (lambda x, v: v + 0.2 * x[..., 1], "in 'b'.*without its prior"),
    "of the logarithms": (lambda x, v: v + np.log(x).sum(-1), "another scale"),
    "very noisy": (lambda x, v: v + np.random.default_rng(0).normal(0, 2, v.shape), "very noisy"),
    "constant": (lambda x, v: 0 * v, "was not used"),
    "resumed": (lambda x, v: v + 3 * (np.arange(v.shape[1]) > 500), "constant changed"),
    "of two runs": (lambda x, v: v - 40 * (np.arange(len(v)) > 5)[:, None], "between chains"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_density_is_refused_with_its_likely_cause(skewed, fault):
    change, message = FAULTS[fault]
    with pytest.warns(CorrectionWarning, match=message) as caught:
        assert correct(skewed[0], change(*skewed)) is None
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["a hole", "a ball"])
def test_a_curved_constraint_is_refused(rng, name):
    with pytest.warns(CorrectionWarning, match="curved constraint"):
        assert correct(*metropolis(TARGETS[name], rng)) is None


def test_a_hole_that_moves_no_margin_much_is_found_by_its_empty_cells(rng):
    x = rng.normal(size=(24_000, 2))
    x = x[np.hypot(*(x - [0.8, 0.8]).T) > 0.4][None]
    with pytest.warns(CorrectionWarning, match="avoids a region.*'a', 'b'"):
        assert correct(np.sort(x, axis=0)[:, :6000], -0.5 * np.sum(x**2, axis=-1)[:, :6000]) is None


@pytest.mark.parametrize(
    ("shape", "message"), [((300, 2), "too few"), ((900, 30), "too few"), ((900, 200), "too many")]
)
def test_too_few_draws_or_too_many_parameters(rng, shape, message):
    x = rng.normal(size=(1, *shape))
    with pytest.warns(CorrectionWarning, match=message):
        assert correct(x, -0.5 * np.sum(x**2, axis=-1)) is None


def test_the_error_bar_shrinks_and_still_holds_the_truth():
    scores, shrinkage = [], []
    for seed in range(6):
        draws, values = metropolis(normal(3), np.random.default_rng(seed), steps=800)
        x = draws.reshape(-1, 3)
        series = np.column_stack([x, x**2 - 1, x.sum(1) > 0]) - np.append(np.zeros(6), 0.5)
        batch = batch_numbers(len(x))
        weights, parts = correct(draws, values).weights_and_batch_errors(batch)
        se = np.sqrt(batch_variance(parts @ series))
        plain = (series - series.mean(0)).reshape(64, -1, 7).sum(1) / len(x)
        scores.append(weights @ series / se)
        shrinkage.append(se / np.sqrt(batch_variance(plain)))
    assert np.mean(shrinkage) < 0.35
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize("first", [True, False])
def test_a_parameter_is_not_guessed_from_its_own_transform(skewed, first):
    draws, values = skewed
    twin = np.exp(-draws[..., :1] / 9).astype(np.float32)
    with pytest.warns(CorrectionWarning, match="functions of each other.*var_names"):
        assert correct(np.dstack([twin, draws] if first else [draws, twin]), values) is None


def test_the_mass_beyond_the_draws_is_found_in_a_heavy_tail_and_not_at_a_bound(rng):
    heavy = stats.t(3)
    x = np.column_stack([heavy.rvs(3000, random_state=rng), rng.random(3000)])
    x = x[np.abs(x[:, 0]) < 5]
    beyond = correct(x[None], heavy.logpdf(x[None, :, 0])).mass_beyond
    for row in x[:, 0].argmin(), x[:, 0].argmax():
        assert 0.0003 < beyond[row] < heavy.sf(5)
    assert beyond[[x[:, 1].argmin(), x[:, 1].argmax()]].max() == 0


def test_the_tail_beyond_the_draws_is_not_lost():
    # Short chains leave much of the tail unseen, and cutting it off would shrink the variance.
    found = []
    for seed in range(12):
        draws, values = metropolis(normal(2), np.random.default_rng(seed), chains=4, steps=300)
        found.append(correct(draws, values).weights() @ np.mean(draws**2, axis=-1).ravel())
    assert np.mean(found) == pytest.approx(1, abs=0.018)


def test_a_named_parameter_is_never_called_derived(rng):
    a, b = rng.normal(size=(2, 1, 3000))
    draws = np.dstack([a, b, a * b / 4 + a + rng.normal(0, 0.1, a.shape), a - b])
    values = -(a**2 + b**2) / 2 - 50 * (draws[..., 2] - a * b / 4 - a) ** 2
    assert correct(draws, values, named_are_parameters=True).share > 0.8
    in_band = np.dstack([a, b, a - b + rng.uniform(-0.2, 0.2, a.shape)])
    assert correct(in_band, -(a**2 + b**2) / 2, named_are_parameters=True).share > 0.8
    with pytest.warns(InputWarning, match="may be derived"):
        correct(in_band, -(a**2 + b**2) / 2)


def test_a_doubtful_density_is_followed_in_part_and_says_so(rng):
    draws, values = metropolis(normal(2)._replace(reach=0.5), rng, chains=4, steps=600)
    x = draws[..., 0]
    for slope in np.arange(0.1, 0.6, 0.03) * -np.sign(x.mean()):  # The mean of the density given.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            correction = correct(draws, values + slope * x)
        if correction.share < 0.6:
            break
    assert f"Only {correction.share:.0%} of the correction" in str(caught[0].message)
    moved = (correction.weights() @ x.ravel() - x.mean()) / (slope - x.mean())
    assert moved == pytest.approx(correction.share, abs=0.1)
