"""What version 1.2.0 added to the names, arguments, result layouts and flags of 1.1.0."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import mcmc_psp
from tests.helpers import DRAWS, make_idata
from tests.release.signatures import assert_flag, assert_public, assert_signature

DENSITY = {"log_density": None}
ROLES = {"chain": None, "draw": None, "statistics": None}

# For each name: its required arguments, its optional positional ones, and its keyword-only ones.
SIGNATURES = {
    "thin_psp": (["data"], {"n": 1000}, DENSITY),
    "select_draws": (["draws", "n"], {}, DENSITY),
    "compare": (["full", "reduced"], {}, DENSITY),
    "sample_predictive": (
        ["data"],
        {"model": None},
        {"sample_vars": None, "freeze_vars": None, "sample_dims": None}
        | {"return_inferencedata": True, "compile_kwargs": None},
    ),
    "estimate": (["full", "thinned", "values"], {}, DENSITY | ROLES),
    "propagate": (
        ["function", "data"],
        {"n": None},
        {"tail": None, "on_error": "raise", "retry": False, **DENSITY, **ROLES},
    ),
}


@pytest.fixture
def full(rng):
    return xr.Dataset({"x": ((*DRAWS, "k"), rng.normal(size=(2, 500, 2)))}, {"k": ["a", "b"]})


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    assert_public(name, *SIGNATURES[name])


def test_the_methods_of_an_estimate():
    assert_signature(mcmc_psp.Estimate.quantile_se, ["self", "q"], {}, {})
    assert_signature(mcmc_psp.Estimate.to_dataset, ["self"], {}, {})


@pytest.mark.parametrize("name", ["InputWarning", "CorrectionWarning", "PrecisionWarning"])
def test_the_classes_of_warnings(name):
    assert {name, "PSPWarning"} <= set(mcmc_psp.__all__)
    assert issubclass(getattr(mcmc_psp, name), mcmc_psp.PSPWarning)
    assert issubclass(mcmc_psp.PSPWarning, UserWarning)


@pytest.mark.parametrize(
    ("function", "kind", "shape"),
    [
        (lambda draw: draw["x"].values.sum(), float, ()),
        (lambda draw: draw["x"].values, np.ndarray, (2,)),
        (lambda draw: draw["x"], xr.DataArray, (2,)),
        (lambda draw: draw["x"].to_series(), pd.Series, (2,)),
    ],
)
def test_the_layout_of_an_estimate(full, function, kind, shape):
    result = mcmc_psp.propagate(function, full, 40)
    assert isinstance(result.quantile_se(0.5), kind)
    assert np.shape(result.quantile_se(0.5)) == shape
    assert np.shape(result.quantile_se([0.1, 0.5, 0.9])) == (3, *shape)
    assert np.size(result.predicted) == 1000 * len(result.table)
    assert isinstance(result.sensitivity, pd.DataFrame)
    assert result.sensitivity.index.name == "parameter"
    assert result.sensitivity.index.tolist() == ["x[a]", "x[b]"]
    assert result.sensitivity.columns.equals(result.table.index)


@pytest.mark.usefixtures("quick_density")
def test_the_record_and_the_comparison_of_a_corrected_result(full):
    idata, density = make_idata(posterior=full), -(full["x"] ** 2).sum("k") / 2
    for kind, options in (
        ("none", {}),
        ("gradients", {"gradients": -full}),
        ("log_density", {"log_density": density}),
    ):
        thinned = mcmc_psp.thin_psp(idata, 40, **options)
        settings = {"correction": kind, "corrected": int(kind != "none"), "source_from_zero": 1}
        assert thinned["thinning"].attrs.items() >= settings.items()
    assert "gain_over_chain" in mcmc_psp.compare(full, thinned, log_density=density).summary


def test_the_attributes_of_a_thinned_table(rng):
    thinned = mcmc_psp.thin_psp(pd.DataFrame({"a": rng.normal(size=100)}), 10)
    assert thinned.attrs.items() >= {"source_size": 100, "source_from_zero": 1}.items()


def test_predictions_as_arrays(full):
    with pm.Model(coords={"k": ["a", "b"]}):
        pm.Normal("y", pm.Normal("x", dims="k"), observed=[0.0, 1.0], dims="k")
        arrays = mcmc_psp.sample_predictive(full, return_inferencedata=False)
    assert {name: values.shape for name, values in arrays.items()} == {"y": (2, 500, 2)}


@pytest.mark.parametrize(
    "command", ["thin a.csv b.csv -o o.nc", "compare a.csv b.csv --reduced o.nc"]
)
def test_flag(command):
    assert_flag(command, "--log-density lp", "log_density", None, "lp")
