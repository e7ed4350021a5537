"""A small file in the shape of each tool of engineering calibration."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from mcmc_psp import InputWarning, read_draws
from mcmc_psp.cli import main

X = np.random.default_rng(0).normal(size=(120, 2))
ROWS = [f"{a!r} {b!r}" for a, b in X.tolist()]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text):
    Path("in.txt").write_text(text)
    return read_draws("in.txt")


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("%mcmc_id interface", "{} NO_ID"),
        ("%mcmc_id", "{}"),
        ("%interface", "FEM"),
        ("eval_id interface", "{} 1"),
    ],
)
def test_dakota_and_quofem(header, start):
    rows = [f"{start.format(number)}   {row} \n" for number, row in enumerate(ROWS, 1)]
    posterior = read(f"{header}  a b \n" + "".join(rows))["posterior"].to_dataset()
    np.testing.assert_array_equal(posterior.to_dataarray().values[:, 0].T, X)
    assert posterior["draw"][0] == ("_id" in header)


def test_spotpy():
    columns = {"like1": -X[:, 0], "like2": -X[:, 1], "para": X[:, 0], "simulation1_1": X[:, 1]}
    frame = pd.DataFrame(columns).assign(chain=np.arange(120.0) % 3, note="ok")
    with pytest.warns(InputWarning, match="rejected proposals"):
        tree = read(frame.to_csv(index=False))
    assert set(tree["sample_stats"].data_vars) == {"like1", "like2"}
    np.testing.assert_array_equal(tree["posterior"]["para"], X[:, 0].reshape(-1, 3).T)
    ordinary = read(pd.DataFrame(columns).assign(mu=1.5).to_csv(index=False))
    assert "like1" in ordinary["posterior"]


def test_ultranest(capsys):
    weights = np.exp(X[:, 0]) / np.exp(X[:, 0]).sum()
    np.savetxt("in.txt", np.c_[weights, -X[:, 1], X], header="weight logl a b", comments="")
    assert main(["thin", "in.txt", "-n", "40", "-o", "o.csv"]) == 0
    assert "selected by a, b." in capsys.readouterr().err
    assert pd.read_csv("o.csv")["a"].mean() == pytest.approx(weights @ X[:, 0], abs=0.05)


def blocks(name, arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)
    return read_draws(name)


def test_pymcmcstat_blocks():
    arrays = {"nsimu_0_19": X[:20], "nsimu_20_99": X[20:100], "nsimu_100_119": X[100:]}
    np.testing.assert_array_equal(blocks("a.h5", arrays)["posterior"]["x"], X[None])
    for name, wrong, message in [
        ("b.h5", {"nsimu_0_19": X[:20], "nsimu_100_119": X[100:]}, "do not follow"),
        ("c.h5", {"nsimu_0_19": np.eye(2)}, "not its draws"),
        ("sschainfile.h5", arrays, "sums of squares"),
    ]:
        with pytest.raises(ValueError, match=message):
            blocks(name, wrong)
    np.savetxt("covchainfile.txt", X)
    with pytest.warns(InputWarning, match="proposal covariances|no header") as caught:
        read_draws("covchainfile.txt")
    assert len(caught) == 2
    with pytest.warns(InputWarning, match="pieces of one chain"):
        blocks("d.h5", {"part_0": X[:60], "part_1": X[60:]})


def test_pymcmcstat_results():
    run = {"names": ["a", "b"], "chain": X.tolist(), "sschain": X[:, :1].tolist(), "s2chain": [[1]]}
    for content, chains in (run, 1), ([run, run], 2):
        tree = read(json.dumps(content))
        np.testing.assert_array_equal(tree["posterior"]["b"], [X[:, 1]] * chains)
        assert list(tree["sample_stats"].data_vars) == ["sschain"]
    with pytest.raises(ValueError, match="pymcmcstat's results without their chain"):
        read(json.dumps({"names": ["a", "b"], "nsimu": 120}))


BODY = " \n".join(ROWS) + " \n"
MATLAB = f"c_sub0 = zeros(120,2);\nc_sub0 = [{BODY}];\n"


@pytest.mark.parametrize("text", [MATLAB, f"120 2\n{BODY}", f"% Saved\nc = [{';'.join(ROWS)}];"])
def test_queso(text):
    np.testing.assert_array_equal(read(text)["posterior"]["x"], X[None])


@pytest.mark.parametrize("text", [MATLAB, f"120 2\n{BODY}"])
def test_an_interrupted_run_of_queso(text):
    with pytest.warns(InputWarning, match="announces 120 draws and holds 50"):
        tree = read(text[: text.index(ROWS[50]) + 30])
    np.testing.assert_array_equal(tree["posterior"]["x"], X[None, :50])


def test_matlab_text_that_is_not_one_chain():
    for text in MATLAB + MATLAB.replace("sub0", "sub1"), MATLAB.replace("c_", "rawLogTarget_"):
        with pytest.raises(ValueError, match="QUESO"):
            read(text)


def test_the_advice_for_an_element_leads_to_the_right_result(capsys):
    np.savetxt("in.txt", X)
    command = ["thin", "in.txt", "-n", "40", "-o", "o.csv"]
    assert main([*command, "--var-names", "x[0]"]) == 2
    assert "name those in --statistics" in capsys.readouterr().err
    assert main([*command, "--statistics", "x[1]"]) == 0
    assert list(pd.read_csv("o.csv"))[4:] == ["x[0]", "x[1]__"]
