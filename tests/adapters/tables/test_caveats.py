"""Files and tables that are no posterior sample say so."""

import h5py
import numpy as np
import pandas as pd
import pytest

from mcmc_psp import InputWarning, read_draws, thin_psp

A, B = np.random.default_rng(0).normal(size=(2, 200))


def cobaya(temperature, constant=0.0):
    prior, chi2 = 7 + B**2 / 2, 2000 + A**2
    cost = (prior + chi2 / 2) / temperature + constant
    columns = {"weight": 2, "minuslogpost": cost, "a": A, "minuslogprior": prior, "chi2": chi2}
    return pd.DataFrame(columns).round(4)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (cobaya(2.5), "temperature 2.5, "),
        (cobaya(0.5), "temperature 0.5, "),
        (pd.DataFrame({"like1": -(A**2), "parx": A, "chain": 1.0}), "rejected proposals"),
        (pd.DataFrame({"%eval_id": range(200), "interface": "NO_ID", "a": A}), "model evaluations"),
    ],
)
def test_as_a_file_and_as_a_table(frame, words, tmp_path):
    frame.to_csv(tmp_path / "run.txt", sep=" ", index=False)
    with pytest.warns(InputWarning, match=words):
        read_draws(tmp_path / "run.txt")
    with pytest.warns(InputWarning, match=words):
        thin_psp(frame, 10, weights="weight" if "weight" in frame else None)


@pytest.mark.parametrize("frame", [cobaya(1), cobaya(1, 300), cobaya(3).assign(chi2=A**2 * 9)])
def test_other_relations_are_no_temperature(frame):
    thin_psp(frame, 10, weights="weight")


def test_getdists_temperature(tmp_path):
    np.savetxt(tmp_path / "run_1.txt", cobaya(3))
    (tmp_path / "run.paramnames").write_text("a\nminuslogprior*\nchi2*\n")
    with pytest.warns(InputWarning, match="temperature 3, "):
        read_draws(tmp_path / "run_1.txt")
    (tmp_path / "run.paramnames").write_text("a\nb\nc\n")
    read_draws(tmp_path / "run_1.txt")
    (tmp_path / "run.properties.ini").write_text("sampler=mcmc\ntemperature=3.0\n")
    with pytest.warns(InputWarning, match="temperature 3, "):
        read_draws(tmp_path / "run_1.txt")


def test_quofems_prior(tmp_path):
    frame = pd.DataFrame({"eval_id": range(200), "interface": 1, "a": A})
    frame.to_csv(tmp_path / "dakotaTabPrior.out", sep="\t", index=False)
    with pytest.warns(InputWarning, match="draws from the prior"):
        read_draws(tmp_path / "dakotaTabPrior.out")


def write_queso(path, values, matrix="c"):
    rows = "".join(" ".join(f"{x:g}" for x in row) + "\n" for row in values)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["data"] = values.squeeze()
    elif path.suffix == ".m":
        path.write_text(f"{matrix} = zeros{values.shape};\n{matrix} = [{rows}];\n")
    else:
        path.write_text(f"{len(values)} {values.shape[1]}\n{rows}")


@pytest.mark.parametrize("suffix", [".m", ".txt", ".h5"])
@pytest.mark.parametrize(
    ("name", "chain"), [("raw_loglikelihood", "raw"), ("raw_logtarget_sub0", "raw_sub0")]
)
def test_quesos_log_densities_are_refused(name, chain, suffix, tmp_path):
    column, path = np.r_[0, A][:, None], tmp_path / f"{name}{suffix}"
    write_queso(path, column)
    with pytest.raises(ValueError, match=f"no draws. Pass the chain alone, {chain}{suffix};"):
        read_draws(path)
    read_draws(path.rename(tmp_path / f"{chain}{suffix}"))
    write_queso(path, np.c_[A, B])
    read_draws(path)


def test_the_name_of_quesos_matrix_counts_before_the_files(tmp_path):
    write_queso(tmp_path / "renamed.m", A[:, None], "ip_logLike_unified")
    with pytest.raises(ValueError, match="no draws"):
        read_draws(tmp_path / "renamed.m")
    write_queso(tmp_path / "my_logtarget.m", A[:, None], "loglike_ip_mh_rawChain_unified")
    assert read_draws(tmp_path / "my_logtarget.m")["posterior"]["x"].shape == (1, 200, 1)
