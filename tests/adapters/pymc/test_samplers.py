"""A sampler's ``lp`` is known by its values, whatever its name, sign and constant."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.step_methods.arraystep import BlockedStep

from mcmc_psp import CorrectionWarning, thin_psp
from mcmc_psp._utils.progress import silent
from mcmc_psp.adapters.inputs.draws import ReadOptions, open_draws
from mcmc_psp.adapters.inputs.log_density import read_log_density, suggested_option
from mcmc_psp.adapters.pymc.gradients import model_gradients
from mcmc_psp.adapters.pymc.matching import matching_sign
from mcmc_psp.adapters.pymc.without_gradients import model_densities
from mcmc_psp.correction.density.densities import UnusableDensityError
from tests.adapters.pymc.test_without_gradients import Simulator
from tests.helpers import DRAWS, dataset, make_idata

SAMPLING = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Gamma("g", pm.Data("shape", 3.0), 1)
        pm.Exponential("w")
    return model


def exact_density(posterior, *, jacobian=True):
    g, w = posterior["g"].values, posterior["w"].values
    values = (2 + jacobian) * np.log(g) - g + jacobian * np.log(w) - w
    return xr.DataArray(values, dims=DRAWS)


@pytest.fixture
def posterior(rng):
    g, w = rng.gamma(3, size=(2, 150)), rng.exponential(size=(2, 150))
    return xr.Dataset({"g": (DRAWS, g), "w": (DRAWS, w)})


def as_fit(posterior, library="pymc", **statistics):
    """The draws with these statistics, as NUTS would leave them."""
    diverging = xr.DataArray(np.zeros([posterior.sizes[dim] for dim in DRAWS], bool), dims=DRAWS)
    return make_idata(
        posterior=posterior.assign_attrs(inference_library=library),
        sample_stats=xr.Dataset({"diverging": diverging, **statistics}),
    )


def densities(model, fit, given):
    draws = open_draws(fit, ReadOptions())
    given = None if given is None else read_log_density(draws, given)
    return model_densities(model, draws, given, silent)


def assert_is_density(found, expected):
    assert np.std(found.values - np.ravel(expected)) < 1e-4


def known_fault(model, fit):
    return model_gradients(model, open_draws(fit, ReadOptions()), silent).known_fault


def assert_only_a_changed_model_is_noticed(model, fit):
    fit = make_idata(posterior=dataset(fit), sample_stats=dataset(fit, "sample_stats"))
    assert known_fault(model, fit) is None
    pm.set_data({"shape": 3.05}, model=model)
    try:
        assert "not the one that the sampler stored" in known_fault(model, fit)
    finally:
        pm.set_data({"shape": 3.0}, model=model)


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "name"), [("nutpie", "logp"), ("numpyro", "lp")])
def test_the_real_sampler(model, sampler, name):
    pytest.importorskip(sampler)
    fit = pm.sample(150, tune=150, model=model, nuts_sampler=sampler, **SAMPLING)
    assert_only_a_changed_model_is_noticed(model, fit)
    assert_is_density(densities(model, fit, name), exact_density(dataset(fit)))


def test_the_model_is_suggested_if_pymc_called_another_sampler(posterior):
    groups = {
        "posterior": posterior.assign_attrs(inference_library="nutpie"),
        "sample_stats": xr.Dataset({"logp": exact_density(posterior)}),
    }
    assert suggested_option(open_draws(make_idata(**groups), ReadOptions())) is None
    data = xr.Dataset({"y": ("k", [1.0])}, attrs={"inference_library": "pymc"})
    fit = make_idata(**groups, observed_data=data)
    assert suggested_option(open_draws(fit, ReadOptions())) == "model="


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("library", "name", "sign"), [("nutpie", "logp", 1), ("numpyro", "lp", -1)]
)
def test_a_changed_model_is_noticed(model, posterior, library, name, sign, dtype):
    lp = (sign * exact_density(posterior)).astype(dtype)
    assert_only_a_changed_model_is_noticed(
        model, as_fit(posterior.astype(dtype), library, **{name: lp})
    )


def test_the_density_of_a_program_with_other_transforms_is_not_compared(model, posterior):
    lp = exact_density(posterior) + np.log(posterior["w"])
    assert known_fault(model, as_fit(posterior, "cmdstanpy", lp=lp)) is None


def test_a_simplex_in_single_precision_gives_no_false_alarm(rng):
    alpha = np.array([2.0, 3.0, 4.0])
    with pm.Model() as model:
        pm.Dirichlet("w", alpha)
    w = rng.dirichlet(alpha, (2, 50))
    posterior = xr.Dataset({"w": ((*DRAWS, "k"), w.astype("float32"))})
    fit = as_fit(posterior, "numpyro", lp=(DRAWS, -np.log(w) @ alpha))
    assert known_fault(model, fit) is None


def test_draws_that_lost_digits_still_match(rng):
    x = rng.normal(1e4, 0.02, 300)

    def density(draws):
        return -(((draws[0] - 1e4) / 0.02) ** 2) / 2

    rounded = [x.astype("float32").astype(float)]
    assert matching_sign(density([x]), density, rounded) == 1
    assert matching_sign(density([x + 0.01]), density, rounded) == 0


DISGUISES = {
    "negated": lambda lp: -lp,
    "shifted": lambda lp: (lp - lp.max()).values,
    "shifted in each chain": lambda lp: lp.mean("draw") - lp,
    "in single precision": lambda lp: (lp + 1e5).values.astype("float32"),
}


@pytest.mark.parametrize("disguise", DISGUISES)
def test_without_the_model_the_samplers_density_is_refused_in_any_form(posterior, disguise):
    lp = exact_density(posterior)
    with pytest.warns(CorrectionWarning, match="unconstrained draws"):
        thin_psp(as_fit(posterior, lp=lp), 20, log_density=DISGUISES[disguise](lp))


def test_the_users_own_density_is_not_taken_for_the_samplers(posterior):
    lp = exact_density(posterior)
    draws = open_draws(as_fit(posterior, lp=lp), ReadOptions())
    assert not read_log_density(draws, lp - 0.01 * np.log(posterior["g"])).unconstrained


@pytest.mark.parametrize("sign", [1, -1])
def test_the_model_tells_the_sign_and_the_scale_whatever_the_name(model, posterior, sign):
    lp, own = (exact_density(posterior, jacobian=jacobian) for jacobian in (True, False))
    found = densities(model, posterior, 5 + sign * lp.values)
    assert_is_density(found, lp)
    np.testing.assert_allclose(found.points[:, 0], np.log(posterior["g"]).values.ravel())

    found = densities(model, as_fit(posterior, lp=sign * own), "lp")
    assert_is_density(found, own)
    np.testing.assert_allclose(found.points[:, 0], posterior["g"].values.ravel())


@pytest.fixture
def black_box():
    with pm.Model() as model:
        pm.Gamma("g", 3, 1)
        pm.Exponential("w")
        pm.Potential("flat", Simulator()(model["g"]) - model["g"])
    Simulator.calls = 0
    yield model
    assert Simulator.calls == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_with_a_black_box_the_draws_tell_the_sign(black_box, posterior, sign):
    lp = exact_density(posterior)
    for given in None, "lp", -lp:
        assert_is_density(densities(black_box, as_fit(posterior, lp=sign * lp), given), lp)


def test_zeros_are_no_density(model, black_box, posterior):
    lp = exact_density(posterior)
    fit = as_fit(posterior, lp=0 * lp)
    assert known_fault(model, fit) is None
    assert_is_density(densities(model, fit, "lp"), lp)
    with pytest.raises(UnusableDensityError, match="running its simulator"):
        densities(black_box, fit, "lp")


class ExactStep(BlockedStep):
    """A user's Gibbs step for w, which reports no statistics."""

    def __init__(self, variables):
        self.vars, self.generator = variables, np.random.default_rng(0)

    def step(self, point):
        return point | {self.vars[0].name: np.array(np.log(self.generator.exponential()))}, []


@pytest.mark.slow
@pytest.mark.parametrize("second", [ExactStep, pm.NUTS])
def test_a_step_after_nuts(model, second):
    with model:
        steps = [pm.NUTS([model["g"]]), second([model.rvs_to_values[model["w"]]])]
        fit = pm.sample(100, tune=50, step=steps, compute_convergence_checks=False, **SAMPLING)
    assert known_fault(model, fit) is None
    assert_is_density(densities(model, fit, "lp"), exact_density(dataset(fit)))


@pytest.mark.slow
def test_pymcs_gibbs_step_after_nuts():
    with pm.Model() as model:
        x, z = pm.Normal("x"), pm.Bernoulli("z", 0.3)
        steps = [pm.NUTS([x]), pm.BinaryGibbsMetropolis([z])]
        fit = pm.sample(100, tune=50, step=steps, compute_convergence_checks=False, **SAMPLING)
    x, z = dataset(fit)["x"], dataset(fit)["z"]
    assert_is_density(densities(model, fit, "lp"), z * np.log(3 / 7) - x**2 / 2)
