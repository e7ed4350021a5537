"""``predict(full=)`` sharpens the band of a variable without noise, and never blunts it."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special

from mcmc_psp import InputWarning, predict, select_draws, thin_psp
from mcmc_psp.predictive.conditionals import PointMass
from mcmc_psp.predictive.extension import Extension
from mcmc_psp.predictive.marginals import Marginals, Part
from mcmc_psp.uq.surrogate.chain import Chain
from tests.helpers import DRAWS, make_idata
from tests.predictive.generated_models import CALLS, HAS_SAMPLE_VARS, BlackBox

LEVELS = np.array([0.05, 0.25, 0.75, 0.95])
T = np.linspace(0.5, 2, 6)
FUNCTIONS = {
    "wave": lambda x: np.exp(x[:, :1] / 4) * np.cos(T * (2 + x[:, 1:2] / 3)) + x[:, 2:] / 9,
    "chance": lambda x: special.expit(4 + 3 * T * x[:, :1] + x[:, 1:2]),
    "growth": lambda x: np.exp(T * x[:, :1] + x[:, 1:2]),
    "cliff": lambda x: x[:, :1] + 9 * (x[:, 1:2] > T - 1),
    "two-sided noise": lambda x: np.sign(np.sin(1e5 * T * x[:, :1])) + np.sin(1e5 * x[:, 1:2]) / 9,
}


def errors(name, n, corrected, seeds=4):
    """Squared errors in the mean and in four chances, of the kept values and their extension."""
    truth = FUNCTIONS[name](np.random.default_rng(99).normal(size=(200_000, 3)))
    cuts, found = np.quantile(truth, LEVELS, axis=0), []
    for seed in range(seeds):
        x = np.random.default_rng(seed).normal(size=(2000, 3))
        rows = select_draws(x, n, gradients=-x if corrected else None)
        values = FUNCTIONS[name](x[rows])
        kept = [Part(np.arange(len(T)), PointMass(values.T[..., None]))]
        for parts in kept, Extension(Chain(x, None, None), rows, corrected)(values):
            marginals = Marginals(len(T), parts)
            chances = np.array([marginals.probability(None, cut) for cut in cuts])
            mean = (marginals.moments()[0] - truth.mean(0)) / truth.std(0)
            found.append([np.mean(mean**2), np.mean((chances - LEVELS[:, None]) ** 2)])
    return np.reshape(found, (seeds, 2, 2)).mean(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wave", "chance", "growth"])
def test_a_smooth_band_gains_severalfold(name):
    kept, extended = errors(name, 50, corrected=False)
    assert extended[1] < kept[1] / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cliff", "two-sided noise"])
def test_what_no_surrogate_can_learn_loses_nothing(name):
    kept, extended = errors(name, 50, corrected=False, seeds=8)
    assert (extended < 1.4 * kept).all()


@pytest.mark.slow
def test_a_correction_is_not_undone():
    kept, extended = errors("wave", 500, corrected=True)
    assert kept[0] < 1 / 2000 / 10  # Far below the chain's own error.
    assert (extended < 1.3 * kept).all()


@pytest.mark.slow
def test_a_stride_gains_too(rng):
    x, rows = rng.normal(size=(2000, 3)), np.arange(0, 2000, 50)
    values = FUNCTIONS["wave"](x)
    parts = Extension(Chain(x, None, None), rows, False, is_even=False)(values[rows])
    errors = Marginals(len(T), parts).quantiles(LEVELS) - np.quantile(values, LEVELS, axis=0)
    assert np.abs(errors / values.std(0)).mean() < 0.05


@pytest.fixture
def full(rng):
    return xr.Dataset({"k": ((*DRAWS, "pair"), rng.normal(size=(2, 300, 2)))})


def test_the_model_is_not_run_again_and_may_have_new_data(full):
    with pm.Model() as model:
        scale = pm.Data("scale", 1.0)
        simulated = BlackBox("box", noise=0)(pm.Normal("k", shape=2))
        pm.Deterministic("y", scale * simulated)
        pm.Deterministic("floor", pm.math.maximum(simulated - simulated.mean(), 0))
    thinned = thin_psp(full, 30)
    pm.set_data({"scale": 3.0}, model=model)
    names = ["y", "floor"]
    whole, plain = (predict(data, model, var_names=names) for data in (full, thinned))
    CALLS.clear()
    extended = predict(thinned, model, var_names=names, full=full)
    assert CALLS["box"] == 30
    assert "extended" in str(extended)
    np.testing.assert_allclose(extended.quantile(0.99)["y"], whole.quantile(0.99)["y"], atol=0.1)
    xr.testing.assert_equal(extended.quantile(LEVELS)["floor"], plain.quantile(LEVELS)["floor"])


@pytest.mark.skipif(not HAS_SAMPLE_VARS, reason="PyMC 5 computes all that is in var_names anew")
def test_a_stored_variable_is_read_from_the_chain(full):
    with pm.Model() as model:
        pm.Deterministic("y", pm.math.floor(pm.Normal("k", shape=2) * 9))
    full = make_idata(posterior=full.assign(y=np.floor(full["k"] * 9)))
    prediction = predict(thin_psp(full, 10), model, var_names="y", full=full)
    np.testing.assert_allclose(prediction.sd["y"], full["posterior"]["y"].std(DRAWS))


def test_draws_that_do_not_stand_for_this_chain(full):
    with pm.Model() as model:
        pm.Deterministic("y", pm.Normal("k", shape=2).sum())
    with pytest.raises(ValueError, match="full= must be the chain.*does not belong"):
        predict(thin_psp(full, 30), model, var_names="y", full=full.roll(draw=1) + 9)
    weighted = thin_psp(full, 30, weights=np.exp(full["k"][..., 0]).values)
    with pytest.warns(InputWarning, match="full= was not used"):
        assert predict(weighted, model, var_names="y", full=full).mean["y"] > 0.5
