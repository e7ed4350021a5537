import copy
import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

from mcmc_psp import compare, sample_predictive, thin_psp
from mcmc_psp.predictive import stages
from tests.helpers import DRAWS, dataset, make_idata, make_posterior
from tests.predictive.helpers import assert_like_pymcs, predicted

SCHOOLS = ["Choate", "Deerfield", "Exeter"]


@pytest.fixture
def model():
    with pm.Model(coords={"school": SCHOOLS, "row": range(4)}) as model:
        school = pm.Data("which", [0, 1, 2, 2], dims="row")
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), dims="school")
        effect = pm.Deterministic("effect", theta[school], dims="row")
        y = pm.Normal("y", effect, 0.01, observed=np.zeros(4), shape=effect.shape, dims="row")
        pm.Poisson("count", pm.math.exp(y / 4), observed=[1, 2, 3, 4], dims="row")
        pm.Deterministic("total", y.sum())
    return model


@pytest.fixture
def idata(posterior):
    effect = (*DRAWS, "row"), posterior["theta"].values[..., [0, 1, 2, 2]]
    return make_idata(posterior=posterior.assign(effect=effect).assign_coords(row=range(4)))


@pytest.mark.parametrize("extend", [False, True])
@pytest.mark.parametrize("predictions", [False, True])
def test_the_groups_are_pymcs(model, idata, predictions, extend):
    thinned = thin_psp(idata, 40, labels="source")
    options = {"predictions": predictions, "extend_inferencedata": extend, "progressbar": False}
    with model:
        pymcs = pm.sample_posterior_predictive(copy.deepcopy(thinned), **options)
        ours = sample_predictive(thinned, **options)
    assert_like_pymcs(ours, pymcs)
    assert (ours is thinned) == extend
    group = dataset(ours, "predictions" if predictions else "posterior_predictive")
    assert (group["y"] - idata["posterior"]["effect"]).std() == pytest.approx(0.01, rel=0.1)
    np.testing.assert_allclose(group["total"], group["y"].sum("row"))


def test_new_data_and_a_new_variable(model, idata):
    with model:
        pm.set_data({"which": [2, 0]}, coords={"row": [10, 11]})
        pm.Normal("new", model["y"] * 100 - model["effect"] * 100, 1, dims="row")
        names = ["y", "new", "effect"]
        result = sample_predictive(idata, var_names=names, predictions=True, random_seed=0)
    result = {"posterior_predictive": result["predictions"]}
    theta = dataset(idata)["theta"].values
    assert predicted(result)["row"].values.tolist() == [10, 11]
    np.testing.assert_array_equal(predicted(result, "effect"), theta[..., [2, 0]])
    noise = 100 * (predicted(result) - predicted(result, "effect"))
    assert float((predicted(result, "new") - noise).std()) == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", ["b", "twice"])
def test_stored_variables_are_kept_or_drawn_anew_as_in_pymc(name, changed):
    with pm.Model():
        pm.Deterministic("twice", 2 * pm.Normal("b", pm.Data("centre", [0.0]), 1e-3))
        idata = make_idata(
            posterior=xr.Dataset({"b": ((*DRAWS, "k"), np.full((1, 8, 1), 5.0))}),
            constant_data=xr.Dataset({"centre": ("j", [0.0])}),
        )
        pm.set_data({"centre": [9.0 * changed]})
        pymcs = pm.sample_posterior_predictive(idata, var_names=[name], progressbar=False)
        ours = sample_predictive(idata, var_names=name)
    np.testing.assert_allclose(predicted(ours, name), predicted(pymcs, name), atol=0.1)
    assert not np.shares_memory(predicted(ours, name).values, idata["posterior"]["b"].values)


