import os
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from mcmc_psp import thin_like, thin_psp
from mcmc_psp.execution import blocks
from tests.execution.test_slices import make_sliced
from tests.helpers import DRAWS, assert_from_source, make_posterior, sources

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3)")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "LEAST_BLOCK_ROWS", 3000)


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("chunks", [{"time": 2}, {"draw": 40, "chain": 1}, {"k": 1}])
@pytest.mark.parametrize("options", [{}, {"per_variable": True}, {"method": "mm_seq"}])
def test_slices_stay_lazy(chunks, options):
    sliced = make_sliced()
    with dask.config.set(scheduler=refuse):
        lazy = thin_psp(sliced.chunk(chunks), 10, by="time", **options)
    assert lazy["x"].chunks
    xr.testing.assert_equal(lazy.compute(), thin_psp(sliced, 10, by="time", **options))


def test_keep_and_thin_like_on_dask():
    sliced = make_sliced()
    lazy = sliced.chunk(time=2)
    first = thin_psp(lazy, 10, by="time")
    expected = thin_psp(sliced, 20, by="time", keep=first)
    xr.testing.assert_equal(thin_psp(lazy, 20, by="time", keep=first).compute(), expected)
    taken = thin_like(lazy, expected)
    assert taken["x"].chunks
    xr.testing.assert_equal(taken.compute(), expected)


def test_one_warning_for_lazy_slices():
    constant = (0 * make_sliced()).chunk(time=1)
    with pytest.warns(UserWarning, match="evenly spaced") as caught:
        thin_psp(constant, 10, by="time").compute()
    assert len(caught) == 1


@pytest.mark.parametrize("chunks", [{"time": 3}, {"draw": 40}])
def test_a_store_on_a_cluster(client, tmp_path, chunks):
    sliced = make_sliced(steps=12)
    sliced.chunk(chunks).to_zarr(tmp_path / "store.zarr")
    with dask.config.set(scheduler=client):
        thinned = thin_psp(xr.open_zarr(tmp_path / "store.zarr"), 20, by="time").compute()
    xr.testing.assert_equal(thinned, thin_psp(sliced, 20, by="time"))


def die_once(block, marker, block_id=None):
    if block_id[2] == 6 and not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return block


@pytest.mark.slow
def test_a_worker_killed_midway(client, tmp_path):
    sliced = make_sliced(steps=12)
    lazy, marker = sliced.chunk(time=1), tmp_path / "died"
    lazy["x"].data = lazy["x"].data.map_blocks(die_once, str(marker), meta=np.empty((0,) * 4))
    with dask.config.set(scheduler=client):
        thinned = thin_psp(lazy, 20, by="time").compute()
    assert marker.exists()
    xr.testing.assert_equal(thinned, thin_psp(sliced, 20, by="time"))


@pytest.mark.usefixtures("small_blocks")
def test_a_long_chain_by_blocks(client, tmp_path):
    posterior = make_posterior(2, 8000)
    posterior = posterior.where((posterior["chain"] == 0) | (posterior["draw"] < 4000))
    first = thin_psp(posterior, 20)
    thin = partial(thin_psp, n=100, keep=first, effort="fast")
    expected = thin(posterior)
    assert expected["mu"].shape == (2, 50)
    assert set(sources(first)) <= set(sources(expected))
    assert_from_source(expected, posterior)
    errors = (expected.mean(DRAWS) - posterior.mean(DRAWS)) / posterior.std(DRAWS)
    assert (errors**2).to_dataarray().mean() < 1 / 100 / 30

    posterior.to_netcdf(tmp_path / "long.nc")
    with xr.open_dataset(tmp_path / "long.nc") as stored:
        xr.testing.assert_equal(thin(stored), expected)
    with dask.config.set(scheduler=client):
        lazy = thin(posterior.chunk(draw=2500))
        assert lazy["mu"].chunks
        xr.testing.assert_equal(lazy.compute(), expected)


@pytest.mark.usefixtures("small_blocks")
def test_blocks_with_weights_and_a_nan():
    posterior = make_posterior(2, 8000)
    weights = np.exp(posterior["mu"]).values
    posterior["tau"][1, 17] = np.nan
    with pytest.warns(UserWarning, match="'tau'"):
        thinned = thin_psp(posterior, 100, weights=weights, effort="fast")
    assert abs(thinned["mu"].mean() - np.average(posterior["mu"], weights=weights)) < 0.03


@pytest.mark.parametrize("engine", ["h5netcdf", "zarr"])
def test_only_the_kept_draws_of_a_large_group_are_held(tmp_path, rng, engine):
    posterior = make_posterior(2, 250)
    large = xr.Dataset(
        {"y": ((*DRAWS, "i"), rng.normal(size=(2, 250, 20_000)))}, posterior["mu"].coords
    )
    tree = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": large})
    if engine == "zarr":
        tree.to_zarr(
            tmp_path / "fit", encoding={"/log_likelihood": {"y": {"chunks": (1, 5, 20_000)}}}
        )
    else:
        tree.to_netcdf(tmp_path / "fit", engine=engine)
    expected = thin_psp(tree, 20)
    with xr.open_datatree(tmp_path / "fit", engine=engine, chunks=None) as stored:
        tracemalloc.start()
        thinned = thin_psp(stored, 20)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < large.nbytes / 3
    xr.testing.assert_equal(thinned, expected)


def test_slices_of_a_file_are_read_piece_by_piece(tmp_path, monkeypatch):
    sliced = make_sliced()
    expected = thin_psp(sliced, 10, by="time")
    sliced.to_netcdf(tmp_path / "sliced.nc")
    monkeypatch.setattr("mcmc_psp.adapters.inputs.reading.PIECE_BYTES", 15_000)
    with xr.open_dataset(tmp_path / "sliced.nc") as stored:
        xr.testing.assert_equal(thin_psp(stored, 10, by="time"), expected)
        assert not stored["x"].variable._in_memory


@pytest.mark.usefixtures("small_blocks")
def test_each_block_counts_by_its_weight():
    posterior = make_posterior(2, 8000)
    posterior["mu"][1] += 1
    weights = np.repeat([[1.0], [9.0]], 8000, axis=1)
    thinned = thin_psp(posterior, 100, weights=weights, effort="fast")
    assert abs(thinned["mu"].mean() - np.average(posterior["mu"], weights=weights)) < 0.03


@pytest.mark.parametrize(
    "options", [{"n": 151}, {"n": 150}, {"n": 150, "labels": "source"}, {"n": 20, "by": "school"}]
)
def test_a_lazy_result_can_be_stored(tmp_path, options):
    thinned = thin_psp(make_posterior(2, 400).chunk(draw=60, school=(1, 2)), **options)
    thinned.to_zarr(tmp_path / "thinned.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "thinned.zarr"), thinned)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("weighted", [False, True])
def test_blocks_compute_each_chunk_once(weighted):
    calls = []

    def count(chunk):
        calls.append(chunk.shape)
        return chunk

    lazy = make_posterior(2, 8000)[["tau"]].chunk(chain=1)
    lazy["tau"].data = lazy["tau"].data.map_blocks(count, meta=np.empty((0, 0)))
    weights = (lazy["tau"] ** 0.5).rename(None) if weighted else None
    thin_psp(lazy, 20, weights=weights, effort="fast")
    assert len(calls) == 2


def test_a_lazy_variable_as_the_weights_is_not_computed():
    lazy = make_sliced().assign(w=lambda d: np.exp(d["shared"])).chunk(time=2)
    with dask.config.set(scheduler=refuse):
        assert "w" not in thin_psp(lazy, 10, by="time", weights=lazy["w"])
