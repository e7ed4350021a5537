"""Every family at the edges of its parameters, against the sampler that PyMC has for it."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from mcmc_psp import sample_predictive
from mcmc_psp._utils.progress import silent
from mcmc_psp.adapters.pymc.graph import Noise
from mcmc_psp.predictive.families import FAMILIES
from mcmc_psp.predictive.noise import draw_balanced

COUNT = 400
INF = np.inf
PLACES = [0.0, -1e300, INF]
SCALES = [-1.0, 0.0, 1e-300, 1.0, 1e300, INF]
SHAPES = [-1.0, 0.0, 1e-300, 1e-3, 0.05, 0.2, 1.0, 1e6, 1e12, 1e300]
CHANCES = [-0.1, 0.0, 1e-300, 1e-17, 1e-9, 1e-3, 0.5, 1 - 1e-9, 1 - 1e-16, 1.0, 1.1]
TRIALS = [-1, 0, 1, 1000, 10**9, 10**15, 2**63 - 1]
RATES = [-1.0, 0.0, 1e-300, 60.0, 61.0, 1e6, 1e12, 2e16, 9e18, 1e19, 1e300, INF]
basic = pt.random.basic

EDGES = {
    pm.Normal.rv_op: (PLACES, SCALES),
    pm.HalfNormal.rv_op: (PLACES, SCALES),
    pm.Cauchy.rv_op: (PLACES, SCALES),
    basic.halfcauchy: (PLACES, SCALES),
    pm.Laplace.rv_op: (PLACES, SCALES),
    pm.Logistic.rv_op: (PLACES, SCALES),
    pm.Gumbel.rv_op: (PLACES, SCALES),
    pm.LogNormal.rv_op: ([0.0, -800.0, 800.0, -INF], SCALES),
    pm.StudentT.rv_op: (SHAPES, [0.0], [-1.0, 0.0, 1.0]),
    pm.TruncatedNormal.rv_op: ([0.0, 1e3], [-1.0, 1e-3, 1.0, 1e6], [-INF, 1.0, 50.0], [2.0, INF]),
    pm.Uniform.rv_op: ([0.0, 2.0, -1e308], [0.0, 1e-300, 1e308, INF]),
    pm.Exponential.rv_op: (SCALES,),
    basic.weibull: (SHAPES,),
    basic._gamma: (SHAPES, [-1.0, 0.0, 1.0, 1e200]),
    pm.InverseGamma.rv_op: (SHAPES, [-1.0, 0.0, 1.0]),
    pm.Beta.rv_op: (SHAPES, SHAPES),
    pm.Bernoulli.rv_op: (CHANCES,),
    pm.Binomial.rv_op: (TRIALS, CHANCES),
    pm.Poisson.rv_op: (RATES,),
    pm.Geometric.rv_op: (CHANCES,),
    pm.NegativeBinomial.rv_op: (SHAPES, CHANCES),
    # These have no inverse here, and go through their order statistics.
    pm.DiscreteUniform.rv_op: ([0, 2**60 + 1], [0, 2**60 + 3]),
    pm.BetaBinomial.rv_op: ([-1, 0, 10**15], [0.0, 1e-3, 1e12], [1.0]),
    pm.VonMises.rv_op: ([0.0], SCALES),
}


def ours(op, parameters, rng, *, truncated=False):
    """``COUNT`` draws of one element. Each parameter has the draws, or 1, along its first axis."""
    arrays = [np.atleast_1d(value) for value in parameters]
    needs = [pt.scalar(dtype=array.dtype.name) for array in arrays]
    cores = [array.ndim - 1 for array in arrays]
    value = pt.lscalar() if op.dtype == "int64" else pt.dscalar()
    noise = Noise("y", value, needs, op.name, cores, truncated, op=op)
    out = np.empty((COUNT, *(arrays[0].shape[1:] if op.ndim_supp else ())), noise.dtype)
    draw_balanced(noise, arrays, None, out, rng, silent)
    return out


def assert_alike(found, expected, case):
    """The test is on ranks, which keeps every digit of a large integer."""
    both = np.concatenate([found, expected])
    if both.dtype.kind == "f":  # The two may round differently.
        mantissa, exponent = np.frexp(np.where(np.abs(both) < 1e-305, 0, both))
        both = np.ldexp(mantissa.round(12), exponent)
    ranks = np.unique(both, return_inverse=True)[1]
    assert stats.ks_2samp(ranks[:COUNT], ranks[COUNT:], method="asymp").pvalue > 1e-4, case


def test_every_family_has_its_edges_listed():
    assert set(FAMILIES) <= {op.name for op in EDGES}


@pytest.mark.parametrize("op", EDGES, ids=lambda op: op.name)
def test_the_edges_are_drawn_or_refused_as_pymc_does(rng, op):
    for case in itertools.product(*EDGES[op]):
        try:
            with np.errstate(all="ignore"):
                expected = op.rng_fn(rng, *map(np.asarray, case), (4 * COUNT,))
        except (ValueError, OverflowError):
            expected = None
        if expected is None or (np.isnan(expected).any() and np.isfinite(case).all()):
            with pytest.raises(ValueError, match=f"{op.name} distribution of 'y'.*out of range"):
                ours(op, case, rng)
        else:
            with np.errstate(all="ignore"):
                assert_alike(ours(op, case, rng), expected, case)


@pytest.mark.parametrize("op", [op for op in EDGES if op.name in FAMILIES], ids=lambda op: op.name)
def test_quantiles_rise_from_the_least_uniform_to_the_greatest(op):
    family, u = FAMILIES[op.name], np.array([2.0**-60, 1e-9, 0.01, 0.5, 1 - 1e-9, 1 - 2.0**-53])
    for case in itertools.product(*EDGES[op]):
        parameters = [np.full(len(u), float(value)) for value in case]
        with np.errstate(all="ignore"):
            if family.is_invertible(*parameters).all():
                values = family.quantile(u, *parameters)
                rounding = 1e-9 * np.abs(values[:-1]).clip(0, 1e9)
                assert (values[1:] >= values[:-1] - rounding).all(), case


def test_an_extreme_draw_leaves_the_others_exact_and_balanced(rng):
    rate = np.where(np.arange(COUNT) % 10, 3.0, 2e16)
    y = ours(pm.Poisson.rv_op, [rate], rng)
    np.testing.assert_allclose(y[::10], 2e16, rtol=1e-7)
    assert y[rate == 3].mean() == pytest.approx(3, abs=0.015)


def test_nan_passes_to_its_own_real_value_only(rng):
    scale = np.append(np.nan, np.ones(COUNT - 1))
    assert (np.isnan(ours(pm.Gumbel.rv_op, [0.0, scale], rng)) == np.isnan(scale)).all()
    with pytest.raises(ValueError, match="NaN or out of range"):
        ours(pm.Poisson.rv_op, [scale], rng)
    scale[1] = -1
    with pytest.raises(ValueError, match="NaN or out of range"):
        ours(pm.Gumbel.rv_op, [0.0, scale], rng)


def test_infinite_degrees_of_freedom_give_a_normal(rng):
    assert stats.kstest(ours(pm.StudentT.rv_op, [INF, 0.0, 1.0], rng), "norm").statistic < 0.01


@pytest.mark.parametrize(
    ("op", "parameters", "lower", "upper"),
    [
        (pm.Poisson.rv_op, [1e-30], 1, INF),
        (pm.Poisson.rv_op, [0.0], 0, 5),
        (pm.Poisson.rv_op, [2.0], 60, INF),
        (pm.Poisson.rv_op, [1000.0], -INF, 400),
        (pm.Poisson.rv_op, [3.0], 1.5, 2.5),
        (pm.Binomial.rv_op, [500, 0.9], 0, 300),
        (pm.Binomial.rv_op, [500, 0.1], 200, INF),
        (pm.Binomial.rv_op, [5, 1.0], 1, INF),
        (pm.Geometric.rv_op, [1.0], 1, 4),
        (pm.Geometric.rv_op, [0.5], 200, INF),
        (pm.NegativeBinomial.rv_op, [0.01, 0.5], 1, INF),
        (pm.NegativeBinomial.rv_op, [300.0, 0.3], 0, 200),
        (pm.NegativeBinomial.rv_op, [2.0, 0.5], 150, INF),
    ],
)
def test_truncated_counts_follow_their_probabilities(rng, op, parameters, lower, upper):
    counts = np.arange(1000)
    counts = counts[(counts >= lower) & (counts <= upper)]
    mass = FAMILIES[op.name].frozen(*parameters).pmf(counts)
    expected = rng.choice(counts, 4 * COUNT, p=mass / mass.sum())
    found = ours(op, [*parameters, lower, upper], rng, truncated=True)
    assert np.isin(found, counts[mass > 0]).all()
    assert_alike(found, expected, parameters)


@pytest.mark.parametrize(
    ("op", "parameters", "lower", "upper"),
    [
        (pm.Poisson.rv_op, [2e16], 2e16, INF),
        (pm.Laplace.rv_op, [1.0, 0.0], 0.0, 2.0),
        (basic._gamma, [0.01, 1.0], 1e-5, INF),
        (pm.Beta.rv_op, [1e12, 1e12], 0.5, 1.0),
    ],
)
def test_truncation_without_a_safe_inverse_is_by_rejection(rng, op, parameters, lower, upper):
    expected = op.rng_fn(rng, *parameters, (50 * COUNT,))
    found = ours(op, [*parameters, lower, upper], rng, truncated=True)
    assert_alike(found, expected[(expected >= lower) & (expected <= upper)], parameters)


@pytest.mark.parametrize(
    ("op", "parameters", "message"),
    [
        (pm.Poisson.rv_op, [0.0, 1, INF], "next to no probability"),
        (pm.Poisson.rv_op, [1e5, 0, 5], "next to no probability"),
        (pm.Poisson.rv_op, [2e16, 0, 5], "next to no probability"),
        (pm.Exponential.rv_op, [1.0, 1e4, INF], "next to no probability"),
        (pm.Exponential.rv_op, [1.0, 2.0, 1.0], "lower bound above"),
        (pm.Exponential.rv_op, [-1.0, 1.0, 2.0], "out of range"),
    ],
)
def test_a_truncation_that_leaves_nothing_is_refused(rng, op, parameters, message):
    with pytest.raises(ValueError, match=message):
        ours(op, parameters, rng, truncated=True)


@pytest.mark.parametrize("p", [[1.0], [1.0, 0], [0, 1.0], [0, 0.5, 0, 0.5, 0], [1e-300, 1.0, 0]])
def test_a_category_without_probability_is_never_drawn(rng, p):
    found = ours(pm.Categorical.rv_op, [[p]], rng)
    np.testing.assert_allclose(np.bincount(found, minlength=len(p)) / COUNT, p, atol=1 / COUNT)
    assert (np.array(p)[found] > 0).all()


@pytest.mark.parametrize("p", [[0.0, 0.0], [0.7, 0.7], [-0.5, 1.5], [np.nan, 1], [INF, 0]])
def test_bad_probabilities_of_categories_are_refused(rng, p):
    with pytest.raises(ValueError, match="do not sum to 1"):
        ours(pm.Categorical.rv_op, [[p]], rng)


@pytest.mark.parametrize("scale", [0.0, 1e-280, 1.0, 1e280])
@pytest.mark.parametrize("shape", [[[1, 0.5], [0.5, 1]], [[1, -1], [-1, 1]], [[0, 0], [0, 1]]])
def test_a_covariance_may_be_singular_tiny_or_huge(rng, scale, shape):
    found = ours(basic.multivariate_normal, [[[0.0, 0.0]], [scale * np.array(shape)]], rng)
    if scale:
        np.testing.assert_allclose(np.cov(found.T / np.sqrt(scale)), shape, atol=0.1)
    else:
        assert not found.any()


@pytest.mark.parametrize("cov", [[[1, 2.0], [2, 1]], [[-1.0, 0], [0, 1]]])
def test_a_matrix_that_is_no_covariance_is_refused(rng, cov):
    with pytest.raises(ValueError, match="negative variance"):
        ours(basic.multivariate_normal, [[[0.0, 0.0]], [cov]], rng)


def test_extreme_parameters_of_a_whole_model():
    with pm.Model():
        one = pm.Normal("one")
        pm.Geometric("certain", one)
        pm.Poisson("rate", 2e16 * one)
        pm.Binomial("large", 2**60 + 1, one)
        pm.Weibull("no_scale", 2, one - 1)
        names = ["certain", "rate", "large", "no_scale"]
        y = sample_predictive({"one": np.ones(50)}, var_names=names, random_seed=0)
    y = y["posterior_predictive"]
    assert set(y["certain"].values.ravel()) == {1}
    np.testing.assert_allclose(y["rate"], 2e16, rtol=1e-7)
    assert set(y["large"].values.ravel()) == {2**60 + 1}
    assert not y["no_scale"].any()
