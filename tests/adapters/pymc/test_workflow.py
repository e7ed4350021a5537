import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from mcmc_psp import (
    balanced_uniforms,
    compare,
    estimate,
    propagate,
    read_draws,
    sample_predictive,
    suggest_n,
    thin_like,
    thin_psp,
)
from tests.helpers import ARVIZ_0, assert_from_source, dataset, group_names, make_idata


@pytest.fixture(scope="module")
def fit():
    with pm.Model(coords={"group": list("abc")}) as model:
        mu, sigma = pm.Normal("mu", dims="group"), pm.HalfNormal("sigma")
        pm.Deterministic("effect", mu / sigma, dims="group")
        pm.Normal("y", mu, sigma, observed=np.random.default_rng(0).normal(size=(10, 3)))
        idata = pm.sample(200, tune=200, chains=4, cores=1, random_seed=0, progressbar=False)
    return model, idata


@pytest.mark.parametrize("n", [200, 201])
def test_the_notebook_carries_on(fit, tmp_path, n):
    model, idata = fit
    thinned = thin_psp(idata, n)
    shape = dataset(thinned)["sigma"].shape
    for group in "posterior", "sample_stats":
        assert_from_source(
            dataset(thinned, group), dataset(idata, group), dataset(thinned, "thinning")
        )
    with model:
        predictive = pm.sample_posterior_predictive(thinned, random_seed=0, progressbar=False)
        pm.sample_posterior_predictive(thinned, extend_inferencedata=True, progressbar=False)
        pm.compute_log_likelihood(thinned, progressbar=False)
        again = pm.compute_deterministics(dataset(thinned), progressbar=False)
    for result in predictive, thinned:
        assert result["posterior_predictive"]["y"].shape == (*shape, 10, 3)
    np.testing.assert_allclose(again["effect"], thinned["posterior"]["effect"])
    assert len(az.summary(thinned)) == 7
    assert az.loo(thinned).se > 0
    assert az.extract(thinned).sizes["sample"] == n
    az.plot_trace(thinned)
    plt.close("all")
    assert compare(idata, thinned).ok

    thinned.to_netcdf(tmp_path / "thinned.nc")
    stored = az.from_netcdf(tmp_path / "thinned.nc")
    assert group_names(stored) == group_names(thinned)
    for group in "posterior", "thinning":
        xr.testing.assert_equal(dataset(stored, group), dataset(thinned, group))
    xr.testing.assert_equal(dataset(thin_like(idata, stored)), dataset(thinned))


def test_a_real_fit_goes_through_every_call_on_labelled_draws(fit, tmp_path):
    model, idata = fit
    idata.to_netcdf(tmp_path / "fit.nc")
    stored = read_draws(tmp_path / "fit.nc")
    assert suggest_n(stored, 0.5) < 800
    thinned = thin_psp(stored, 60, model=model)
    assert thinned["thinning"].attrs["correction"] == "gradients"
    assert compare(stored, thinned, model=model).ok
    xr.testing.assert_equal(dataset(thin_like(idata, thinned)), dataset(thinned))
    assert sample_predictive(thinned, model)["posterior_predictive"]["y"].shape == (4, 15, 10, 3)
    sigma = dataset(thinned)["sigma"]
    assert balanced_uniforms(sigma).sizes == sigma.sizes
    for result in (
        estimate(stored, thinned, sigma, model=model),
        propagate(lambda draw: draw["sigma"], stored, 40, model=model),
    ):
        assert float(result.mean) == pytest.approx(float(dataset(idata)["sigma"].mean()), abs=0.03)


@pytest.mark.parametrize("name", ["centered_eight", "centered_eight_pymc3", "non_centered_eight"])
def test_arviz_files(outside_data, tmp_path, name):
    idata = az.from_netcdf(outside_data / "files" / "netcdf" / f"{name}.nc")
    thinned = thin_psp(idata, 200)
    thinned.to_netcdf(tmp_path / "thinned.nc")
    for group in "posterior", "posterior_predictive", "log_likelihood", "sample_stats":
        assert_from_source(
            dataset(thinned, group), dataset(idata, group), dataset(thinned, "thinning")
        )
    assert thinned["prior"].sizes["draw"] == 500


@pytest.mark.parametrize("stacked", [False, True])
def test_source_labels_pair_each_prediction_with_its_own_draw(fit, stacked):
    idata = make_idata(posterior=dataset(fit[1]))
    with pm.Model(coords={"group": list("abc")}):
        pm.Normal("y", pm.Normal("mu", dims="group"), 0.01, dims="group")
        thinned = thin_psp(az.extract(idata) if stacked else idata, 100, labels="source")
        options = {"sample_dims": ["sample"]} if stacked else {}
        predictive = pm.sample_posterior_predictive(
            thinned, var_names=["y"], random_seed=0, progressbar=False, **options
        )
    if stacked:
        y = predictive["posterior_predictive"]["y"]
        errors = y.values - az.extract(idata)["mu"].sel(sample=y["sample"].values.tolist()).values.T
    else:
        (idata.extend if ARVIZ_0 else idata.update)(predictive)
        errors = idata["posterior_predictive"]["y"] - idata["posterior"]["mu"]
    assert (errors.size, float(errors.std())) == (300, pytest.approx(0.01, rel=0.2))


def test_sequential_monte_carlo_gives_no_warning():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), 0.1, observed=[0.5])
        idata = pm.sample_smc(200, chains=2, cores=1, random_seed=0, progressbar=False)
    assert dataset(thin_psp(idata, 40))["mu"].shape == (2, 20)
