"""PyMC decides what a prediction reuses, and its keywords mean the same here."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

from mcmc_psp import InputWarning, sample_predictive
from tests.helpers import DRAWS, make_idata
from tests.predictive.generated_models import HAS_SAMPLE_VARS
from tests.predictive.helpers import assert_like_pymcs, predicted

needs_pymc_6 = pytest.mark.skipif(not HAS_SAMPLE_VARS, reason="These are PyMC 6's rules.")


@pytest.fixture
def model():
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("a", 7, 0.01), 0.01)
        mu = pm.Deterministic("mu", b * pm.Data("x", np.ones(2)))
        pm.Normal("y", mu, 0.01, observed=np.zeros(2))
    return model


@pytest.fixture
def idata():
    ones = np.ones((2, 25))
    variables = {
        "a": (DRAWS, ones),
        "b": (DRAWS, 2 * ones),
        "mu": ((*DRAWS, "i"), 3 + np.zeros((2, 25, 2))),
    }
    posterior = xr.Dataset(variables, {"chain": [0, 1], "draw": range(25)})
    return make_idata(posterior=posterior, constant_data=xr.Dataset({"x": ("j", np.ones(2))}))


def mean_of(result):
    return pytest.approx(float(predicted(result).mean()), abs=0.02)


@needs_pymc_6
def test_new_data_count_although_they_are_frozen(model, idata):
    assert mean_of(sample_predictive(idata, freeze_dims_and_data(model))) == 3
    changed = pm.do(model, {"x": np.full(2, 50.0)}, make_interventions_shared=False)
    assert mean_of(sample_predictive(idata, changed)) == 100
    pm.set_data({"x": np.full(2, 10.0)}, model=model)
    assert mean_of(sample_predictive(idata, freeze_dims_and_data(model))) == 20


@needs_pymc_6
def test_an_intervention_without_effect_is_warned_of_at_the_users_line(model, idata):
    with pytest.warns(InputWarning, match="something that has changed.*'b'") as caught:
        result = sample_predictive(idata["posterior"], pm.do(model, {"a": 50.0}))
    assert mean_of(result) == 2
    assert [w.filename for w in caught] == [__file__]


@needs_pymc_6
def test_sample_vars_and_freeze_vars(model, idata):
    assert mean_of(sample_predictive(idata, model, var_names="y", sample_vars=["a", "b"])) == 7
    assert mean_of(sample_predictive(idata, model, var_names="y", sample_vars="mu")) == 2
    pm.set_data({"x": np.full(2, 10.0)}, model=model)
    assert mean_of(sample_predictive(idata, model, freeze_vars="mu")) == 3
    with pytest.raises(ValueError, match="both sample_vars and freeze_vars"):
        sample_predictive(idata, model, sample_vars="b", freeze_vars="b")
    with pytest.raises(ValueError, match="sample_vars has 'c', which the model lacks"):
        sample_predictive(idata, model, sample_vars="c")


@pytest.mark.skipif(HAS_SAMPLE_VARS, reason="PyMC 6 has these.")
@pytest.mark.parametrize("option", ["sample_vars", "freeze_vars"])
def test_pymc_5_is_told_what_it_lacks(model, idata, option):
    with pytest.raises(TypeError, match=f"{option} needs PyMC 6"):
        sample_predictive(idata, model, **{option: ["b"]})


def test_asking_twice_gives_the_same_answer_and_leaves_the_model_alone(model, idata):
    idata = make_idata(posterior=idata["posterior"], observed_data=xr.Dataset({"y": ("i", [0, 0])}))
    if hasattr(pm.model.transform.optimization, "freeze_model"):  # Such a model caches functions.
        model = pm.model.transform.optimization.freeze_model(model)
    first, second = (sample_predictive(idata, model, random_seed=0) for _ in range(2))
    assert predicted(first).equals(predicted(second))
    assert [var.name for var in model.observed_RVs] == ["y"]


@needs_pymc_6
@pytest.mark.filterwarnings("ignore:Some stored draws")
def test_old_groups_can_be_predicted_after_new_ones_are_added():
    with pm.Model(coords={"g": list("ab")}) as model:
        pm.Normal("y", pm.Normal("z", dims="g")[1], 0.01, observed=0.0)
    draws = xr.Dataset({"z": ((*DRAWS, "g"), np.tile([1.0, 2.0], (1, 9, 1)))}, {"g": list("ab")})
    model.set_dim("g", 3, list("abc"))
    assert mean_of(sample_predictive(draws, model, freeze_vars="z")) == 2
    model.set_dim("g", 3, list("cab"))  # By position, as in PyMC, these would be the wrong groups.
    with pytest.raises(ValueError, match="put its new labels after the old ones"):
        sample_predictive(draws, model, freeze_vars="z")


def test_potentials_are_warned_of_once(model, idata):
    with model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.Potential("pull", -(model["a"] ** 2))
        sample_predictive(idata)
    assert [w.category for w in caught if "Potentials" in str(w.message)] == [InputWarning]


@pytest.mark.parametrize("count", [1, 5])
def test_a_list_of_points(model, count):
    points = [{"a": 0.0, "b": np.array(float(k)), "extra": [1, 2]} for k in range(count)]
    ours = sample_predictive(points, model)
    assert_like_pymcs(ours, pm.sample_posterior_predictive(points, model, progressbar=False))
    np.testing.assert_allclose(predicted(ours)[0, :, 0], range(count), atol=0.06)


@pytest.mark.parametrize(
    ("points", "message"),
    [([], "one or more points"), ([1.0], "dicts"), ([{"b": 1}, {"a": 1}], "'b' is missing")],
)
def test_bad_points(model, points, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_predictive(points, model)


@pytest.mark.parametrize("dims", [["chain", "draw", "rep"], ["rep", "draw", "chain"]])
def test_an_added_dimension_is_balanced_too(rng, dims):
    b = xr.DataArray(rng.normal(size=(2, 10)), {"chain": [3, 4], "draw": range(10)})
    draws = b.to_dataset(name="b").expand_dims(rep=list("uvwxyz"))
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * 100, 1, observed=np.zeros(40))
        ours = sample_predictive(draws, sample_dims=dims, random_seed=0)
        pymcs = pm.sample_posterior_predictive(draws, sample_dims=dims, progressbar=False)
        with pytest.raises(ValueError, match=r"sample_dims=\['chain', 'draw', 'rep'\]"):
            sample_predictive(draws)
        with pytest.raises(ValueError, match="does not fit the draws"):
            sample_predictive(draws, sample_dims=["chain", "draw", "copy"])
    assert_like_pymcs(ours, pymcs)
    noise = predicted(ours) - 100 * b
    assert float(noise.std()) == pytest.approx(1, abs=0.05)
    assert float(noise.mean(dims).std()) < 0.3 / np.sqrt(120)


def test_arrays_in_place_of_groups_and_the_users_compiler(model, idata):
    options = {"return_inferencedata": False, "random_seed": 0}
    arrays = sample_predictive(idata, model, compile_kwargs={"mode": "NUMBA"}, **options)
    assert list(arrays) == ["y"]
    np.testing.assert_allclose(
        arrays["y"], predicted(sample_predictive(idata, model, random_seed=0))
    )
    with pytest.raises((ValueError, NotImplementedError), match="NO_SUCH"):
        sample_predictive(
            idata,
            model,
            var_names="mu",
            compile_kwargs={"mode": "NO_SUCH"},
            **({"sample_vars": "mu"} if HAS_SAMPLE_VARS else {}),
        )
