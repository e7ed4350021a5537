import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mcmc_psp import read_draws
from mcmc_psp.cli import main
from tests.helpers import make_posterior

A = np.random.default_rng(0).normal(size=400)
WEIGHTS = np.exp(A) / np.exp(A).sum()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def thin(line):
    assert main(f"thin {line} -n 40 -o out.csv --force".split()) == 0
    return pd.read_csv("out.csv").drop(columns=["chain", "draw", "source_chain", "source_draw"])


def test_a_formats_weights_are_used_unless_the_user_declines(capsys):
    np.savetxt("run.txt", np.c_[WEIGHTS, -A, A])
    for flags in "", "--weights x[0]", "--weights weight":
        assert thin(f"run.txt {flags}")["x[2]"].mean() == pytest.approx(WEIGHTS @ A, abs=0.03)
        assert "statistics: minus2loglike; weights: weight." in capsys.readouterr().err
    assert main(["compare", "run.txt", "--reduced", "out.csv"]) == 0
    assert thin("run.txt --no-weights")["x[2]"].mean() == pytest.approx(A.mean(), abs=0.03)


@pytest.mark.parametrize(("flag", "weights"), [("weights", 9 * WEIGHTS), ("log-weights", A)])
def test_a_column_without_a_name_can_be_the_weights(flag, weights):
    np.savetxt("run.txt", np.c_[weights, A])
    means = thin(f"run.txt --{flag} x[0]").mean()
    assert means.to_dict() == {"x[1]": pytest.approx(WEIGHTS @ A, abs=0.03)}


def test_positive_log_weights(capsys):
    pd.DataFrame({"a": A, "log_weight": A + 300}).to_csv("in.csv", index=False)
    assert main(["thin", "in.csv", "-n", "40", "-o", "out.csv", "--weights", "log_weight"]) == 2
    assert "--log-weights log_weight" in capsys.readouterr().err
    means = thin("in.csv --log-weights log_weight").mean()
    assert means.to_dict() == {"a": pytest.approx(WEIGHTS @ A, abs=0.03)}


def test_flags_settle_the_roles(capsys):
    columns = {"k": np.arange(400) // 200, "draw": np.arange(400), "lp": A, "e": A**2}
    pd.DataFrame(columns).to_csv("in.csv", index=False)
    thin("in.csv")
    assert "pass --no-statistics; if not, --statistics lp" in capsys.readouterr().err
    assert list(thin("in.csv --chain k --no-draw --statistics e")) == ["draw_", "lp", "e__"]
    assert "for chain: k; statistics: e." in capsys.readouterr().err


def test_the_users_own_text_is_not_reworded(capsys):
    assert main(["thin", "by=site  weights=.nc", "-o", "out.nc"]) == 2
    assert "by=site  weights=.nc: there is no such file" in capsys.readouterr().err


def test_a_terminal_that_cannot_show_a_name(monkeypatch):
    pd.DataFrame({"\u03c3": A}).to_csv("in.csv", index=False)
    thin("in.csv")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["compare", "in.csv", "--reduced", "out.csv"]) == 0
    sys.stdout.seek(0)
    assert "\\u03c3" in sys.stdout.read()


def test_labels_stay_text_and_variables_keep_their_names():
    labels = ["=1+1", "-1", "@a", "b"]
    posterior = make_posterior()[["mu", "tau"]].rename(mu="lp", tau="source_draw")
    posterior.assign_coords(chain=labels).to_netcdf("in.nc", engine="h5netcdf")
    thin("in.nc")
    assert not any(
        cell.startswith(("=", "@"))
        for cell in Path("out.csv").read_text().replace("\n", ",").split(",")
    )
    tree = read_draws("out.csv")
    assert set(tree["thinning"]["source_chain"].values.ravel()) == set(labels)
    assert list(tree["posterior"].data_vars) == ["lp", "source_draw_"]
