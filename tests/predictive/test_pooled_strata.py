import numpy as np
import pytest
from scipy import stats

from mcmc_psp.predictive.pooled_strata import (
    ALIKE_WITHIN,
    CUT_ATTEMPTS,
    CUT_TOLERANCE,
    TAIL_POLYNOMIAL,
    TANGENT_REACH,
    pooled_uniforms,
    stratify,
)
from mcmc_psp.predictive.uniforms import stratified_uniforms


def plain_normal(z):
    """The distribution function of Abramowitz and Stegun, and its slope."""
    polynomial, x = np.polynomial.Polynomial([1, *TAIL_POLYNOMIAL]), np.abs(z)
    tail = polynomial(x) ** -16 / 2
    return np.where(z < 0, tail, 1 - tail), 16 * tail * polynomial.deriv()(x) / polynomial(x)


def test_the_polynomial_gives_the_normal_distribution():
    z = np.linspace(-9, 9, 999)
    np.testing.assert_allclose(plain_normal(z)[0], stats.norm.cdf(z), atol=2e-7)


def plain_cut(mean, sd, low, high, bottom, top, share, reach):
    """Newton's method, guarded by bisection, whose last step follows the tangents."""
    proposal = bottom + (top - bottom) * share
    for _ in range(CUT_ATTEMPTS):
        cut = proposal
        at, density = plain_normal((cut - mean) / sd)
        excess = ((at.clip(low, high) - low) / (high - low)).sum() - len(mean) // 2
        if abs(excess) < CUT_TOLERANCE:
            break
        bottom, top = (bottom, cut) if excess > 0 else (cut, top)
        proposal = cut - excess / ((density / sd / (high - low)).sum() + 1e-300)
        if not bottom < proposal < top:
            proposal = (bottom + top) / 2
        elif abs(proposal - cut) < reach:
            return proposal, (at + (proposal - cut) * density / sd).clip(low, high)
    return cut, at.clip(low, high)


