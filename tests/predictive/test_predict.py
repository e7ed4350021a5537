"""`predict` against a long run of PyMC's own predictive from the same draws."""

import pickle
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

from mcmc_psp import InputWarning, predict

DRAW_COUNT, REPEATS = 6, 2500
LEVELS = [0.03, 0.3, 0.5, 0.9]
X, NEW = np.linspace(0, 3, 6)[:, None], np.array([[0.4], [1.9], [4.0]])
OFFSETS = np.array([-0.5, 0.0, 1.0])


def draws(**extra):
    rng = np.random.default_rng(0)
    return {"a": rng.normal(0.5, 0.5, DRAW_COUNT), "s": rng.uniform(0.6, 1.4, DRAW_COUNT), **extra}


def long_run(model, posterior, names):
    """(draws, repeats, ...) for each name."""
    arrays = {}
    for name, values in posterior.items():
        dims = ("chain", "draw", *(f"{name}_{k}" for k in range(values.ndim - 1)))
        arrays[name] = dims, np.repeat(values[:, None], REPEATS, axis=1)
    dataset = xr.Dataset(arrays, {"chain": range(DRAW_COUNT), "draw": range(REPEATS)})
    options = {"random_seed": 1, "progressbar": False, "return_inferencedata": False}
    return pm.sample_posterior_predictive(dataset, model, var_names=names, **options)


def assert_agrees(prediction, name, sample):
    sample = sample.astype(float)
    pooled = sample.reshape(-1, *sample.shape[2:])
    count, centred = len(pooled), pooled - pooled.mean(0)

    def assert_mean_of(found, values):
        error = np.abs(np.asarray(found) - values.mean(0))
        assert (error <= 6 * values.std(0) / np.sqrt(count) + 5 / count).all(), (name, error)

    assert prediction.mean[name].shape == pooled.shape[1:]
    assert_mean_of(prediction.mean[name], pooled)
    assert_mean_of(prediction.sd[name] ** 2, centred**2)
    within = (sample - sample.mean(1, keepdims=True)).reshape(pooled.shape) ** 2
    assert_mean_of(prediction.within_variance[name], within)
    total = prediction.within_variance[name] + prediction.between_variance[name]
    np.testing.assert_allclose(total, prediction.sd[name] ** 2)

    for level, quantile in zip(LEVELS, prediction.quantile(LEVELS)[name].values, strict=True):
        under = prediction.probability(below={name: quantile})[name]
        over = prediction.probability(above={name: quantile})[name]
        assert (under <= level + 1e-6).all(), name
        assert (over <= 1 - level + 1e-6).all(), name
        assert_mean_of(under, pooled < quantile)
        assert_mean_of(over, pooled > quantile)

    low, high = np.moveaxis(prediction.hdi(0.8)[name].values, -1, 0)
    assert (np.mean((pooled >= low) & (pooled <= high), axis=0) > 0.78).all(), name
    ordered, inside = np.sort(pooled, axis=0), int(0.82 * count)
    assert (high - low <= (ordered[inside:] - ordered[:-inside]).min(0) + 1e-9).all(), name


def check(build, method, posterior=None):
    """``build`` adds the variables to predict, given a location with three elements and a scale."""
    posterior = posterior or draws()
    with pm.Model() as model:
        a, s = pm.Normal("a"), pm.HalfNormal("s")
        # Data of no fixed shape make PyMC find the variables' sizes as it runs.
        names = [var.name for var in build(a + pm.Data("offsets", OFFSETS), s)]
    prediction = predict(posterior, model, var_names=names)
    reference = long_run(model, posterior, names)
    for name in names:
        assert_agrees(prediction, name, reference[name])
    methods = {name: prediction.to_dataset()[f"{name}_mean"].attrs["method"] for name in names}
    assert {name for name in names if not methods[name].endswith(method)} == set(), methods
    xr.testing.assert_identical(pickle.loads(pickle.dumps(prediction)).sd, prediction.sd)


