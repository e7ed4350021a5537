import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import read_draws, thin_psp
from tests.helpers import make_posterior

NAMES = "lp__,divergent__,m.1.1,m.2.1,m.1.2,m.2.2,z.real,z.imag,t.1:1,t.1:2.1,t.2:1,t.2:2.1"


def stan_csv(warmup=2, draws=3, marker=True, algorithm="hmc"):
    saved = warmup if algorithm == "hmc" else 0
    rows = [
        ",".join(map(str, [-1, i % 2, *(100 * i + np.arange(10) + 0.25)]))
        for i in range(saved + draws)
    ]
    settings = f"stan_version_major = 2|num_samples = {2 * draws}|num_warmup = {2 * warmup}"
    settings += f"|save_warmup = true|thin = 2|algorithm = {algorithm}"
    head = [f"#   {setting} (Default)" for setting in settings.split("|")]
    between = ["# Adaptation terminated", "# 0.5, 0.7"] * marker
    return "\n".join(
        [*head, NAMES, *rows[:saved], *between, *rows[saved:], "#  Elapsed Time: 1 s\n"]
    )


@pytest.mark.parametrize("marker", [True, False])
@pytest.mark.parametrize(
    "respell",
    [
        str,
        lambda text: text.replace("\n", ",\n"),
        lambda text: text.replace(",", ";").replace(".25", ",25"),
    ],
)
def test_stan(tmp_path, marker, respell):
    (tmp_path / "a.csv").write_text(respell(stan_csv(marker=marker)))
    tree = read_draws(tmp_path / "a.csv")
    assert (tree["warmup_posterior"].sizes["draw"], tree["posterior"].sizes["draw"]) == (2, 3)
    first = tree["posterior"].isel(chain=0, draw=0)
    assert first["m"].values.tolist() == [[200.25, 202.25], [201.25, 203.25]]
    assert first["z"].item() == 204.25 + 205.25j
    assert first["t:1"].values.tolist() == [206.25, 208.25]
    assert first["t:2"].values.tolist() == [[207.25], [209.25]]
    assert tree["sample_stats"]["diverging"].values.tolist() == [[False, True, False]]


def test_fixed_param_has_no_warm_up(tmp_path):
    (tmp_path / "a.csv").write_text(stan_csv(marker=False, algorithm="fixed_param"))
    assert read_draws(tmp_path / "a.csv")["posterior"].sizes["draw"] == 3


@pytest.mark.parametrize("lost", [2, 30])
def test_a_killed_sampler_gives_its_whole_rows(tmp_path, lost):
    text = stan_csv()
    (tmp_path / "a_1.csv").write_text(text)
    (tmp_path / "a_2.csv").write_text(text[: text.index("#  Elapsed") - lost])
    with pytest.warns(UserWarning, match="a_2.csv: (line 14 is cut off|.*2 of 3 draws)"):
        tree = read_draws(str(tmp_path / "a_*.csv"))
    assert tree["posterior"]["z"].isnull().values.tolist() == [[False] * 3, [False, False, True]]
    assert thin_psp(tree, 5)["posterior"]["z"].notnull().all()


def test_bad_stan_files(tmp_path):
    text = stan_csv()
    for content, message in [
        (text[: text.index("# Adaptation")], "stopped during warm-up"),
        (text.replace("m.2.1,", "m.3.1,"), "'m' has 6 elements, and the columns hold 4"),
        (text.replace("m.2.1,", "m.1.1,"), "twice"),
        (text.replace("z.imag", "y"), "a part of 'z' is missing"),
        (text.replace("303.25,", ""), "line 13: 11 fields"),
        (text.replace("303.25", "3x3"), "line 13: '3x3' in column 'm.2.2'"),
    ]:
        (tmp_path / "a.csv").write_text(content)
        with pytest.raises(ValueError, match=message):
            read_draws(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("shape", "expected"), [((9,), (1, 9)), ((9, 2), (1, 9, 2)), ((3, 9, 2), (3, 9, 2))]
)
def test_npy(tmp_path, rng, shape, expected):
    array = rng.normal(size=shape)
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(
        read_draws(tmp_path / "a.npy")["posterior"]["x"], array.reshape(expected)
    )


