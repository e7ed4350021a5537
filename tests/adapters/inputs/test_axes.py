"""``sample_dims`` gives the order of the axes."""

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import compare, read_draws, select_draws, thin_psp
from mcmc_psp.cli import main

STEPS_FIRST = "draw", "chain"
X = np.random.default_rng(0).normal(size=(60, 4, 2))


@pytest.mark.parametrize("dims", [STEPS_FIRST, ("steps", "walkers"), ("t", "chain")])
def test_each_chain_keeps_its_own_draws(dims):
    expected = thin_psp({"x": X.swapaxes(0, 1)}, 20, sample_dims=("chain", "draw"))["x"]
    for data in {"x": X}, xr.Dataset({"x": ((*dims, "k"), X)}):
        found = thin_psp(data, 20, sample_dims=dims)["x"]
        np.testing.assert_array_equal(found, expected.swapaxes(0, 1))


def test_arrays_that_go_with_a_dict_have_its_axes(rng):
    x = rng.normal(size=(30, 30))
    for weights in x > 0, (x > 0).ravel():
        assert thin_psp({"x": x}, 20, sample_dims=STEPS_FIRST, weights=weights)["x"].min() > 0
    x = rng.normal(size=(300, 4))
    for gradients in -x, -x[..., None], {"x": -x}:
        kept = thin_psp({"x": x}, 200, sample_dims=STEPS_FIRST, gradients=gradients)["x"]
        assert abs(kept.mean()) < abs(x.mean()) / 5


@pytest.mark.parametrize("x", [X, X[..., 0]])
def test_compare_takes_bare_arrays(x):
    found = compare(x, x[::3], sample_dims=STEPS_FIRST)
    turned = np.atleast_3d(x.swapaxes(0, 1))
    assert found.table.equals(compare(turned, turned[:, ::3]).table)


def test_a_matrix_of_kept_rows_stays_one():
    rows = X.reshape(-1, 2)
    assert compare(X, rows[select_draws(rows, 40)], sample_dims=STEPS_FIRST).ok


@pytest.mark.parametrize("x", [X, X[..., 0]])
def test_the_command(x, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", x)
    assert main(["thin", "in.npy", "--sample-dims", *STEPS_FIRST, "-n", "20", "-o", "o.nc"]) == 0
    kept = read_draws("o.nc")["posterior"]["x"].values
    assert kept.shape[:2] == (4, 5)
    assert all(np.isin(kept[chain], x[:, chain]).all() for chain in range(4))
