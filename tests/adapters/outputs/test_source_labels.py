import arviz as az
import numpy as np
import pytest
import xarray as xr

from mcmc_psp import compare, read_draws, thin_like, thin_psp
from mcmc_psp.cli import main
from mcmc_psp.execution import blocks
from mcmc_psp.reduction.subset import search
from tests.helpers import DRAWS, dataset, gain, make_idata, make_posterior, sources

RECORD = ["source_chain", "source_draw"]


def thin(data, n, **options):
    return thin_psp(data, n, labels="source", **options)


def gain_in_means(full, thinned):
    values = full.to_stacked_array("column", DRAWS).values.reshape(full["mu"].size, -1)
    rows = np.array([full.sizes["draw"] * chain + draw for chain, draw in sources(thinned)])
    usable = np.flatnonzero(~np.isnan(values[:, 0]))
    return gain(values[usable], usable.searchsorted(rows))


def test_every_group_is_a_plain_selection(posterior):
    posterior = posterior.assign_coords(draw=np.arange(500, 900, 2), chain=list("abcd"))
    posterior["draw"].attrs["unit"] = "step"
    stats = xr.Dataset({"lp": posterior["mu"], "seconds": ("chain", [1, 2, 3, 4])})
    idata = make_idata(posterior=posterior, sample_stats=stats, prior=posterior)
    thinned = thin(idata, 40)
    labels = thinned["posterior"]["draw"].values
    assert len(labels) == 10
    assert (np.diff(labels) > 0).all()
    for group in "posterior", "sample_stats":
        xr.testing.assert_identical(dataset(thinned, group), dataset(idata, group).sel(draw=labels))
    assert thinned["prior"].sizes["draw"] == 200
    assert (thinned["thinning"]["source_draw"] == thinned["posterior"]["draw"]).all()
    assert not (thinned["posterior"]["mu"] - posterior["mu"]).any()
    thinned["sample_stats"]["seconds"].values[:] = 0
    assert stats["seconds"].all()
    assert compare(idata, thinned).ok


@pytest.mark.parametrize(("chains", "draws", "n"), [(4, 500, 100), (32, 100, 320), (4, 5000, 100)])
@pytest.mark.parametrize("effort", ["balanced", "fast"])
def test_it_beats_a_stride(chains, draws, n, effort):
    full = make_posterior(chains, draws)
    kept = (thin(full, n, effort=effort, random_seed=seed) for seed in range(5))
    assert np.median([gain_in_means(full, thinned) for thinned in kept]) > 15


def test_in_parts_and_with_a_short_chain(monkeypatch):
    monkeypatch.setattr(search, "MOST_PER_PART", 60)
    monkeypatch.setattr(search, "MOST_CANDIDATES", 600)
    full = make_posterior(4, 600)
    full["mu"][:, 400:] += 0.3  # These draws cannot be chosen, but must be made up for.
    full = full.where((full["chain"] < 3) | (full["draw"] < 400))
    thinned = thin(full, 200)
    assert thinned["draw"].max() < 400
    assert gain_in_means(full, thinned) > 15
    with pytest.raises(ValueError, match="only 400 are in all 4 chains.*at most 1600"):
        thin(full, 1604)


@pytest.mark.parametrize("n", [40, 41])
@pytest.mark.parametrize("options", [{}, {"num_samples": 300}])
def test_a_stacked_input_stays_stacked(posterior, n, options):
    stacked = az.extract(make_idata(posterior=posterior), **options)
    thinned = thin(stacked, n)
    positions = stacked.get_index("sample").get_indexer(thinned.get_index("sample"))
    assert (len(positions), (np.diff(positions) > 0).all()) == (n, True)
    xr.testing.assert_identical(thinned.drop_vars(RECORD), stacked.isel(sample=positions))
    assert sources(thinned) == thinned.get_index("sample").tolist()
    for other in stacked, posterior:
        xr.testing.assert_equal(thin_like(2 * other["mu"], thinned), 2 * thinned["mu"])
    assert set(sources(thinned)) < set(sources(thin(stacked, 80, keep=thinned)))
    assert compare(stacked, thinned).ok


