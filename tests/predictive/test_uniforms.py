import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcmc_psp import balanced_uniforms
from mcmc_psp.predictive.uniforms import stratified_uniforms


@given(st.integers(1, 300), st.booleans(), st.integers(0, 2**32))
def test_each_stratum_gets_one_draw(n, with_spread, seed):
    rng = np.random.default_rng(seed)
    location = rng.choice([0, 1, 2.5, np.nan, np.inf, -np.inf], (n, 3))
    u = stratified_uniforms(location, rng, rng.random((n, 3)) if with_spread else None)
    assert (np.sort(np.floor(u * n), axis=0) == np.arange(n)[:, None]).all()


@pytest.mark.parametrize("n", [3, 13, 37, 72])
@pytest.mark.parametrize("with_spread", [False, True])
def test_every_draw_is_equally_likely_to_get_every_stratum(rng, n, with_spread):
    location, spread = np.repeat(rng.random((2, n, 1)), 20_000, axis=2)
    u = stratified_uniforms(location, rng, spread if with_spread else None)
    counts = np.array([np.bincount((row * n).astype(int), minlength=n) for row in u])
    assert stats.chi2_contingency(counts).pvalue > 1e-3


@pytest.mark.parametrize("n", [100, 997, 1000])
def test_columns_that_rank_alike_are_as_if_independent(n):
    u = balanced_uniforms(np.tile(np.arange(n)[:, None], 150), random_seed=0)
    correlations = np.corrcoef(stats.norm.ppf(u).T)[np.triu_indices(150, 1)] * np.sqrt(n)
    assert abs(correlations.mean()) < 0.05
    assert correlations.std() == pytest.approx(1, abs=0.1)
    assert stats.kstest(u.max(axis=1) ** 150, "uniform").pvalue > 1e-3


def test_quantiles_gain_from_the_ranks_and_tails_from_the_spread(rng):
    mean, sd = rng.normal(0, 0.5, (1000, 1)), rng.lognormal(0, 0.3, (1000, 1))

    def gain(cut, location, spread=None):
        arrays = [None if a is None else np.tile(a, 300) for a in (location, spread)]
        below = mean + sd * stats.norm.ppf(stratified_uniforms(arrays[0], rng, arrays[1])) < cut
        return below.var() / 1000 / below.mean(0).var()

    assert gain(0, mean) > 2.5 * gain(0, rng.random((1000, 1)))
    assert gain(2, mean, sd) > 1.5 * gain(2, mean)


def test_the_type_and_the_labels_are_kept(posterior):
    turned = posterior.transpose("school", "draw", "chain")
    noise = balanced_uniforms(turned, random_seed=0)
    xr.testing.assert_equal(0 * noise, 0 * turned)
    assert abs(noise.mean(["chain", "draw"]) - 0.5).to_dataarray().max() < 1e-4
    assert abs(xr.corr(noise["mu"], noise["tau"])) < 0.15
    xr.testing.assert_equal(noise, balanced_uniforms(turned, random_seed=0))
    stacked = balanced_uniforms(posterior["theta"].stack(sample=["chain", "draw"]))
    assert abs(stacked.mean("sample") - 0.5).max() < 1e-4
    frame = posterior[["mu", "tau"]].to_dataframe()
    pd.testing.assert_frame_equal(balanced_uniforms(frame).mul(0), frame.abs().mul(0))
    assert balanced_uniforms(frame["mu"]).index.equals(frame.index)
    assert balanced_uniforms([[1, 2]] * 5).shape == (5, 2)


@pytest.mark.parametrize(
    ("like", "message"),
    [(3.0, "for each draw"), (["a"], "real numbers"), (xr.DataArray([1.0]), "chain and draw")],
)
def test_bad_input(like, message):
    with pytest.raises((TypeError, ValueError), match=message):
        balanced_uniforms(like)