def plain_stratify(mean, sd, order, scores, rng):
    n, within = len(mean), rng.random(len(mean) // 4 + 1)
    low, high, u = np.zeros(n), np.ones(n), np.empty(n)
    places = np.column_stack([within, 1 - within]).ravel()[np.minimum(range(n), range(n)[::-1])]

    def stratify(group, rank, bottom, top):
        size = len(group)
        if size < 2 or size * (top - bottom) < ALIKE_WITHIN * sd.min():
            step = next(k for k in range(round(0.382 * size), n + 1) if np.gcd(k, size) == 1)
            strata = (int(rng.random() * size) + step * np.arange(size)) % size
            u[group] = low[group] + (high - low)[group] * (strata + places[rank + strata]) / size
            return
        known = mean[group], sd[group], low[group], high[group]
        share = (scores[rank + size // 2] - scores[rank]) / (scores[rank + size] - scores[rank])
        cut, at = plain_cut(*known, bottom, top, share, TANGENT_REACH * sd.min())
        chances = (at - low[group]) / (high[group] - low[group])
        below = np.diff(np.floor(rng.random() + chances.cumsum()), prepend=0) > 0
        high[group[below]], low[group[~below]] = at[below], at[~below]
        if not below.all():
            stratify(group[~below], rank + below.sum(), cut, top)
        if below.any():
            stratify(group[below], rank, bottom, cut)

    stratify(order, 0, (mean - 4 * sd).min(), (mean + 4 * sd).max())
    return u


@pytest.mark.parametrize("n", [2, 7, 100, 1000])
def test_the_kernel_agrees_with_plain_numpy(rng, n):
    location, spread = rng.normal(1e5, 1, (20, n)), rng.lognormal(0, 0.4, (20, n))
    order, errors = np.argsort(rng.random((20, n))), []
    scores, u = np.sort(rng.normal(size=n + 1)), np.empty((1, n))
    for j, column in enumerate(zip(location, spread, order, strict=True)):
        stratify(*(row[None] for row in column), scores, np.random.default_rng(j), u)
        plain = plain_stratify(*column, scores, np.random.default_rng(j))
        errors.append(np.abs(u - plain).max())
    # Single precision tips a close choice in a few columns, and all that follows it then differs.
    assert np.median(errors) < 1e-5


def usual_keys(rng, n):
    return rng.normal(0, 0.5, (n, 1)), rng.lognormal(0, 0.3, (n, 1))


def wild_keys(rng, n):
    values = [0, 1, 1e-300, 1e30, np.nan, np.inf]
    return rng.choice([*values, -np.inf], (n, 1)), rng.choice([*values, -1], (n, 1))


@pytest.mark.parametrize("n", [1, 2, 3, 13, 40, 200])
@pytest.mark.parametrize("keys", [usual_keys, wild_keys])
def test_each_draws_noise_is_uniform(rng, n, keys):
    u = pooled_uniforms(*(np.tile(key, 20_000) for key in keys(rng, n)), rng)
    assert ((u > 0) & (u < 1)).all()
    assert stats.kstest(u, "uniform", axis=1).pvalue.min() > 1e-4 / n


@pytest.mark.parametrize("n", [100, 997])
def test_columns_with_the_same_keys_are_as_if_independent(rng, n):
    u = pooled_uniforms(*(np.tile(key, 150) for key in usual_keys(rng, n)), rng)
    correlations = np.corrcoef(stats.norm.ppf(u).T)[np.triu_indices(150, 1)] * np.sqrt(n)
    assert abs(correlations.mean()) < 0.05
    assert correlations.std() == pytest.approx(1, abs=0.1)
    assert stats.kstest(u.max(axis=1) ** 150, "uniform").pvalue > 1e-3


def test_quantiles_are_steadier_than_with_stratified_noise(rng):
    mean, sd = (np.tile(key, 500) for key in usual_keys(rng, 100))
    pooled = mean + sd * stats.norm.ppf(pooled_uniforms(mean, sd, rng))
    plain = mean + sd * stats.norm.ppf(stratified_uniforms(mean, rng, sd))

    def error(values, cuts):
        return sum((values < cut).mean(0).var() for cut in cuts)

    assert error(pooled, [-0.8, 0, 0.8]) < error(plain, [-0.8, 0, 0.8]) / 4
    assert error(pooled, [-2, 2]) < error(plain, [-2, 2]) / 2
    assert pooled.mean(0).var() < pooled.var() / 2000


def test_the_median_is_steady_although_the_predictions_are_not_normal(rng):
    mean, sd = (np.tile(key, 300) for key in (rng.normal(0, 0.25, (1000, 1)), np.ones((1000, 1))))
    values = mean + stats.t.ppf(pooled_uniforms(mean, sd, rng), 6)
    assert (values < 0).sum(axis=0).var() < 1.5  # Independent noise gives 250.


def test_predictions_of_very_different_sizes_are_all_stratified(rng):
    mean = np.tile(rng.lognormal(0, 8, (1000, 1)), 100)
    values = mean + mean * stats.norm.ppf(pooled_uniforms(mean, mean, rng))
    counts = [(values < cut).sum(axis=0) for cut in np.quantile(values, np.arange(1, 20) / 20)]
    assert np.var(counts, axis=1).mean() < 0.9


def test_a_large_offset_costs_no_balance(rng):
    mean = np.tile(rng.normal(1e8, 0.5, (1000, 1)), 100)
    values = mean + stats.norm.ppf(pooled_uniforms(mean, np.ones_like(mean), rng))
    assert (values < 1e8).sum(axis=0).var() < 1.5  # Independent noise gives 220.


@pytest.mark.parametrize("location", [0.0, 1e9])
def test_draws_that_are_all_alike_and_have_no_spread_are_still_stratified(rng, location):
    u = pooled_uniforms(np.full((2000, 3), location), np.zeros((2000, 3)), rng)
    assert stats.kstest(u, "uniform").statistic.max() < 0.004