def common(m, s):
    return [
        pm.Normal("normal", m, s),
        pm.NegativeBinomial("negative binomial", mu=4 * pt.exp(m), alpha=3 * s),
        pm.Censored("censored", pm.Normal.dist(m, s), lower=0, upper=None),
    ]


def continuous(m, s):
    return [
        pm.StudentT("t", nu=8 * s + 4, mu=m, sigma=s),
        pm.LogNormal("lognormal", m, s / 3),
        pm.Gamma("gamma", 2 * s, pt.exp(m)),
        pm.InverseGamma("inverse gamma", 9 + s, 9 * pt.exp(m)),
        pm.Beta("beta", 2 * s, 1 + pt.exp(m)),
        pm.Exponential("exponential", pt.exp(m)),
        pm.Weibull("weibull", 2 * s, pt.exp(m)),
        pm.HalfNormal("half normal", s, shape=(2, 2)),
        pm.Laplace("laplace", m, s),
        pm.Logistic("logistic", m, s),
        pm.Gumbel("gumbel", m, s),
        pm.Uniform("uniform", m, m + s),
        pm.Deterministic("mirrored", 3 - pm.Gamma("load", 3, s) * (m - 0.2)),
    ]


def counts(m, s):
    return [
        pm.Bernoulli("bernoulli", logit_p=m),
        pm.Binomial("binomial", np.array([3, 20, 400]), logit_p=m),
        pm.Poisson("poisson", pt.exp(3 * m)),
        pm.Geometric("geometric", pm.math.sigmoid(-m)),
        pm.Categorical("categorical", logit_p=m * s),
        pm.OrderedLogistic("ordered", m, np.array([-1.0, 0.5, 1.5]), compute_p=False),
    ]


def mixtures(m, s):
    share = pm.math.sigmoid(m)
    return [
        pm.ZeroInflatedPoisson("zero-inflated", share, 4 * s),
        pm.ZeroInflatedNegativeBinomial("zero-inflated counts", share, mu=6 * s, alpha=2),
        pm.HurdlePoisson("hurdle", share, 2 * s),
        pm.HurdleGamma("hurdle gamma", share, 3, s),
        pm.NormalMixture("stacked", [0.3, 0.7], pt.stack([m, m + 5], axis=-1), s),
        pm.Mixture("listed", [0.6, 0.4], [pm.Normal.dist(m, s), pm.Gamma.dist(9, s)]),
        pm.Mixture(
            "vectors", [0.5, 0.5], [pm.MvNormal.dist(k * m, s * np.eye(3)) for k in (1, -2)]
        ),
    ]


def bounded(m, s):
    rate = 3 * pt.exp(m)
    return [
        pm.TruncatedNormal("truncated normal", m, s, lower=0.5),
        pm.Truncated("far tail", pm.Normal.dist(m, s), lower=9, upper=10),
        pm.Truncated("truncated gamma", pm.Gamma.dist(2, s), lower=1, upper=rate + 1),
        pm.Truncated("truncated poisson", pm.Poisson.dist(rate), lower=2, upper=9),
        pm.Truncated("truncated geometric", pm.Geometric.dist(s / 5), lower=3),
        pm.Censored("censored counts", pm.NegativeBinomial.dist(mu=rate, alpha=2), 1, 6),
        pm.Censored("censored weibull", pm.Weibull.dist(2 * s, rate), None, 4.0),
        pm.Censored("censored t", pm.StudentT.dist(nu=9, mu=m, sigma=s), 0, s + 1),
        pm.Censored("censored hurdle", pm.ZeroInflatedPoisson.dist(0.7, rate), None, 4),
    ]


def emulator(m, s):
    gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(m[0]), cov_func=pm.gp.cov.Matern32(1, s))
    gp.marginal_likelihood("runs", X, np.sin(X[:, 0]), sigma=s / 5)
    return gp, gp.conditional("f", NEW)