def test_keep_and_thin_like(posterior):
    first = thin(posterior, 40)
    xr.testing.assert_identical(thin_like(posterior, first), first)
    one_chain = thin_like(posterior, first.sel(chain=[2]))
    xr.testing.assert_equal(one_chain, first.sel(chain=[2]))
    stacked = thin_like(posterior.stack(sample=DRAWS), first)
    np.testing.assert_array_equal(stacked["mu"], first["mu"].values.ravel())
    for earlier, labels in (first, "source"), (first, "new"), (thin_psp(posterior, 8), "source"):
        later = thin_psp(posterior, 80, keep=earlier, labels=labels, random_seed=1)
        assert set(sources(earlier)) < set(sources(later))
    again = thin(first, 8)
    xr.testing.assert_equal(thin_like(posterior, again), again)


def test_lazy_input_and_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "LEAST_BLOCK_ROWS", 3000)
    full = make_posterior(2, 8000)
    first = thin(full, 20, effort="fast")
    expected = thin(full, 100, keep=first, effort="fast")
    assert set(first["draw"].values) < set(expected["draw"].values)
    assert gain_in_means(full, expected) > 15
    lazy = thin(full.chunk(draw=2500), 100, keep=first, effort="fast")
    assert lazy["mu"].chunks
    xr.testing.assert_equal(lazy.compute(), expected)
    full.to_netcdf(tmp_path / "full.nc")
    with xr.open_dataset(tmp_path / "full.nc") as stored:
        from_file = thin(stored, 100, keep=first, effort="fast")
    (tmp_path / "full.nc").unlink()
    xr.testing.assert_equal(from_file, expected)


@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_saved_files(posterior, tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    posterior.to_netcdf("fit.nc")
    assert main(f"thin fit.nc -n 40 --labels source -o out.{suffix}".split()) == 0
    stored, expected = read_draws(f"out.{suffix}"), thin(posterior, 40)
    xr.testing.assert_equal(stored["posterior"]["mu"], expected["mu"].drop_vars(RECORD))
    xr.testing.assert_equal(thin_like(posterior, stored), expected)
    assert main(f"compare fit.nc --reduced out.{suffix}".split()) == 0


@pytest.mark.parametrize("part", [lambda d: d, lambda d: d.stack(sample=DRAWS)])
def test_weights_that_repeat_no_draw(posterior, part):
    full = part(posterior)
    weights = np.exp(full["mu"] / 3)
    thinned = thin(full, 40, weights=weights)
    # Over many seeds the error is about 0.02. Without the weights it would be 0.3.
    assert abs(thinned["mu"].mean() - full["mu"].weighted(weights).mean()) < 0.08


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mm"}, "free points.*labels='new'"),
        ({"by": "school"}, "each slice.*labels='new'"),
        ({"per_variable": True}, "each variable.*labels='new'"),
        ({"n": 42}, "40 or 44, or stack"),
        ({"combined": True}, "one chain.*stack"),
        ({"weights": np.r_[100, np.ones(799)]}, "cannot repeat a draw.*at most 8 draws"),
        ({"weights": np.repeat([1, 1, 1, 0], 200)}, "only 0 are in all 4 chains"),
        ({"weights": np.where(make_posterior()["mu"] > 1, 1, 1e-3), "n": 80}, "follows these"),
        ({"keep": thin_psp(make_posterior(), 36)}, "keep that was made with labels='source'"),
    ],
)
def test_what_it_cannot_serve(posterior, options, message):
    with pytest.raises(ValueError, match=message):
        thin(posterior, **{"n": 40} | options)


@pytest.mark.parametrize("part", [{}, {"chain": 0}, {"chain": [0]}])
def test_one_chain_and_draws_without_labels(posterior, part):
    full = posterior.drop_vars(["draw", "school"]).isel(part)
    thinned = thin(full, 40)
    positions = np.unique(thinned["source_draw"])
    xr.testing.assert_identical(thinned.drop_vars(RECORD), full.isel(draw=positions))
    xr.testing.assert_identical(thin_like(full, thinned), thinned)
