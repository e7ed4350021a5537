"""Modes get their true shares, however many draws the chains left in each."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

from mcmc_psp import CorrectionWarning, thin_psp
from mcmc_psp._utils.batch_means import batch_numbers, batch_variance
from mcmc_psp.correction.density.modes import find_modes
from tests.correction.density.targets import TARGETS, correct, metropolis, normal

pytestmark = pytest.mark.usefixtures("quick_density")
CENTRES, SDS = np.array([[0, 0], [12, 12], [14, -6]]), np.array([1, 0.4, 1.5])


def in_modes(rng, shares, homes):
    """Chains that stay in the modes ``homes``, with their log densities."""
    z, _ = metropolis(normal(2)._replace(reach=0.8), rng, len(homes), 900)
    draws = CENTRES[homes, None] + SDS[homes, None, None] * z
    return draws, log_mixture(draws, shares)


def log_mixture(draws, shares):
    parts = [
        np.log(share / sd**2) - np.sum((draws - centre) ** 2, axis=-1) / (2 * sd**2)
        for share, centre, sd in zip(shares, CENTRES, SDS, strict=False)
    ]
    return logsumexp(parts, axis=0)


def as_dataset(draws):
    return xr.Dataset({name: (("chain", "draw"), draws[..., j]) for j, name in enumerate("ab")})


@pytest.mark.parametrize("take_turns", [False, True])
@pytest.mark.parametrize(
    ("shares", "homes"), [([0.1, 0.9], [0, 0, 0, 1]), ([0.6, 1e-4, 0.4], [0, 1, 1, 2])]
)
def test_the_shares_are_the_true_ones(rng, shares, homes, take_turns):
    draws, values = in_modes(rng, shares, homes)
    home = np.repeat(homes, 900).reshape(4, -1)
    if take_turns:
        draws, values, home = draws.swapaxes(0, 1).reshape(1, -1, 2), values.T, home.T
    found = np.bincount(home.ravel(), correct(draws, values).weights())
    np.testing.assert_allclose(found, shares, rtol=0.06)


def test_the_error_bar_of_a_share_is_small_and_holds_the_truth(rng):
    draws, values = in_modes(rng, [0.3, 0.7], [0, 0, 0, 1])
    full = as_dataset(draws)
    kept = thin_psp(full, 100, log_density=values)
    assert float((kept["a"] > 6).mean()) == pytest.approx(0.7, abs=0.03)
    assert kept["source_draw"].attrs["correction_share"] > 0.5
    correction, batch = correct(draws, values), batch_numbers(values.size)
    weights, parts = correction.weights_and_batch_errors(batch)
    is_far = draws[..., :1].reshape(-1, 1) > 6
    assert abs(weights @ is_far - 0.7) < 3 * np.sqrt(batch_variance(parts @ is_far)) < 0.1


@pytest.mark.parametrize(("n", "options"), [(100, {"labels": "source"}), (1600, {})])
def test_shares_that_the_kept_draws_cannot_have_are_told_of(rng, n, options):
    draws, values = in_modes(rng, [0.1, 0.9], [0, 0, 0, 1])
    with pytest.warns(CorrectionWarning, match="follow only a part of the correction"):
        thin_psp(as_dataset(draws), n, log_density=values, effort="fast", **options)


def test_modes_are_not_compared_if_each_chain_has_its_own_constant(rng):
    with pytest.warns(CorrectionWarning, match="separate modes"):
        assert correct(*in_modes(rng, [0.5, 0.5], [0, 1]), constant_per_chain=True) is None


def test_a_valley_is_found_across_the_axes_and_not_in_one_mode(rng):
    steps = rng.normal(size=(3000, 12))
    steps[1000:] += 9 / np.sqrt(12)
    mixed = steps @ rng.normal(size=(12, 12))
    assert sorted(map(len, find_modes(mixed, 400))) == [1000, 2000]
    for name in "skewed", "bounded", "curved", "heavy tails", "a count":
        draws = TARGETS[name].exact(rng, 3000)
        assert len(find_modes(draws, 400)) == len(find_modes(draws.round(1), 400)) == 1


def test_a_mode_that_was_seen_in_part_is_told_of(rng):
    draws, _ = in_modes(rng, [0.5, 0.5], [0, 0, 0, 1])
    # The last chain has hardly moved across a diagonal of its mode.
    along, across = draws[0, :, :1] / np.sqrt(2), 0.1 * np.sin(np.linspace(0, 9, 900))[:, None]
    draws[3] = CENTRES[1] + SDS[1] * (along + across * [1, -1])
    with pytest.warns(CorrectionWarning, match="only partly right"):
        correct(draws, log_mixture(draws, [0.5, 0.5]))


def test_a_mode_with_few_draws_is_told_of(rng):
    draws, values = in_modes(rng, [0.5, 0.5], [0, 0, 0, 1])
    steps = np.arange(900) // 8
    draws[3], values[3] = draws[3, steps], values[3, steps]
    with pytest.warns(CorrectionWarning, match="more walkers or chains in each mode"):
        correct(draws, values)