def normal_algebra(m, s):
    gp, f = emulator(m, s)
    g = gp.conditional("g", NEW, pred_noise=True)
    return [
        f,
        pm.Deterministic("in units", 100 - 7 * f / s),
        pm.Normal("measured", f, s, shape=f.shape),
        pm.Deterministic("stacked", pt.stack([f, 2 * g]).T[1:]),
        pm.Deterministic("difference", f - g),
    ]


def no_closed_form(m, s):
    _, f = emulator(m, s)
    return [
        pm.Deterministic("chance", pm.math.sigmoid(2 * f)),
        pm.Deterministic("doubled", f + f),
        pm.SkewNormal("skewed", mu=m, sigma=s, alpha=3),
    ]


def combined_elements(m, s):
    _, f = emulator(m, s)
    return [
        pm.Deterministic("peak", f.max()),
        pm.Deterministic("step", f[1:] - f[:-1]),
        pm.Dirichlet("shares", pt.exp(m)),
        pm.CustomDist("custom", m, random=lambda m, rng, size: rng.normal(m, size=size)),
    ]


def noise_on_noise(m, s):
    _, f = emulator(m, s)
    return [pm.Poisson("events", pt.exp(f)), pm.Normal("spread", f, pt.exp(f / 2))]


def test_common_families():
    check(common, "closed form")


def test_a_prior_is_not_given_for_a_posterior_in_silence():
    with pm.Model():
        a, s = pm.Normal("a"), pm.HalfNormal("s")
        pm.Normal("y", a, s, observed=0.0)
        pm.Normal("new", a)
        with pytest.warns(InputWarning, match="To predict 'new', pass var_names"):
            predict(draws())
        with pytest.warns(InputWarning, match="not the posterior, is used for 'a'"):
            predict({"s": draws()["s"]}, var_names="y")
        # PyMC 5 draws a named parameter anew, and PyMC 6 reuses it.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mean = predict(draws(), var_names=["a", "new"]).mean["a"].item()
    is_warned = any("is used for 'a'" in str(warning.message) for warning in caught)
    assert mean == pytest.approx(0 if is_warned else draws()["a"].mean())


@pytest.mark.slow
@pytest.mark.parametrize("build", [continuous, counts, mixtures, bounded, normal_algebra])
def test_closed_forms(build):
    check(build, "closed form")


@pytest.mark.slow
@pytest.mark.parametrize("build", [no_closed_form, combined_elements])
def test_replicates(build):
    check(build, "replicates a draw")


@pytest.mark.slow
def test_noise_on_noise():
    check(noise_on_noise, "then closed form")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Potentials")
def test_every_kind_of_gaussian_process(rng):
    y, axes = np.sin(X[:, 0]), [X[:3], X[:2]]
    grid = np.hstack([NEW, NEW[::-1]])

    def build(m, s):
        cov = pm.gp.cov.ExpQuad(1, s / 2)
        sparse = pm.gp.MarginalApprox(cov_func=cov, approx="FITC")
        sparse.marginal_likelihood("sparse runs", X, X[::2], y, sigma=s)
        kron = pm.gp.MarginalKron(cov_funcs=[cov, cov])
        kron.marginal_likelihood("kron runs", axes, y, sigma=s)
        latent, heavy = pm.gp.Latent(cov_func=cov), pm.gp.TP(scale_func=cov, nu=5)
        latent_kron = pm.gp.LatentKron(cov_funcs=[cov, cov])
        latent.prior("u", X), heavy.prior("v", X), latent_kron.prior("w", axes)
        return [
            sparse.conditional("sparse", NEW),
            kron.conditional("kron", grid),
            latent.conditional("latent", NEW),
            pm.Deterministic("heavy", 2 * heavy.conditional("tp", NEW) + 1),
            latent_kron.conditional("latent kron", grid),
        ]

    rotated = {f"{name}_rotated_": rng.normal(size=(DRAW_COUNT, 6)) for name in "uvw"}
    check(build, "closed form", draws(**rotated))
