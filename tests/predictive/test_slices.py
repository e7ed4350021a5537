"""Predictions from a result of ``by=``, where each slice has its own draws."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

from mcmc_psp import predict, sample_predictive, thin_psp
from mcmc_psp.adapters.pymc.forward import ForwardModel
from tests.helpers import DRAWS, make_idata
from tests.predictive.generated_models import CALLS, BlackBox
from tests.predictive.test_against_pymc import QUICK

TIMES = [10, 20, 30]
RNG = np.random.default_rng(0)
FULL = xr.Dataset(
    {
        "k": ((*DRAWS, "time", "pair"), RNG.normal([[0], [5], [9]], size=(2, 100, 3, 2))),
        "shared": (DRAWS, RNG.normal(size=(2, 100))),
    },
    {"time": TIMES, "pair": [0, 1]},
)
THINNED = thin_psp(FULL, 20, by="time")


def model_of(build):
    with pm.Model(coords={"time": TIMES, "pair": [0, 1]}) as model:
        pm.Deterministic("y", build(pm.Normal("k", dims=("time", "pair")), pm.Normal("shared")))
    return model


def positions(build):
    forward = ForwardModel(THINNED, model_of(build), None, {"var_names": "y"})
    return forward.slices["time"][0]


ONE_SLICE_EACH = {
    "a sum within": (lambda k, s: k.sum(axis=1) + s, [0, 1, 2]),
    "an index": (lambda k, s: k[[2, 2, 0], [0, 1, 1]], [2, 2, 0]),
    "a reshape": (lambda k, s: k.T.reshape((-1,)), [0, 1, 2, 0, 1, 2]),
    "a product": (lambda k, s: k @ np.array([1.0, 2.0]), [0, 1, 2]),
    "a design matrix": (lambda k, s: pt.dot(np.eye(3)[[1, 1, 2]], k[:, 0]), [1, 1, 2]),
    "a loop": (lambda k, s: pt.stack([pt.sort(k[t])[0] for t in (2, 1)]), [2, 1]),
    "a solve": (
        lambda k, s: pt.linalg.solve(k[:, :, None] + np.eye(2), k, b_ndim=1)[:, 0],
        [0, 1, 2],
    ),
    "a softmax": (lambda k, s: pt.special.softmax(k, axis=-1)[:, 0], [0, 1, 2]),
    "a mixture": (lambda k, s: pm.NormalMixture("m", [0.5, 0.5], k, 1), [0, 1, 2]),
    "a vector": (lambda k, s: pm.MvNormal("m", k, np.eye(2))[:, 1], [0, 1, 2]),
    "no slice": (lambda k, s: pt.stack([s, k[1, 0]]), [0, 1]),
}
MIXED = {
    "a sum across": lambda k, s: k.sum(axis=0),
    "a difference": lambda k, s: k[1:] - k[:-1],
    "a running sum": lambda k, s: k.cumsum(axis=0),
    "a product": lambda k, s: np.array([[1.0, 0, 0], [0, 1, 1]]) @ k,
    "a sort": lambda k, s: pt.sort(k[:, 0]),
    "a maximum": lambda k, s: k / k.max(),
    "a condition": lambda k, s: pt.where(k[0] > 0, k[1], 0),
    "a moving index": lambda k, s: k[(s > 0).astype(int)],
    "a black box": lambda k, s: BlackBox("box")(k[:, 0]),
    "a custom sum": lambda k, s: pm.CustomDist(
        "m", k, dist=lambda k, size: pm.Normal.dist(k + k.sum(), size=size)
    ),
}


@pytest.mark.parametrize("case", ONE_SLICE_EACH)
def test_each_element_is_traced_to_its_slice(case):
    build, expected = ONE_SLICE_EACH[case]
    assert positions(build).tolist() == expected


@pytest.mark.parametrize("case", MIXED)
def test_a_variable_that_mixes_slices_is_refused_by_name(case):
    for call in predict, sample_predictive:
        with pytest.raises(ValueError, match="Each 'time' has its own draws.*'y' combines"):
            call(THINNED, model_of(MIXED[case]), var_names="y")


def test_the_posterior_group_alone_still_knows_that_it_is_not_joint():
    model, idata = model_of(MIXED["a sum across"]), make_idata(posterior=FULL)
    for options, message in ({"by": "time"}, "'y' combines"), ({"per_variable": True}, "not joint"):
        thinned = thin_psp(idata, 20, **options)
        for group in thinned["posterior"], az.extract(thinned, keep_dataset=True):
            with pytest.raises(ValueError, match=message):
                predict(group, model, var_names="y")


def test_each_slice_uses_its_own_draws_of_a_shared_parameter():
    model = model_of(lambda k, s: pm.Normal("noisy", k[::-1] * s, 1e-6))
    # The draws have their slices in another order than the model.
    thinned = THINNED.isel(time=[1, 2, 0])
    expected = (THINNED["k"] * THINNED["shared"]).isel(time=slice(None, None, -1))
    options = {"compile_kwargs": QUICK, "return_inferencedata": False}
    sampled = sample_predictive(thinned, model, var_names="y", **options)["y"]
    np.testing.assert_allclose(sampled, expected, atol=1e-4)
    prediction = predict(thinned, model, var_names="y")
    np.testing.assert_allclose(prediction.mean["y"], expected.mean(DRAWS))
    np.testing.assert_allclose(prediction.between_variance["y"], expected.var(DRAWS))


def test_a_simulator_runs_once_for_each_slice_and_draw():
    def build(k, s):
        box = BlackBox("box", noise=0)
        return pt.stack([pt.specify_shape(box(k[t]), 2) for t in range(3)])

    CALLS.clear()
    plain = predict(THINNED, model_of(build), var_names="y")
    assert CALLS["box"] == 3 * 20
    assert plain.mean["y"].shape == (3, 2)


@pytest.mark.slow
def test_each_slice_is_extended_over_its_own_chain():
    model = model_of(lambda k, s: k[:, 0] + s)
    prediction = predict(THINNED.isel(time=[1, 2, 0]), model, var_names="y", full=FULL)
    expected = (FULL["k"][..., 0] + FULL["shared"]).quantile([0.1, 0.9], DRAWS, method="hazen")
    for level, limit in zip([0.1, 0.9], expected.values, strict=True):
        np.testing.assert_allclose(
            prediction.probability(below={"y": limit})["y"], level, atol=0.011
        )
