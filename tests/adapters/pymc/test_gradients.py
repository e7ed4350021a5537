import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.op import Op
from scipy import stats

from mcmc_psp import CorrectionWarning, compare, estimate, propagate, sample_predictive, thin_psp
from mcmc_psp._utils.progress import silent
from mcmc_psp.adapters.inputs.draws import ReadOptions, open_draws
from mcmc_psp.adapters.pymc.gradients import model_gradients
from tests.helpers import DRAWS, dataset, make_idata, sources


def gradients_of(model, draws):
    return model_gradients(model, open_draws(draws, ReadOptions()), silent)


def tilted(rng, potential, log_weight):
    """A pair of standard normals with a potential, and exact draws of it by rejection."""
    with pm.Model() as model:
        pm.Potential("tilt", potential(pm.Normal("v", shape=2)))
    v = rng.normal(size=(8000, 2))
    v = v[np.log(rng.random(len(v))) < log_weight(v.T)][:1000]
    return model, xr.Dataset({"v": ((*DRAWS, "k"), v.reshape(2, 500, 2))})


class Simulator(Op):
    """A black box with a gradient, which has a jump of ``size`` and fails beyond ``limit``."""

    itypes = otypes = (pt.dscalar,)

    def __init__(self, size=0.0, limit=np.inf):
        self.size, self.limit, self.calls = size, limit, 0

    def perform(self, node, inputs, outputs):
        self.calls += 1
        if inputs[0] > self.limit:
            raise RuntimeError("The solver diverged.")
        outputs[0][0] = np.asarray(-self.size * (inputs[0] > 0.5) - np.log1p(inputs[0] ** 2))

    def grad(self, inputs, cotangents):
        return [-2 * cotangents[0] * inputs[0] / (1 + inputs[0] ** 2)]


def in_a_loop(v):
    return pytensor.scan(lambda x: -0.1 * (x > 0) - 0.1 * x**2, sequences=[v])[0].sum()


ORDER = (
    lambda v: pt.switch(v[0] < v[1] + 3.6, 0, -np.inf),
    lambda v: np.where(v[0] < v[1] + 3.6, 0, -np.inf),
)
JUMPS = {
    "order": ORDER,
    "domain": (
        lambda v: -0.1 * pt.sqrt(v[0] + 2.6),
        lambda v: np.where(v[0] > -2.6, -0.1 * np.sqrt(abs(v[0] + 2.6)), -np.inf),
    ),
    "floor": (lambda v: -0.02 * pt.floor(v[0]) ** 2, lambda v: -0.02 * np.floor(v[0]) ** 2),
    "remainder": (lambda v: -0.1 * (v[0] % 2), lambda v: -0.1 * (v[0] % 2)),
    "index": (lambda v: pt.as_tensor([0, -0.1])[pt.argmax(v)], lambda v: -0.1 * v.argmax(0)),
    "loop": (in_a_loop, lambda v: np.sum(-0.1 * (v > 0) - 0.1 * v**2, axis=0)),
    "black box": (
        lambda v: Simulator(size=0.2)(v[0]),
        lambda v: -0.2 * (v[0] > 0.5) - np.log1p(v[0] ** 2),
    ),
    "failing black box": (
        lambda v: Simulator(limit=1.8)(v[0]),
        lambda v: np.where(v[0] < 1.8, -np.log1p(v[0] ** 2), -np.inf),
    ),
}


@pytest.mark.parametrize("kind", JUMPS)
def test_walls_and_jumps_are_found(rng, kind):
    assert "a wall or a jump" in gradients_of(*tilted(rng, *JUMPS[kind])).known_fault


def test_an_angle_has_a_wall_only_if_it_wraps_round(rng):
    with pm.Model() as model:
        pm.VonMises("angle", pm.Data("centre", 0.0), 10)
    for centre, wraps in (0.0, False), (2.5, True):
        pm.set_data({"centre": centre}, model=model)
        draws = xr.Dataset({"angle": (DRAWS, rng.vonmises(centre, 10, (2, 500)))})
        assert (gradients_of(model, draws).known_fault is not None) == wraps


def test_kinks_are_corrected(rng):
    model, draws = tilted(
        rng,
        lambda v: -pt.switch(v[0] > 0, v[0], -v[0]) - pt.maximum(v[1], -v[1]),
        lambda v: -abs(v).sum(0),
    )
    thinned = thin_psp(draws, 300, model=model)
    assert thinned["source_draw"].attrs["corrected"] == 1
    variance = 2 - stats.norm.pdf(1) / stats.norm.sf(1)
    # A thousand independent draws have a standard error of 0.025.
    assert abs((thinned["v"] ** 2).mean(DRAWS) - variance).max() < 0.015


def test_a_smooth_black_box_passes_after_few_more_calls(rng):
    simulator = Simulator()
    model, draws = tilted(rng, lambda v: simulator(v[0]), lambda v: -np.log1p(v[0] ** 2))
    assert gradients_of(model, draws).known_fault is None
    assert 1000 < simulator.calls < 1300


