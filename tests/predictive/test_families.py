"""Each family is drawn by PyMC and by us, with parameters that vary by draw and by observation."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

from mcmc_psp import sample_predictive
from tests.helpers import DRAWS

pytestmark = pytest.mark.slow
COUNT, COPIES = 600, 24
SHAPE = 2, COPIES
CORRELATION = np.array([[1, 0.7], [0.7, 1]])


def mixed(weight):
    return pt.stack([weight, 1 - weight], axis=-1)


def gp_prediction(name, m, s, _):
    x = np.linspace(0, 3, 4)[:, None]
    gp = pm.gp.Marginal(cov_func=s[0, 0] ** 2 * pm.gp.cov.ExpQuad(1, 0.5))
    gp.marginal_likelihood(f"{name} fit", x, np.ones(4), sigma=m[0, 0] / 4)
    # Pairs of points that lie far from the data and from each other are copies of one pair.
    new = (10.0 * np.arange(1, COPIES + 1) + np.array([[0], [0.4]])).reshape(-1, 1)
    return pm.Deterministic(name, gp.conditional(f"{name} new", new).reshape(SHAPE))


def vector(distribution, **options):
    def make(name, m, s, _):
        scale = {key: value(s[0, 0]) for key, value in options.items()}
        copies = distribution(f"{name} copies", mu=m[:, 0], shape=SHAPE[::-1], **scale)
        return pm.Deterministic(name, copies.T)

    return make


# m is a positive location, s a scale and p a probability.
FAMILIES = {
    "Normal": lambda k, m, s, p: pm.Normal(k, m, s, shape=SHAPE),
    "StudentT": lambda k, m, s, p: pm.StudentT(k, nu=6 + m, mu=m, sigma=s, shape=SHAPE),
    "LogNormal": lambda k, m, s, p: pm.LogNormal(k, m / 3, s / 3, shape=SHAPE),
    "Gamma": lambda k, m, s, p: pm.Gamma(k, mu=m, sigma=s, shape=SHAPE),
    "InverseGamma": lambda k, m, s, p: pm.InverseGamma(k, 5 + s, m, shape=SHAPE),
    "Beta": lambda k, m, s, p: pm.Beta(k, mu=p, nu=5 * s, shape=SHAPE),
    "Exponential": lambda k, m, s, p: pm.Exponential(k, m, shape=SHAPE),
    "Weibull": lambda k, m, s, p: pm.Weibull(k, 1 + s, m, shape=SHAPE),
    "HalfNormal": lambda k, m, s, p: pm.HalfNormal(k, m, shape=SHAPE),
    "Laplace": lambda k, m, s, p: pm.Laplace(k, m, s, shape=SHAPE),
    "Logistic": lambda k, m, s, p: pm.Logistic(k, m, s, shape=SHAPE),
    "Gumbel": lambda k, m, s, p: pm.Gumbel(k, m, s, shape=SHAPE),
    "Cauchy": lambda k, m, s, p: pm.Deterministic(k, pt.arctan(pm.Cauchy("c", m, s, shape=SHAPE))),
    "HalfCauchy": lambda k, m, s, p: pm.Deterministic(
        k, pt.arctan(pm.HalfCauchy("h", m, shape=SHAPE))
    ),
    "Uniform": lambda k, m, s, p: pm.Uniform(k, m, m + 3 * s, shape=SHAPE),
    "Bernoulli": lambda k, m, s, p: pm.Bernoulli(k, p, shape=SHAPE),
    "Binomial": lambda k, m, s, p: pm.Binomial(k, np.array([[7], [400]]), p, shape=SHAPE),
    "Poisson": lambda k, m, s, p: pm.Poisson(k, m * np.array([[1], [50]]), shape=SHAPE),
    "NegativeBinomial": lambda k, m, s, p: pm.NegativeBinomial(
        k, mu=m**4, alpha=3 * s, shape=SHAPE
    ),
    "Geometric": lambda k, m, s, p: pm.Geometric(k, p, shape=SHAPE),
    "Categorical": lambda k, m, s, p: pm.Categorical(
        k, pt.stack([1 - p, p / 2, p / 2], axis=-1), shape=SHAPE
    ),
    "OrderedLogistic": lambda k, m, s, p: pm.OrderedLogistic(k, m, [1, 2, 4], shape=SHAPE),
    "OrderedProbit": lambda k, m, s, p: pm.OrderedProbit(k, m, [1, 2, 4], shape=SHAPE),
    "ZeroInflatedPoisson": lambda k, m, s, p: pm.ZeroInflatedPoisson(k, p, 2 * m, shape=SHAPE),
    "ZeroInflatedBinomial": lambda k, m, s, p: pm.ZeroInflatedBinomial(k, p, 9, p, shape=SHAPE),
    "ZeroInflatedNegativeBinomial": lambda k, m, s, p: pm.ZeroInflatedNegativeBinomial(
        k, p, mu=m, alpha=s, shape=SHAPE
    ),
    "HurdlePoisson": lambda k, m, s, p: pm.HurdlePoisson(k, p, m, shape=SHAPE),
    "TruncatedNormal": lambda k, m, s, p: pm.TruncatedNormal(k, m, s, lower=1.5, shape=SHAPE),
    "Truncated Gamma": lambda k, m, s, p: pm.Truncated(k, pm.Gamma.dist(m, s), 1, 6, shape=SHAPE),
    "Truncated Poisson": lambda k, m, s, p: pm.Truncated(k, pm.Poisson.dist(m), 1, 5, shape=SHAPE),
    "Truncated Weibull": lambda k, m, s, p: pm.Truncated(
        k, pm.Weibull.dist(s, m), 1, 9, shape=SHAPE
    ),
    "Censored": lambda k, m, s, p: pm.Censored(k, pm.Normal.dist(m, s), 1, 4, shape=SHAPE),
    "NormalMixture": lambda k, m, s, p: pm.NormalMixture(
        k, mixed(p), pt.stack([m, m / 2], axis=-1), s[0, 0], shape=SHAPE
    ),
    "Mixture": lambda k, m, s, p: pm.Mixture(
        k, mixed(p), [pm.Gamma.dist(m, 1), pm.Normal.dist(m, s)], shape=SHAPE
    ),
    "SkewNormal": lambda k, m, s, p: pm.SkewNormal(k, mu=m, sigma=s, alpha=3, shape=SHAPE),
    "BetaBinomial": lambda k, m, s, p: pm.BetaBinomial(k, alpha=m, beta=3 / s, n=12, shape=SHAPE),
    "MvNormal": vector(pm.MvNormal, cov=lambda s: s**2 * CORRELATION),
    "MvStudentT": vector(pm.MvStudentT, scale=lambda s: s**2 * CORRELATION, nu=lambda s: 9 + s),
    "GP": gp_prediction,
}


@pytest.fixture(scope="module")
def predictions():
    """PyMC's, ours, and ours from slightly wrong parameters. Draws alternate between two values."""
    with pm.Model():
        a = pm.Normal("a")
        m, s = (1.5 + a) * np.array([[1.0], [1.7]]), (1 + a / 2) * np.array([[1.0], [0.8]])
        for name, make in FAMILIES.items():
            make(name, m, s, m / 6)
        draws = xr.Dataset({"a": (DRAWS, np.tile([0.0, 1.0], (2, COUNT // 4)))})
        options = {"var_names": list(FAMILIES), "random_seed": 0, "progressbar": False}
        results = (
            pm.sample_posterior_predictive(draws, **options),
            sample_predictive(draws, **options),
            sample_predictive(draws + 0.5, **options),
        )
    return [result["posterior_predictive"] for result in results]


def by_cell(predicted, name):
    """(value of the draw, kind of observation, draws, copies)."""
    return predicted[name].values.reshape(-1, 2, *SHAPE).transpose(1, 2, 0, 3)


def least_p_value(first, second, name):
    cells = zip(*(by_cell(p, name).reshape(4, -1) for p in (first, second)), strict=True)
    return min(stats.ks_2samp(a, b, method="asymp").pvalue for a, b in cells)


def gain_in_the_mean(predicted, name):
    """The variance that independent noise would leave in a copy's mean, over what there is."""
    cells = by_cell(predicted, name)
    independent = cells.var(axis=(2, 3)).mean() / COUNT
    return independent / max(cells.mean(axis=(0, 2)).var(axis=1, ddof=1).mean(), 1e-12)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_draws_follow_pymcs_distribution(predictions, name):
    pymcs, ours, control = predictions
    assert (ours[name].dtype, ours[name].sizes) == (pymcs[name].dtype, pymcs[name].sizes)
    assert least_p_value(pymcs, ours, name) > 1e-4
    assert least_p_value(pymcs, control, name) < 1e-4


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mean_has_less_error(predictions, name):
    pymcs, ours, _ = predictions
    assert gain_in_the_mean(ours, name) > 4
    assert gain_in_the_mean(pymcs, name) < 2.5


@pytest.mark.parametrize("name", ["MvNormal", "MvStudentT", "GP"])
def test_correlations_within_a_vector_are_kept(predictions, name):
    pymcs, ours = (np.corrcoef(by_cell(p, name)[1].reshape(2, -1))[0, 1] for p in predictions[:2])
    assert ours == pytest.approx(pymcs, abs=0.03)
    assert ours > 0.6
