"""What version 1.1.0 added to the names, arguments, result layouts and flags of 1.0.0."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import mcmc_psp
from tests.helpers import DRAWS, dataset, group_names, make_idata
from tests.release.signatures import assert_flag, assert_public, assert_signature

CORRECTION = {"model": None, "gradients": None}
ROLES = {"chain": None, "draw": None, "statistics": None}
INPUTS = {"var_names": None, "filter_vars": None, "weights": None, **CORRECTION}

# For each name: its required arguments, its optional positional ones, and its keyword-only ones.
SIGNATURES = {
    "thin_psp": (["data"], {"n": 1000}, {"labels": "new", **CORRECTION, **ROLES}),
    "select_draws": (["draws", "n"], {}, {"gradients": None}),
    "compare": (["full", "reduced"], {}, CORRECTION | ROLES),
    "suggest_n": (["data"], {"precision": 0.9}, {"families": None, **ROLES}),
    "read_draws": (["paths"], {}, ROLES),
    "sample_predictive": (
        ["data"],
        {"model": None},
        {"var_names": None, "predictions": False, "extend_inferencedata": False}
        | {"random_seed": None, "progressbar": None},
    ),
    "balanced_uniforms": (["like"], {}, {"random_seed": None}),
    "estimate": (["full", "thinned", "values"], {}, INPUTS),
    "propagate": (
        ["function", "data"],
        {"n": None},
        {"tolerance": None, "executor": None, "checkpoint": None, **INPUTS}
        | {"random_seed": 0, "progressbar": None},
    ),
}


@pytest.fixture
def full(rng):
    return xr.Dataset({"x": ((*DRAWS, "k"), rng.normal(size=(2, 300, 2)))}, {"k": ["a", "b"]})


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    assert_public(name, *SIGNATURES[name])


def test_the_methods_of_an_estimate():
    assert "Estimate" in mcmc_psp.__all__
    assert_signature(mcmc_psp.Estimate.quantile, ["self", "q"], {}, {})
    assert_signature(mcmc_psp.Estimate.probability, ["self"], {}, {"above": None, "below": None})
    assert_signature(mcmc_psp.Estimate.plot, ["self"], {}, {})


@pytest.mark.parametrize(
    ("function", "kind", "shape", "values_shape"),
    [
        (lambda draw: draw["x"].values.sum(), float, (), (40,)),
        (lambda draw: draw["x"].values, np.ndarray, (2,), (40, 2)),
        (lambda draw: draw["x"], xr.DataArray, (2,), (1, 40, 2)),
    ],
)
def test_the_layout_of_an_estimate(full, function, kind, shape, values_shape):
    result = mcmc_psp.propagate(function, full, 40)
    chance = result.probability(above=0)
    for each in result, chance:
        assert isinstance(each, mcmc_psp.Estimate)
        for figure in each.mean, each.se, each.sd, each.quantile(0.5):
            assert isinstance(figure, kind)
            assert np.shape(figure) == shape
        assert list(each.table)[:5] == ["mean", "se", "thinning_se", "chain_se", "runs"]
        assert each.table.index.name == "quantity"
        assert np.shape(each.values) == values_shape
    assert np.shape(result.quantile([0.1, 0.5, 0.9])) == (3, *shape)
    assert isinstance(result.importance, pd.Series)
    assert (result.importance.name, result.importance.index.name) == ("importance", "parameter")
    assert set(result.importance.index) == {"x[a]", "x[b]"}
    assert result.importance.is_monotonic_decreasing
    assert dict(result.draws.sizes) == {"chain": 1, "draw": 40, "k": 2}
    assert {"source_chain", "source_draw"} <= set(result.draws.coords)


def test_named_outputs_give_datasets(full):
    thinned = mcmc_psp.thin_psp(full, 40)
    result = mcmc_psp.estimate(full, thinned, xr.Dataset({"y": 2 * thinned["x"]}))
    assert isinstance(result.mean, xr.Dataset)
    assert result.table.index.tolist() == ["y[a]", "y[b]"]
    assert result.quantile([0.1, 0.9])["y"].dims == ("quantile", "k")


def test_a_failed_study_carries_its_runs(full):
    values = iter(range(5))
    with pytest.raises(RuntimeError) as caught:
        mcmc_psp.propagate(lambda draw: next(values), full, 40)
    assert sorted(caught.value.values) == [0, 1, 2, 3, 4]
    assert caught.value.draws.sizes["draw"] == 5


def test_the_record_and_the_comparison_of_a_corrected_result(full):
    thinned = mcmc_psp.thin_psp(make_idata(posterior=full), 40, gradients=-full, labels="source")
    settings = {"format_version": 1, "corrected": 1, "labels": "source"}
    assert thinned["thinning"].attrs.items() >= settings.items()
    assert mcmc_psp.thin_psp(full, 40)["source_draw"].attrs["corrected"] == 0
    assert "gain_over_chain" in mcmc_psp.compare(full, thinned, gradients=-full).summary


@pytest.mark.parametrize(
    ("predictions", "group"), [(False, "posterior_predictive"), (True, "predictions")]
)
def test_the_layout_of_predictions(full, predictions, group):
    with pm.Model(coords={"k": ["a", "b"]}):
        pm.Normal("y", pm.Normal("x", dims="k"), observed=[0.0, 1.0], dims="k")
        result = mcmc_psp.sample_predictive(full, predictions=predictions)
    assert group in group_names(result)
    assert dataset(result, group)["y"].sizes == full["x"].sizes


READING_FLAGS = {
    "--no-weights": ("no_weights", False, True),
    "--chain run": ("chain", None, "run"),
    "--no-chain": ("chain", None, False),
    "--draw step": ("draw", None, "step"),
    "--no-draw": ("draw", None, False),
    "--statistics lp energy": ("statistics", None, ["lp", "energy"]),
    "--no-statistics": ("statistics", None, False),
}
FLAGS = {
    "thin a.csv b.csv -o out.nc": READING_FLAGS | {"--labels source": ("labels", "new", "source")},
    "compare a.csv b.csv --reduced out.nc": READING_FLAGS,
}


@pytest.mark.parametrize(("command", "flag"), [(c, flag) for c in FLAGS for flag in FLAGS[c]])
def test_flag(command, flag):
    assert_flag(command, flag, *FLAGS[command][flag])
