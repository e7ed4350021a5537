"""Each operation runs once for each draw, whatever uses it; and sizes may be random."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

from mcmc_psp import PrecisionWarning, sample_predictive
from mcmc_psp.adapters.pymc import evaluate
from mcmc_psp.predictive import stages
from tests.helpers import DRAWS
from tests.predictive.generated_models import CALLS, BlackBox
from tests.predictive.test_against_pymc import QUICK

COUNT = 200


def predict(names, **options):
    k = np.random.default_rng(0).normal(size=(1, COUNT, 2))
    draws = xr.Dataset({"k": ((*DRAWS, "pair"), k)})
    CALLS.clear()
    options = {"compile_kwargs": QUICK, "return_inferencedata": False, "random_seed": 0} | options
    found = sample_predictive(draws, var_names=names, **options)
    return {name: values[0] for name, values in found.items()} | {"k": k[0]}


def in_a_loop(box, k):
    return pytensor.scan(lambda row: box(row), sequences=k[None])[0][0]


WAYS_TO_CALL = {
    "directly": lambda box, k: box(k),
    "on data alone": lambda box, k: box(pm.Data("x", np.ones(2))),
    "in a loop": in_a_loop,
    "vectorised": lambda box, k: pt.vectorize(box, "(n)->(n)")(k[None])[0],
    "after noise": lambda box, k: box(pm.Normal("load", k)),
}


@pytest.mark.parametrize("way", WAYS_TO_CALL)
def test_all_that_uses_a_simulator_shares_one_run_of_it(way):
    with pm.Model():
        mu = pm.Deterministic("mu", 9 + WAYS_TO_CALL[way](BlackBox("box"), pm.Normal("k", shape=2)))
        y = pm.Censored("y", pm.Normal.dist(mu, 0.01), 0, None)
        life = pm.Weibull("life", 1000, mu)
        pm.Normal("late", y + life - mu, 0.01)
        found = predict(["mu", "y", "life", "late"])
    assert CALLS == {"box": COUNT}
    assert found["mu"].std(0).min() > 0.2
    for name in "y", "life", "late":
        assert np.abs(found[name] - found["mu"]).max() < 0.15


def test_the_default_compiler_batches_and_a_file_keep_that_promise(monkeypatch):
    monkeypatch.setattr(stages, "_PARAMETER_BYTES", 1000)
    monkeypatch.setattr(evaluate, "_MOST_KEPT_BYTES", 1000)
    with pm.Model():
        mu = pm.Deterministic("mu", BlackBox("box")(pm.Normal("k", shape=2)))
        pm.MvNormal("y", mu, 1e-4 * pt.exp(mu[0]) * np.eye(2))
        found = predict(["mu", "y"], compile_kwargs=None)
    assert CALLS == {"box": COUNT}
    assert np.abs(found["y"] - found["mu"]).max() < 0.1
    assert found["mu"].base.base is None  # It is in memory, and no view of the file.


def test_of_a_large_field_only_the_summary_is_kept(monkeypatch):
    sizes, stack_like = [], evaluate.stack_like

    def watched(first, count, **options):
        sizes.append(first.size)
        return stack_like(first, count, **options)

    monkeypatch.setattr("mcmc_psp.adapters.pymc.evaluate.stack_like", watched)
    with pm.Model():
        field = BlackBox("box")(pt.tile(pm.Normal("k", shape=2), 500))
        pm.Deterministic("gap", pm.Normal("y", field.max(), 0.01) - field.max())
        assert np.abs(predict(["gap"])["gap"]).max() < 0.05
    assert max(sizes) == 1


def test_a_branch_that_is_not_taken_is_not_run():
    with pm.Model():
        k = pm.Normal("k", shape=2)
        rare = pm.Bernoulli("rare", 0.1)
        pm.Normal(
            "y", pytensor.ifelse(rare, 9 + BlackBox("box")(k), pt.specify_shape(k, None)), 0.01
        )
        with pytest.warns(PrecisionWarning, match="'rare' could not be balanced"):
            found = predict(["y", "rare"], compile_kwargs={"mode": "FAST_COMPILE"})
    assert CALLS["box"] == found["rare"].sum() > 0
    np.testing.assert_array_equal(found["y"][:, 0] > 5, found["rare"])


SIZES = {
    "a count": lambda k, n: pm.Normal("parts", 1, 0.01, shape=(n,)),
    "parameters": lambda k, n: pm.Normal("parts", pt.ones(n), 0.01),
    "a second layer": lambda k, n: pm.Normal("more", pm.Weibull("parts", 900, 1, shape=(n,)), 0.01),
    "a simulator": lambda k, n: pm.Normal("parts", BlackBox("box", 0)(pt.full(n, 9.0)), 0.01),
}


@pytest.mark.parametrize("batches", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_a_random_size_is_drawn_anew_for_each_draw(size, batches, monkeypatch):
    if batches:
        monkeypatch.setattr(stages, "spans", lambda n, _: [slice(0, 1), slice(1, n)])
    with pm.Model():
        n = pm.Poisson("n", 3)
        pm.Deterministic("total", SIZES[size](pm.Normal("k", shape=2), n).sum())
        with pytest.warns(PrecisionWarning, match="'parts'.*size differs between the draws"):
            found = predict(["n", "total"])
        with pytest.raises(ValueError, match="shape of 'parts' changes from draw to draw"):
            predict(["parts"])
    assert found["n"].min() == 0
    assert found["n"].std() > 1.5
    np.testing.assert_allclose(found["total"], found["n"], atol=0.2)


def test_a_size_that_follows_the_posterior_draw():
    with pm.Model():
        k = pm.Normal("k", shape=2)
        pm.Deterministic("total", pm.Normal("parts", k[k > 0], 0.01).sum())
        with pytest.warns(PrecisionWarning, match="size differs"):
            found = predict(["total"])
    np.testing.assert_allclose(found["total"], found["k"].clip(0).sum(1), atol=0.06)


@pytest.mark.filterwarnings("ignore:Some stored draws were used")
def test_a_model_with_named_dims_is_balanced():
    pytest.importorskip("pymc", "6", "PyMC 5 draws such a model's parameters anew.")
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"pair": range(2), "site": range(3)}):
        pmd.Normal("y", pmd.Normal("k", dims="pair"), 5, dims=("site", "pair"))
        found = predict(["y"], compile_kwargs=None)
    noise = found["y"] - found["k"][:, None]
    assert np.abs(noise.mean(0)).max() < 0.1  # Independent noise would leave 0.35.
    assert noise.std() == pytest.approx(5, rel=0.03)
