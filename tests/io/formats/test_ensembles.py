"""Files of (step, walker, parameter) arrays, and the advice that they get."""

import re

import h5py
import numpy as np
import pandas as pd
import pytest

from mcmc_psp import read_draws
from mcmc_psp.cli import main

STEPS = np.random.default_rng(0).normal(size=(60, 4, 2))
LP = -(STEPS**2).sum(axis=2) / 2


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def thin(line, capsys, code=0):
    assert main(f"thin {line} -n 20 -o out.csv --force".split()) == code
    return capsys.readouterr().err


def assert_kept_from(steps, name):
    kept = pd.read_csv("out.csv")
    expected = steps[kept["source_draw"], kept["source_chain"]]
    np.testing.assert_allclose(kept[[f"{name}[0]", f"{name}[1]"]], expected)


@pytest.mark.parametrize("steps", [60, 3])
def test_zeus(steps):
    with h5py.File("run.h5", "w") as file:
        for name, values in ("samples", STEPS[:steps]), ("logprob", LP[:steps]):
            file.create_dataset(name, data=values, maxshape=(None, *values.shape[1:]))
    tree = read_draws("run.h5")
    np.testing.assert_array_equal(tree["posterior"]["samples"], STEPS[:steps].swapaxes(0, 1))
    np.testing.assert_array_equal(tree["sample_stats"]["logprob"], LP[:steps].T)


@pytest.mark.parametrize(
    ("arrays", "name"),
    [
        ({"chain": STEPS, "lnprob": LP}, "chain"),
        ({"samples": STEPS.swapaxes(0, 1), "logprob": LP.T}, "samples"),
    ],
)
def test_the_advice_for_other_hdf5_can_be_followed(arrays, name, capsys):
    with h5py.File("run.h5", "w") as file:
        file.update(arrays)
    advice = re.search(r"as in (--sample-dims .*)\.", thin("run.h5", capsys, code=2))[1]
    assert "of 4 chains x 60 draws" in thin(f"run.h5 {advice}", capsys)
    assert_kept_from(STEPS, name)


def test_zeuss_axes_can_still_be_named(capsys):
    with h5py.File("run.h5", "w") as file:
        file.update(samples=STEPS, logprob=LP)
    thin("run.h5 --sample-dims phony_dim_1 phony_dim_0", capsys)
    assert_kept_from(STEPS, "samples")
    assert "Leave out --sample-dims" in thin("run.h5 --sample-dims walker step", capsys, code=2)


def test_a_run_of_emcee_is_chosen_by_name(capsys):
    with h5py.File("runs.h5", "w") as file:
        for shift, name in enumerate(["mcmc", "second", "fits/third"]):
            run = file.create_group(name)
            run.attrs.update(nwalkers=4, iteration=60)
            run.update(chain=STEPS + shift, log_prob=LP)
    told = thin("runs.h5", capsys, code=2)
    assert "Choose from 'fits/third', 'mcmc', 'second', as in --group fits/third." in told
    for shift, name in (1, "second"), (2, "fits/third"):
        assert f"run {name!r}" in thin(f"runs.h5 --group {name}", capsys)
        assert_kept_from(STEPS + shift, "x")
        assert main(["compare", "runs.h5", "--group", name, "--reduced", "out.csv"]) == 0
        draws = read_draws("runs.h5", group=name)["posterior"]["x"]
        np.testing.assert_array_equal(draws, STEPS.swapaxes(0, 1) + shift)
    with pytest.raises(ValueError, match="no emcee run 'fourth'"):
        read_draws("runs.h5", group="fourth")
    with pytest.raises(ValueError, match="chooses a run of emcee's file"):
        read_draws("out.csv", group="second")


@pytest.mark.parametrize("name", ["chain", "draw", "samples"])
@pytest.mark.parametrize("others", [{}, {"log_prob": LP}])
def test_the_advice_for_npz_can_be_followed(name, others, capsys):
    np.savez("run.npz", **{name: STEPS}, **others)
    advice = "--sample-dims draw chain"
    assert advice in thin("run.npz", capsys)
    told = thin(f"run.npz {advice}{' --log-density log_prob' * len(others)}", capsys)
    variable = name if name == "samples" else f"{name}_"
    assert f"of 4 chains x 60 draws, selected by {variable}." in told
    assert_kept_from(STEPS, variable)
