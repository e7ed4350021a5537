"""``model=`` for a model without gradients uses its log densities, and never runs the simulator."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph import Op

from mcmc_psp import CorrectionWarning, compare, thin_psp
from tests.helpers import DRAWS, dataset, make_idata

pytestmark = pytest.mark.usefixtures("quick_density")
COUNTS = np.array([3, 1, 4])  # The posterior of the rate is Gamma(10, 4).


class Simulator(Op):
    itypes, otypes = [pt.dscalar], [pt.dscalar]
    calls = 0

    def perform(self, node, inputs, outputs):
        Simulator.calls += 1
        outputs[0][0] = inputs[0].copy()


def build(stored):
    with pm.Model() as model:
        pm.Normal("other", 5, 2)
        mean = Simulator()(pm.Gamma("rate", 2, 1))
        pm.Poisson("y", pm.Deterministic("mean", mean) if stored else mean, observed=COUNTS)
    return model


@pytest.fixture
def exact(rng):
    rate = rng.gamma(10, 1 / 4, (2, 500))
    return xr.Dataset({"rate": (DRAWS, rate), "other": (DRAWS, rng.normal(5, 2, (2, 500)))})


def assert_corrected(idata, model, **options):
    Simulator.calls = 0
    result = thin_psp(idata, 300, model=model, **options)
    assert Simulator.calls == 0
    assert result["thinning"].attrs["correction"] == "log_density"
    assert float(result["posterior"]["rate"].mean()) == pytest.approx(2.5, abs=0.012)
    assert float(result["posterior"]["other"].mean()) == pytest.approx(5, abs=0.03)


def test_differential_evolution_stores_enough():
    with build(stored=False) as model:
        options = {"chains": 3, "cores": 1, "random_seed": 0, "progressbar": False}
        idata = pm.sample(2000, tune=500, step=pm.DEMetropolisZ(), **options)
    assert_corrected(idata, model)
    assert "Thin with model=" in str(compare(idata, thin_psp(idata, 100)))
    groups = {
        name: dataset(idata, name).isel(draw=slice(None, None, 2))
        for name in ("posterior", "sample_stats")
    }
    with pytest.warns(CorrectionWarning, match="only be had by running its simulator"):
        thin_psp(make_idata(**groups), 100, model=model)


def test_the_simulators_stored_result_stands_in_for_it(exact):
    assert_corrected(make_idata(posterior=exact.assign(mean=exact["rate"])), build(stored=True))


def test_so_does_the_stored_likelihood(exact):
    counts = xr.DataArray(COUNTS, dims="k")
    likelihood = xr.Dataset({"y": np.log(exact["rate"]) * counts - exact["rate"]})
    assert_corrected(make_idata(posterior=exact, log_likelihood=likelihood), build(stored=False))


def test_the_users_own_values_are_those_of_the_stored_scale_and_lp_is_not(exact):
    own = 9 * np.log(exact["rate"]) - 4 * exact["rate"] - (exact["other"] - 5) ** 2 / 8
    statistics = xr.Dataset({"lp": own + np.log(exact["rate"]), "own": own})
    idata = make_idata(
        posterior=exact.assign_attrs(inference_library="pymc"), sample_stats=statistics
    )
    for name in "own", "lp", None:
        assert_corrected(idata, build(stored=False), log_density=name)


def test_what_is_missing_is_said_and_the_simulator_is_not_run(exact):
    model, Simulator.calls = build(stored=False), 0
    with pytest.warns(CorrectionWarning, match="pm.Deterministic.*DEMetropolisZ.*log_density="):
        result = thin_psp(exact, 100, model=model)
    assert Simulator.calls == 0
    assert result["rate"].equals(thin_psp(exact, 100)["rate"].assign_coords(result.coords))


def test_a_stored_result_may_be_a_potential_as_it_stands(exact):
    with pm.Model() as model:
        pm.Normal("other", 5, 2)
        rate = pm.Gamma("rate", 2, 1, initval=2.0)
        pm.Potential("data", pm.Deterministic("fit", Simulator()(8 * pt.log(rate) - 3 * rate)))
    fit = 8 * np.log(exact["rate"]) - 3 * exact["rate"]
    assert_corrected(make_idata(posterior=exact.assign({model.deterministics[0].name: fit})), model)
