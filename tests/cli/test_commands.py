import json
import os
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import __version__, read_draws, thin_psp
from mcmc_psp.cli import main
from tests.helpers import dataset, make_posterior, sources
from tests.io.formats.test_samplers import REAL_SETS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    posterior = make_posterior()
    xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": posterior}).to_netcdf("fit.nc")
    return tmp_path


def run(line):
    return main(line.split())


@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_thin_then_compare_then_extend(capsys, folder, suffix):
    assert run(f"thin fit.nc -n 40 -o out.{suffix}") == 0
    captured = capsys.readouterr()
    assert (captured.out, "Kept 40 draws (4 chains x 10)" in captured.err) == ("", True)
    stored, expected = read_draws(f"out.{suffix}"), thin_psp(make_posterior(), 40)
    np.testing.assert_array_equal(stored["posterior"]["theta"], expected["theta"])
    assert sources(stored["thinning"]) == sources(expected)

    assert run(f"compare fit.nc --reduced out.{suffix} --plot out.png --json out.json") == 0
    assert capsys.readouterr().out.startswith("OK")
    assert json.loads((folder / "out.json").read_text())["ok"] is True
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")

    assert run(f"thin fit.nc -n 80 -o more.nc --keep out.{suffix} --seed 3") == 0
    assert set(sources(expected)) <= set(sources(read_draws("more.nc")["thinning"]))
    assert run(f"thin fit.nc -n 20 -o out.{suffix} --force") == 0
    assert read_draws(f"out.{suffix}")["posterior"].sizes["draw"] == 5


def test_compare_exits_1_when_not_ok():
    (make_posterior(draws=50) + 1).to_netcdf("off.nc")
    assert run("compare fit.nc --reduced off.nc") == 1


def test_burn_in_and_log_weights():
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(size=500)})
    frame.assign(lw=frame["a"] - 5000).to_csv("in.csv", index=False)
    assert run("thin in.csv -n 50 -o out.csv --burn-in 0.2 --log-weights lw") == 0
    out, rest = pd.read_csv("out.csv"), frame["a"][100:]
    assert list(out) == ["chain", "draw", "source_chain", "source_draw", "a"]
    assert out["source_draw"].min() >= 100
    assert out["a"].mean() == pytest.approx(np.average(rest, weights=np.exp(rest)), abs=0.03)
    assert run("compare in.csv --reduced out.csv --burn-in 100 --log-weights lw") == 0


@pytest.mark.parametrize(
    "flags",
    [
        "--by school",
        "--per-variable",
        "--method mm --nu 0.05",
        "--combined --var-names mu tau --effort fast",
    ],
)
def test_options_survive_the_file(flags):
    assert run(f"thin fit.nc -n 80 -o out.nc {flags}") == 0
    assert run("compare fit.nc --reduced out.nc") == 0


def test_csv_is_exact_and_safe_in_a_spreadsheet(folder):
    posterior = make_posterior()
    odd = xr.Dataset(
        {"=1+1": posterior["mu"].astype(np.float32), "z": posterior["theta"] * (1e-300 + 1j)}
    )
    odd.assign(note=xr.full_like(posterior["mu"], "=cmd", object)).to_netcdf(
        "odd.nc", engine="h5netcdf"
    )
    assert run("thin odd.nc -n 800 -o out.csv") == 0
    assert ",=" not in (folder / "out.csv").read_text()
    stored = read_draws("out.csv")["posterior"]
    for name in odd:
        np.testing.assert_array_equal(stored[name], odd[name])
    assert (stored["note"] == "=cmd").all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("thin fit.nc -n 900 -o out.nc", "fit.nc: n=900 is more than the 800 draws"),
        ("thin none.nc -o out.nc", "none.nc: there is no such file"),
        ("thin bad.csv -n 1 -o out.nc", "bad.csv, line 3: 'x'"),
        ("thin fit.nc -n 40 -o out.txt", ".nc, .zarr, .csv"),
        ("thin fit.nc -n 40 -o bad.csv", "--force"),
        ("thin fit.nc -n 40 -o ./fit.nc --force", "never overwritten"),
        ("thin fit.nc -n 40 -o none/out.nc", "no folder"),
        ("thin fit.nc -n 40 -o out.csv --by school", "Write .nc or .zarr"),
        ("thin fit.nc -n 42 -o out.nc --no-combined", "pass --combined"),
        ("thin fit.nc -n 40 -o out.nc --burn-in 200", "chains of 200 draws"),
        ("thin fit.nc -n 40 -o out.nc --weights mu", "negative"),
        ("compare fit.nc --reduced fit.nc --json fit.nc --force", "never overwritten"),
    ],
)
def test_bad_input_exits_2_with_one_line(capsys, folder, line, message):
    (folder / "bad.csv").write_text("a\n1.5\nx\n2.5\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert run(line) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs a limit on file size")
@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_a_full_disk_leaves_the_old_output(folder, suffix):
    assert run(f"thin fit.nc -n 4 -o out.{suffix}") == 0
    before = sorted(folder.rglob("*"))
    script = (
        "import resource, sys; from mcmc_psp.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)); sys.exit(main())"
    )
    line = f"thin fit.nc -n 800 -o out.{suffix} --force".split()
    result = subprocess.run(
        [sys.executable, "-B", "-c", script, *line], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert sorted(folder.rglob("*")) == before
    assert read_draws(f"out.{suffix}")["posterior"].sizes["draw"] == 1


def test_ctrl_c_while_writing_leaves_nothing(folder, monkeypatch):
    def interrupted(tree, path):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("mcmc_psp.io.write.write_netcdf", interrupted)
    assert run("thin fit.nc -n 40 -o out.nc") == 130
    assert [path.name for path in folder.iterdir()] == ["fit.nc"]


def test_version_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "mcmc_psp", "--version"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout == f"mcmc-psp {__version__}\n"
    assert "numpy" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("pattern", REAL_SETS)
def test_real_files(outside_data, pattern):
    inputs = [str(outside_data / "files" / pattern), *["--weights", "weight"] * ("cb." in pattern)]
    for output in "out.nc", "out.csv":
        assert main(["thin", *inputs, "-n", "16", "-o", output]) == 0
        assert main(["compare", *inputs, "--reduced", output]) == 0
    sizes = dataset(az.from_netcdf("out.nc")).sizes
    assert sizes["chain"] * sizes["draw"] == 16
