import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from examples.milling import corrected
from examples.milling.__main__ import run
from examples.milling.design import maxpro_criterion, maxpro_design
from examples.milling.emulator import NUGGET, Emulator
from examples.milling.pymc_model import build_model
from examples.milling.sampler import convergence, sample
from examples.milling.simulator import Cut, Setting, cutting_coefficient, peak_force, simulate
from examples.milling.study import Size
from tests.helpers import DRAWS, dataset


@pytest.fixture(scope="module")
def emulator():
    design = maxpro_design()
    return Emulator(design, simulate(design, 20))


def test_the_simulator_meets_the_check_values():
    setting = Setting(hardness=349, rake=12, helix=30, diameter=19.05)
    assert cutting_coefficient(0.05, setting) == pytest.approx(1579, abs=0.5)
    half_immersion = Cut(*np.array([[19.05 / 2], [5.08], [0.05]]))
    assert peak_force(setting, half_immersion) == pytest.approx(517, abs=0.5)


def test_the_design_beats_latin_hypercubes(emulator):
    others = [qmc.LatinHypercube(6, scramble=False, rng=seed).random(30) for seed in range(50)]
    assert maxpro_criterion(emulator.design)[0] < min(maxpro_criterion(d)[0] for d in others) - 1


@pytest.mark.slow
def test_the_predictor_interpolates_and_agrees_with_scikit_learn(emulator):
    posterior = dataset(sample(emulator, [7], 400))
    forces = emulator.forces[:, 7]
    at_run = emulator.predict(posterior, emulator.design[3])
    np.testing.assert_allclose(at_run["prediction"], forces[3], rtol=1e-4)
    assert at_run["variance"].max() < 1e-6 * forces.var()

    new, where = np.full(6, 0.4), {"chain": 2, "draw": 77, "time": 0}
    ours, draw = emulator.predict(posterior, new).isel(where), posterior.isel(where)
    model = GaussianProcessRegressor(
        RBF(draw["tau"].values / np.sqrt(2)), alpha=NUGGET, optimizer=None
    )
    model.fit(emulator.design, emulator.response(7) - draw["eta"].item())
    mean, sd = model.predict(new[None], return_std=True)
    assert ours["prediction"] == pytest.approx(
        forces.mean() + forces.std() * (draw["eta"].item() + mean[0])
    )
    assert ours["variance"] == pytest.approx(
        forces.var() * draw["sigma2"].item() * sd[0] ** 2, rel=1e-4
    )


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts(emulator):
    steps = [2, 14]
    ours = dataset(sample(emulator, steps, 40_000))
    measures = convergence(ours)
    assert measures["r_hat"].max() < 1.02
    assert measures["ess"].min() > 500
    with build_model(emulator, steps):
        nuts = dataset(
            pm.sample(500, tune=400, chains=2, cores=1, random_seed=0, progressbar=False)
        )
    ours, nuts = (d.assign(tau=np.log(d["tau"]), sigma2=np.log(d["sigma2"])) for d in (ours, nuts))
    z = (ours.mean(DRAWS) - nuts.mean(DRAWS)) / np.sqrt(az.mcse(ours) ** 2 + az.mcse(nuts) ** 2)
    assert abs(z).to_dataarray().max() < 4
    assert abs(ours.std(DRAWS) / nuts.std(DRAWS) - 1).to_dataarray().max() < 0.2


@pytest.mark.slow
def test_the_stored_log_density_is_the_models(emulator):
    chain = sample(emulator, [7], 400).isel(chain=1, draw=slice(0, 100, 20))
    log_density = build_model(emulator, [7]).compile_logp(jacobian=False, mode="FAST_COMPILE")
    draws = dataset(chain)
    expected = [
        log_density(
            {
                "eta": d["eta"].values,
                **{f"{k}_log__": np.log(d[k].values) for k in ("tau", "sigma2")},
            }
        )
        for d in (draws.isel(draw=k) for k in range(5))
    ]
    assert np.ptp(chain["sample_stats"]["lp"].values.ravel() - expected) < 1e-3


@pytest.mark.slow
def test_the_corrected_study_runs():
    assert (corrected.main(quick=True) < 300).all(axis=None)


@pytest.mark.slow
def test_the_study_runs_and_resumes(tmp_path):
    size = Size(steps=3, draws=1000, long_draws=2000, table_steps=1)
    text = run(size, tmp_path)
    assert all(name in text for name in ("herding", "psp_mm_seq", "full chain", "band holds"))
    assert {path.name for path in tmp_path.glob("*.*")} == {
        "table.txt",
        "forces.png",
        "prediction.png",
        "errors.png",
    }
    finished, lost = sorted(tmp_path.glob("batches-*/*.csv"))
    written = finished.stat().st_mtime_ns
    lost.unlink()
    assert run(size, tmp_path).splitlines()[-4:] == text.splitlines()[-4:]
    assert finished.stat().st_mtime_ns == written
