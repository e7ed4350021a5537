"""``--log-density`` on samplers' files, and the summary of what was used."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mcmc_psp.cli import main
from mcmc_psp.cli.arguments import make_parser, with_negation_attached

X = np.random.default_rng(0).normal(size=(1500, 2))
SQUARES = (X**2).sum(axis=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, quick_density):
    monkeypatch.chdir(tmp_path)


def thin(line, capsys, code=0):
    assert main(f"thin {line} -n 100 -o out.csv --force".split()) == code
    return capsys.readouterr().err


def write_metropolis_counts():
    """A Metropolis chain on a standard normal, as GetDist stores it."""
    rng, rows = np.random.default_rng(1), [[1, 0.0, 0.0, 0.0]]
    for step, threshold in zip(rng.normal(size=(8000, 2)), rng.exponential(size=8000), strict=True):
        point = rows[-1][2:] + 1.7 * step
        if point @ point / 2 - rows[-1][1] < threshold:
            rows.append([1, point @ point / 2, *point])
        else:
            rows[-1][0] += 1
    np.savetxt("run_1.txt", rows)
    Path("run.paramnames").write_text("a\nb\n")


def test_repeat_counts_and_the_formats_sign_go_with_a_correction(capsys):
    write_metropolis_counts()
    line = "run_1.txt --log-density minuslogpost --burn-in 20"
    told = thin(line, capsys)
    assert "corrected by the log density '-minuslogpost'" in told
    assert "warning" not in told
    np.testing.assert_allclose(pd.read_csv("out.csv")[["a", "b"]].mean(), 0, atol=0.015)
    assert main(f"compare {line} --reduced out.csv".split()) == 0
    assert "gain over the full chain" in capsys.readouterr().out


@pytest.mark.parametrize("flag", ["--no-weights", "--weights b"])
def test_weights_that_are_declined_do_not_steer(flag, capsys):
    columns = {"weight": np.arange(1500) % 7 + 1, "minuslogpost": SQUARES / 2, "a": X[:, 0]}
    pd.DataFrame(columns).assign(b=np.abs(X[:, 1])).to_csv("run.csv", index=False)
    told = thin(f"run.csv {flag}", capsys)
    assert f"selected by {'a, b' if flag == '--no-weights' else 'a'}." in told
    assert "weight" in pd.read_csv("out.csv")
    assert "selected by weight, a." in thin(f"run.csv {flag} --var-names weight a", capsys)


def test_weights_of_nested_sampling_are_not_blamed_on_an_option(capsys):
    np.savetxt("run.txt", np.c_[SQUARES / SQUARES.sum(), SQUARES, X])
    told = thin("run.txt --log-density minus2loglike", capsys, code=2)
    assert "Leave out --log-density." in told
    assert "--weights" not in told


def test_bilbys_likelihood_and_prior_are_added(capsys):
    columns = {"a": X[:, 0], "b": X[:, 1], "log_likelihood": -SQUARES / 4}
    columns["log_prior"] = -SQUARES / 4
    content = {name: values.tolist() for name, values in columns.items()}
    Path("r.json").write_text(json.dumps({"posterior": {"content": content}}))
    advice = "--log-density log_likelihood+log_prior"
    assert f"pass {advice}." in thin("r.json --log-density log_likelihood", capsys)
    told = thin(f"r.json {advice}", capsys)
    assert "corrected by the log density 'log_likelihood+log_prior'" in told
    assert "warning" not in told


def test_a_negated_column_is_no_flag_and_no_parameter(capsys):
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "nll": SQUARES / 2}).to_csv("in.csv", index=False)
    told = thin("in.csv --log-density -nll", capsys)
    assert "selected by a, b.\nThey were corrected by the log density '-nll'" in told
    with pytest.raises(SystemExit):
        make_parser().parse_args(with_negation_attached(["thin", "a", "--log-density", "-o", "b"]))


@pytest.mark.parametrize(
    ("columns", "clause"),
    [
        (["b"], ", selected by a, v, "),
        (["v[0]"], " and any finite columns of v."),
        (["v[0]", "v[1]"], ", selected by a, b, "),
        ([f"c{k}" for k in range(9)], "1500 draws.\n"),
    ],
)
def test_the_summary_leaves_out_what_did_not_steer(columns, clause, capsys):
    names = ["a", "b", "v[0]", "v[1]", *(f"c{k}" for k in range(9))]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 13)), columns=names)
    frame[columns] = np.nan
    frame.to_csv("in.csv", index=False)
    told = thin("in.csv", capsys)
    assert "did not steer" in told
    assert clause in told
    assert ("finite columns" in told) == (columns == ["v[0]"])


def test_the_summary_names_nothing_where_nothing_varies(capsys):
    pd.DataFrame({"a": np.full(300, 0.5)}).to_csv("in.csv", index=False)
    assert "selected by" not in thin("in.csv", capsys)
