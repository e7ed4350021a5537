"""Every call takes the same kinds of input, and the same options for reading them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import compare, estimate, propagate, suggest_n, thin_like, thin_psp
from tests.helpers import DRAWS, make_idata

X = np.random.default_rng(0).normal([1, -2], size=(4, 150, 2))
DATASET = xr.Dataset({"x": ((*DRAWS, "k"), X)})
ENSEMBLE = DATASET.rename(chain="walker", draw="step").transpose("step", ...)
INPUTS = {
    "matrix": (X.reshape(-1, 2), {}),
    "chains": (X, {}),
    "list": (X.tolist(), {}),
    "steps first": (X.swapaxes(0, 1), {"sample_dims": ("draw", "chain")}),
    "dict": ({"x": X}, {"sample_dims": DRAWS}),
    "dict, steps first": ({"x": X.swapaxes(0, 1)}, {"sample_dims": ("draw", "chain")}),
    "other dimensions": (ENSEMBLE, {"sample_dims": ("walker", "step")}),
    "other group": (make_idata(posterior=DATASET + 5, prior=DATASET), {"group": "prior"}),
}


def totals(thinned, options):
    """x[0] + x[1] of each kept draw, chain by chain."""
    thinned = thinned[options["group"]] if "group" in options else thinned
    x = thinned if isinstance(thinned, np.ndarray) else thinned["x"]
    if isinstance(x, xr.DataArray):
        return x.sum("k")
    steps_first = options.get("sample_dims") == ("draw", "chain")
    return (x.swapaxes(0, 1) if steps_first else x).sum(-1).ravel()


@pytest.mark.parametrize("kind", INPUTS)
def test_every_call_reads_the_same_draws(kind):
    data, options = INPUTS[kind]
    truth = pytest.approx(X.sum(-1).mean(), abs=0.01)
    thinned = thin_psp(data, 40, **options)
    table = compare(data, thinned, **options).table
    np.testing.assert_allclose(table["full"][table["statistic"] == "mean"], X.mean((0, 1)))
    assert suggest_n(data, 0.3, families="mean", **options) < 100
    assert float(estimate(data, thinned, totals(thinned, options), **options).mean) == truth
    assert float(propagate(lambda draw: draw["x"].sum().item(), data, 20, **options).mean) == truth


@pytest.mark.parametrize(
    ("array", "sample_dims", "shape"),
    [
        (X[0, :, 0], None, (40,)),
        (X[0], None, (40, 2)),
        (X[0] + 1j * X[1], None, (40, 2)),
        (X, None, (4, 10, 2)),
        (X[..., 0], DRAWS, (4, 10)),
        (X.swapaxes(0, 1), ("draw", "chain"), (10, 4, 2)),
    ],
)
def test_an_array_comes_back_with_its_own_axes(array, sample_dims, shape):
    thinned = thin_psp(array, 40, sample_dims=sample_dims)
    assert (thinned.shape, thinned.dtype) == (shape, array.dtype)
    assert np.isin(thinned, array).all()


def test_an_array_gets_the_draws_of_a_dataset():
    thinned = thin_psp(DATASET, 40)
    np.testing.assert_array_equal(thin_psp(X, 40), thinned["x"])
    np.testing.assert_array_equal(thin_like(X**2, thinned), thinned["x"] ** 2)
    table = thin_psp(pd.DataFrame(X[0], columns=["a", "b"]), 40)
    np.testing.assert_array_equal(thin_like(X[0], table), table)


def test_the_advice_to_name_a_group_can_be_followed():
    data = make_idata(prior=DATASET)
    with pytest.raises(ValueError, match="Pass group= one of: prior"):
        propagate(lambda draw: draw["x"].sum(), data, 20)
    with pytest.raises(ValueError, match="sample_dims="):
        propagate(lambda draw: draw["x"].sum(), ENSEMBLE, 20)


def test_estimate_finds_a_stride_in_another_group():
    data = make_idata(posterior=DATASET + 5, prior=DATASET)
    stride = DATASET.isel(draw=slice(None, None, 10))
    result = estimate(data, stride, stride["x"].sum("k"), group="prior")
    assert float(result.mean) == pytest.approx(X.sum(-1).mean(), abs=0.01)