def test_any_layout_of_draws(model, idata):
    posterior = dataset(idata)
    for data in (
        az.extract(idata, num_samples=50),
        posterior.transpose("school", "row", "draw", "chain"),
        posterior.drop_vars("effect").isel(school=[2, 0, 1]),
        thin_psp(posterior, 41),
    ):
        y = predicted(sample_predictive(data, model, var_names="y"))
        assert abs(y.sel(row=1) - data["theta"].sel(school="Deerfield")).max() < 0.06
        assert y.sel(row=1).size == data["mu"].size


def test_seeds(model, idata, monkeypatch):
    first, other = (predicted(sample_predictive(idata, model, random_seed=s)) for s in (1, 2))
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)
    assert first.equals(predicted(sample_predictive(idata, model, random_seed=1)))
    assert not first.equals(other)


def test_what_cannot_be_balanced_is_drawn_by_pymc_with_one_warning(posterior):
    def shared_noise(mu, rng, size):
        return mu + rng.normal() + np.zeros(size)

    with pm.Model():
        mu = pm.Normal("mu")
        custom = pm.CustomDist("custom", mu, random=shared_noise, shape=3)
        pm.AR("series", 0.8, init_dist=pm.Normal.dist(mu), shape=6)
        pm.Normal("y", custom, 0.01)
        with pytest.warns(UserWarning, match="'custom', 'series'|'series', 'custom'") as caught:
            result = sample_predictive(
                posterior, var_names=["custom", "series", "y"], random_seed=0
            )
    assert ["'y'" in str(w.message) for w in caught if "balanced" in str(w.message)] == [False]
    custom, series = (
        predicted(result, name).values.reshape(800, -1) for name in ("custom", "series")
    )
    assert np.ptp(custom, axis=1).max() == 0
    assert np.std(custom[:, 0] - posterior["mu"].values.ravel()) == pytest.approx(1, abs=0.1)
    assert np.abs(predicted(result).values.reshape(800, 3) - custom).max() < 0.06
    assert np.std(series[:, 1:] - 0.8 * series[:, :-1]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("shared_mean", [True, False])
def test_sums_and_maxima_over_observations_are_pymcs(shared_mean):
    posterior = make_posterior(4, 500)
    with pm.Model():
        mean = pm.Normal("mu") * (np.ones(40) if shared_mean else np.linspace(-1, 1, 40)) / 5
        pm.Normal("normal", mean)
        pm.Poisson("poisson", 3 * pm.math.exp(mean))
        pm.Bernoulli("bernoulli", logit_p=mean)
        pm.MvNormal("vector", mean, np.eye(40) + 0.1)
        options = {"var_names": ["normal", "poisson", "bernoulli", "vector"], "random_seed": 0}
        pymcs = pm.sample_posterior_predictive(posterior, progressbar=False, **options)
        ours = sample_predictive(posterior, **options)
    for name in options["var_names"]:
        a, b = (predicted(result, name).values.reshape(2000, 40) for result in (pymcs, ours))
        for statistic in np.sum, np.max, np.std:
            pair = statistic(a, axis=1), statistic(b, axis=1)
            assert stats.ks_2samp(*pair, method="asymp").pvalue > 1e-3
        spreads = [np.corrcoef(x.T)[np.triu_indices(40, 1)].std() for x in (a, b)]
        # A vector's elements are balanced against each other, so its correlations err less.
        assert (0.7 if name == "vector" else 0.85) < spreads[1] / spreads[0] < 1.15


def test_large_covariances_go_in_batches_and_singular_ones_work(posterior, monkeypatch):
    monkeypatch.setattr(stages, "_PARAMETER_BYTES", 8 * 36 * 100)
    with pm.Model():
        cov = pm.HalfNormal("tau") * np.kron(np.eye(3), np.ones((2, 2)))
        pm.MvNormal("y", np.zeros(6), cov)
        y = predicted(sample_predictive(posterior, var_names="y", random_seed=0))
    z = (y / np.sqrt(posterior["tau"])).values.reshape(800, 6)
    np.testing.assert_allclose(z[:, 0::2], z[:, 1::2], atol=1e-6)
    np.testing.assert_allclose([z.mean(0), z.std(0) - 1], 0, atol=0.02)


def test_compare_says_how_to_judge_predictions(model, idata):
    full, few = (sample_predictive(d, model, random_seed=0) for d in (idata, thin_psp(idata, 100)))
    result = compare(full, few, group="posterior_predictive", var_names="count")
    assert result.ok
    assert result.summary.loc["mean", "gain"] > 5
    assert "Make both with sample_predictive" in str(result)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[["mu"]].rename(mu="other"), {}, "does not match.*other"),
        (lambda d: d.assign(theta=d["mu"]), {}, r"'theta' has shape \(\)"),
        (lambda d: d.assign(theta=d["theta"][..., :2].rename(school="k")), {}, r"model has \(3,\)"),
        (lambda d: thin_psp(d, 40, per_variable=True), {}, "not joint"),
        (lambda d: thin_psp(d, 8, method="mm", var_names="~theta"), {}, "no values for 'theta'"),
        (lambda d: d, {"var_names": "z"}, "'z', which the model lacks"),
        (lambda d: d, {"var_names": pm.Normal.dist()}, "takes names"),
        (lambda d: d, {"extend_inferencedata": True}, "no groups to extend"),
        (lambda d: d, {"model": None}, "There is no model"),
        (lambda d: d, {"model": "model"}, "Pass a pymc.Model"),
        (lambda d: d * np.nan, {"var_names": "count"}, "poisson distribution of 'count'"),
    ],
)
def test_bad_input(model, posterior, change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_predictive(change(posterior), **{"model": model} | options)


def test_a_result_too_large_for_memory(posterior):
    with pm.Model(), pytest.raises(MemoryError, match="Predicting from 800 draws"):
        sample_predictive(posterior, var_names=pm.Normal("y", pm.Normal("mu"), shape=10**9).name)


def test_without_pymc():
    script = "import sys, mcmc_psp; sys.modules['pymc'] = None; mcmc_psp.sample_predictive({})"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "needs PyMC, which is not installed" in result.stderr


def test_new_labels_of_the_same_length_count_as_a_change(rng):
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        level = pm.Deterministic("level", pm.Normal("mu") * pt.ones(model.dim_lengths["site"]))
        pm.Normal("y", level, 0.01, observed=[0.0, 0.0])
    variables = {"mu": (DRAWS, np.zeros((1, 20))), "level": ((*DRAWS, "site"), np.ones((1, 20, 2)))}
    draws = xr.Dataset(variables, {"chain": [0], "draw": range(20), "site": ["a", "b"]})
    idata = make_idata(posterior=draws, constant_data=xr.Dataset())
    for labels, expected in (["a", "b"], 1), (["c", "d"], 0):
        model.set_dim("site", 2, labels)
        for predict in pm.sample_posterior_predictive, sample_predictive:
            y = predict(idata, model, progressbar=False)["posterior_predictive"]["y"]
            assert float(y.mean()) == pytest.approx(expected, abs=0.02)


def test_pymcs_other_keywords():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[0.0, 1.0])
    draws = {"mu": np.arange(4.0)}
    idata_kwargs = {"dims": {"y": ["side"]}, "coords": {"side": ["left", "right"]}}
    result = sample_predictive(trace=draws, model=model, idata_kwargs=idata_kwargs, backend="c")
    assert result["posterior_predictive"]["y"].get_index("side").tolist() == ["left", "right"]
    with pytest.raises(ValueError, match="backend"):
        sample_predictive(draws, model, backend="c", compile_kwargs={"mode": "FAST_COMPILE"})
    with pytest.raises(Exception, match="(?i)abacus"):
        sample_predictive(draws, model, backend="abacus")
    for arguments in {}, {"data": draws, "trace": draws}:
        with pytest.raises(TypeError, match="draws once"):
            sample_predictive(model=model, **arguments)
