"""Binary and packed files that hold a table or arrays."""

import bz2
import lzma
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from mcmc_psp import read_draws
from tests.io.formats.test_programs import BILBY, DRAWS, A, B


def write_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/draws.csv", DRAWS.to_csv())
        archive.writestr("__MACOSX/._draws.csv", "x")


def write_bilby(path):
    with h5py.File(path, "w") as file:
        file["label"] = "run"
        for name, values in BILBY.items():
            file[f"posterior/{name}"] = values


def write_workbook(path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"notes": ["a run"]}).to_excel(book, sheet_name="notes", index=False)
        DRAWS.to_excel(book, sheet_name="draws", startrow=2, startcol=1, index=False)


def write_npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, a=A[0], b=B[0])


@pytest.mark.parametrize(
    "write",
    [
        DRAWS.to_parquet,
        DRAWS.to_feather,
        DRAWS.astype(str).to_parquet,
        write_workbook,
        write_npz,
        write_zip,
        write_bilby,
        lambda path: path.write_bytes(lzma.compress(DRAWS.to_csv().encode())),
        lambda path: path.write_bytes(bz2.compress(DRAWS.to_csv().encode())),
    ],
)
def test_containers_are_known_by_their_content(tmp_path, write):
    write(tmp_path / "draws")
    posterior = read_draws(tmp_path / "draws")["posterior"].to_dataset()
    assert list(posterior) == ["a", "b"]
    np.testing.assert_allclose(posterior.to_dataarray()[:, 0].T, DRAWS, rtol=1e-14)


def test_arrays_of_npz_and_parquet(tmp_path):
    np.savez(tmp_path / "chains.npz", a=A, b=np.dstack([A, B]))
    assert read_draws(tmp_path / "chains.npz")["posterior"]["b"].shape == (2, 30, 2)
    np.savez(tmp_path / "flat.npz", a=A[0], b=B.T)
    frame = pd.DataFrame({"chain": 3, "draw": range(30), "a": A[0], "b": list(B.T)})
    frame.set_index(["chain", "draw"]).to_parquet(tmp_path / "flat.parquet")
    for name, chain in ("flat.npz", 0), ("flat.parquet", 3):
        np.testing.assert_array_equal(
            read_draws(tmp_path / name)["posterior"]["b"].sel(chain=chain), B.T
        )
    np.savez(tmp_path / "objects.npz", a=np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled"):
        read_draws(tmp_path / "objects.npz")


def test_emcees_blobs(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        run = file.create_group("mcmc")
        run.attrs.update(nwalkers=2, iteration=20)
        run["chain"], run["log_prob"] = A.T[..., None], A.T
        run["blobs"] = np.rec.fromarrays([B.T, -B.T], names="total,lp")
    statistics = read_draws(tmp_path / "run.h5")["sample_stats"].to_dataset()
    assert list(statistics) == ["lp", "total", "lp_"]
    np.testing.assert_array_equal(statistics.to_dataarray(), np.array([A, B, -B])[..., :20])