def test_npy_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="a.npy.*pickled"):
        read_draws(tmp_path / "a.npy")


def test_emcee(tmp_path, rng):
    chain = rng.normal(size=(10, 6, 2))
    with h5py.File(tmp_path / "run.h5", "w") as file:
        run = file.create_group("mcmc")
        run.attrs.update(nwalkers=6, ndim=2, iteration=8)
        run["chain"], run["log_prob"] = chain, chain[..., 0]
    np.testing.assert_array_equal(
        read_draws(tmp_path / "run.h5")["posterior"]["x"], chain[:8].swapaxes(0, 1)
    )


def test_netcdf_files_are_chains(tmp_path):
    parts = make_posterior(2, 30), make_posterior(1, 20, seed=1)
    parts[0].to_netcdf(tmp_path / "a.nc")
    xr.DataTree.from_dict({"posterior": parts[1]}).to_netcdf(tmp_path / "b.nc")
    joined = read_draws([tmp_path / "a.nc", tmp_path / "b.nc"])["posterior"].to_dataset()
    xr.testing.assert_equal(
        joined, xr.concat([parts[0], parts[1].assign_coords(chain=[2])], "chain", join="outer")
    )


def test_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing.csv"):
        read_draws(tmp_path / "nothing.csv")
    with pytest.raises(ValueError, match="not a Zarr store"):
        read_draws(tmp_path)
    (tmp_path / "a.nc").write_bytes(b"\x89HDF\r\n\x1a\n cut off")
    with pytest.raises(ValueError, match="a.nc: it is damaged"):
        read_draws(tmp_path / "a.nc")


REAL_SETS = {
    "netcdf/centered_eight.nc": (4, 500),
    "netcdf/centered_eight_pymc3.nc": (4, 500),
    "netcdf/non_centered_eight.nc": (4, 500),
    "stan/output_warmup*.csv": (4, 100),
    "stan/bern_fitted_params_thin.csv": (1, 100),
    "stan/logistic_output_*.csv": (4, 100),
    "stan/eight_schools_output.csv": (1, 1000),
    "stan/multidim_vars.csv": (1, 20),
    "stan/no_param_hmc_sample.csv": (1, 100),
    "stan/tuples_1.csv": (1, 1000),
    "tables/cb.*.txt": (2, 1666),
}


@pytest.mark.parametrize("pattern", REAL_SETS)
def test_real_files_agree_with_an_independent_read(outside_data, pattern):
    paths = sorted((outside_data / "files").glob(pattern))
    posterior = read_draws(paths)["posterior"].to_dataset()
    assert (posterior.sizes["chain"], posterior.sizes["draw"]) == REAL_SETS[pattern]
    if pattern.startswith("netcdf"):
        xr.testing.assert_equal(posterior, xr.load_dataset(paths[0], group="posterior"))
    elif pattern.startswith("tables"):
        for chain, path in enumerate(paths):
            expected = np.loadtxt(path)
            tree, names = read_draws(paths), path.read_text().split("\n")[0].split()[1:]
            found = xr.merge([posterior, tree["sample_stats"].to_dataset()])[names].to_dataarray()
            np.testing.assert_array_equal(found.values[:, chain, : len(expected)].T, expected)
    else:
        frame = (
            pd.read_csv(paths[-1], comment="#", dtype=str).tail(posterior.sizes["draw"]).map(float)
        )
        for column in [name for name in frame if not name.endswith("__")]:
            pieces = [piece.split(".") for piece in column.split(":")]
            index = [int(part) - 1 for piece in pieces for part in piece[1:] if part.isdigit()]
            values = posterior[":".join(piece[0] for piece in pieces)].values[
                (-1, slice(None), *index)
            ]
            np.testing.assert_array_equal(
                values.imag if column.endswith("imag") else values.real, frame[column]
            )