def test_every_function_falls_back_at_a_wall(rng):
    model, draws = tilted(rng, *ORDER)
    plain = thin_psp(draws, 40)
    with pytest.warns(CorrectionWarning, match="a wall or a jump"):
        assert sources(thin_psp(draws, 40, model=model)) == sources(plain)
    with pytest.warns(CorrectionWarning, match="a wall or a jump"):
        assert "gain_over_chain" not in compare(draws, plain, model=model).summary
    values = plain["v"].sum("k")
    with pytest.warns(CorrectionWarning, match="a wall or a jump"):
        assert (
            estimate(draws, plain, values, model=model).mean == estimate(draws, plain, values).mean
        )
    with pytest.warns(CorrectionWarning, match="a wall or a jump"):
        propagate(lambda v: v.sum(), draws, n=40, model=model)

    draws["v"][0, 0] = [3, -3]
    assert "a density of 0" in gradients_of(model, draws).known_fault


def test_a_discrete_variable_keeps_its_share(rng):
    with pm.Model() as model:
        pm.Normal("x", 3 * pm.Bernoulli("z", 0.3), 1)
    z = (rng.random((2, 500)) < 0.3).astype(int)
    draws = xr.Dataset({"z": (DRAWS, z), "x": (DRAWS, rng.normal(3 * z))})
    table = compare(draws, thin_psp(draws, 100), model=model).table
    target = table.query("statistic == 'mean'")["full"]
    np.testing.assert_allclose(sorted(target), [z.mean(), 3 * z.mean()], atol=1e-4)


@pytest.mark.slow
def test_a_dims_model_has_the_gradients_of_the_plain_one(rng):
    pmd = pytest.importorskip("pymc.dims")
    coords, y = {"g": list("abc"), "h": [0, 1]}, rng.normal(size=(3, 2))
    with pm.Model(coords=coords) as named:
        b, s = pmd.Normal("b", dims=("g", "h")), pmd.HalfNormal("1|s", dims=("h",))
        pmd.Normal("y", b, s, observed=pmd.as_xtensor(y.T, dims=("h", "g")))
    with pm.Model(coords=coords) as plain:
        pm.Normal("y", pm.Normal("b", dims=("g", "h")), pm.HalfNormal("1|s", dims="h"), observed=y)
    variables = {
        "b": ((*DRAWS, "h", "g"), rng.normal(size=(2, 150, 2, 3))),
        "1|s": ((*DRAWS, "h"), rng.gamma(3, size=(2, 150, 2))),
    }
    found, expected = (gradients_of(m, xr.Dataset(variables, coords)) for m in (named, plain))
    np.testing.assert_allclose(found.points, expected.points)
    np.testing.assert_allclose(found.values, expected.values)
    assert found.known_fault is None


def location_and_scale(prior_mean=0.0):
    with pm.Model() as model:
        y = pm.Normal("y", pm.Normal("mu", prior_mean), pm.HalfNormal("sd"), observed=[0, 1, 3, 2])
        pm.Deterministic("twice", 2 * y)
    return model


@pytest.fixture(scope="module")
def fit():
    with location_and_scale():
        return pm.sample(400, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)


def corrected(data, model):
    return thin_psp(data, 40, model=model)["thinning"].attrs["corrected"]


def test_pymcs_own_predictive_leaves_the_correction_on(fit):
    model = location_and_scale()
    pm.sample_posterior_predictive(fit, model, progressbar=False)
    assert corrected(fit, model)


def test_the_stored_density_shows_a_small_change(fit):
    model = location_and_scale(prior_mean=0.03)
    with pytest.warns(CorrectionWarning, match="not the one that the sampler stored"):
        assert not corrected(fit, model)
    assert corrected(make_idata(posterior=dataset(fit)), model)


def test_statistics_of_other_draws_or_steps_are_not_compared(fit):
    model, posterior, stats = location_and_scale(), dataset(fit), dataset(fit, "sample_stats")
    backwards = stats.isel(draw=slice(None, None, -1))
    with pytest.warns(UserWarning, match="Not thinned"):
        assert corrected(make_idata(posterior=posterior, sample_stats=backwards), model)
    with model:
        steps = [pm.NUTS([model["mu"]]), pm.Slice([model["sd"]])]
        mixed = pm.sample(400, tune=200, chains=2, cores=1, step=steps, random_seed=0)
    assert corrected(mixed, model)


def test_draws_marked_as_bambis_must_be_shown_to_be_the_models(fit):
    model, stats = location_and_scale(), dataset(fit, "sample_stats")
    own = dataset(fit).assign_attrs(modeling_interface="bambi")
    thinned = thin_psp(make_idata(posterior=own, sample_stats=stats), 40, model=model)
    assert thinned["thinning"].attrs["corrected"]
    assert sample_predictive(thinned, model)["posterior_predictive"]["y"].shape == (2, 20, 4)
    for data in (
        make_idata(posterior=own.assign(mu=own["mu"] + 0.02), sample_stats=stats),
        make_idata(posterior=own.drop_vars("sd"), sample_stats=stats),
        make_idata(posterior=own),
    ):
        with pytest.warns(CorrectionWarning, match="from Bambi.*center_predictors=False"):
            assert not corrected(data, model)
        with pytest.raises(ValueError, match="from Bambi.*center_predictors=False"):
            sample_predictive(thin_psp(data, 40), model)


def test_a_bambi_model_is_refused_by_name(fit):
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("mu ~ sd", dataset(fit)[["mu", "sd"]].to_dataframe())
    with pytest.raises(TypeError, match="Bambi model.*model.backend.model"):
        thin_psp(fit, 40, model=model)
