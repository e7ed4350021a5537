import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import thin_like, thin_psp
from tests.helpers import DRAWS, dataset, make_idata, make_posterior, sources


@pytest.mark.parametrize(("first", "second"), [(20, 60), (21, 60), (20, 61), (20, 20)])
def test_keep(posterior, first, second):
    earlier = thin_psp(make_idata(posterior=posterior), first)
    later = thin_psp(posterior, second, keep=earlier, random_seed=1)
    assert set(sources(earlier["thinning"])) <= set(sources(later))
    assert len(set(sources(later))) == second


def test_keep_that_fills_one_chain_gives_one_chain(posterior):
    earlier = thin_psp(posterior.isel(chain=[0]), 30)
    assert thin_psp(posterior, 40, keep=earlier).sizes["chain"] == 1
    with pytest.raises(ValueError, match="keep has 30 from one.*combined=True"):
        thin_psp(posterior, 40, keep=earlier, combined=False)


def test_thin_like(posterior):
    idata = make_idata(posterior=posterior, prior=posterior)
    thinned = thin_psp(idata, 40)
    xr.testing.assert_identical(dataset(thin_like(idata, thinned)), dataset(thinned))
    later = xr.Dataset({"y": posterior["theta"] ** 2}).isel(draw=slice(None, None, -1))
    taken = thin_like(make_idata(posterior_predictive=later), thinned)
    np.testing.assert_array_equal(
        taken["posterior_predictive"]["y"], thinned["posterior"]["theta"] ** 2
    )


@pytest.mark.parametrize("other", [make_posterior(seed=1), make_posterior(draws=50)])
def test_a_result_of_other_data_is_refused(posterior, other):
    thinned = thin_psp(posterior, 40)
    with pytest.raises(ValueError, match="thinned does not belong"):
        thin_like(other, thinned)
    with pytest.raises(ValueError, match="keep does not belong"):
        thin_psp(other, 80, keep=thinned)


def test_a_later_format_is_refused(posterior):
    thinned = thin_psp(make_idata(posterior=posterior), 40)
    thinned["thinning"].attrs["format_version"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        thin_like(posterior, thinned)


def test_format_1_opens(posterior):
    record = xr.Dataset(
        {"source_chain": (DRAWS, [[0, 3]]), "source_draw": (DRAWS, [[7, 199]])},
        {"chain": [0], "draw": [0, 1]},
        {"format_version": 1, "group": "posterior", "draw_dims": '["chain", "draw"]', "joint": 1},
    )
    taken = thin_like(posterior, xr.DataTree.from_dict({"thinning": record}))
    assert taken["mu"].values.tolist() == [[posterior["mu"][0, 7], posterior["mu"][3, 199]]]


def test_derived_arrays_keep_their_names(posterior):
    thinned = thin_psp(posterior, 8)
    np.testing.assert_array_equal(thin_like(posterior["mu"] > 0, thinned), thinned["mu"] > 0)


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize("part", [lambda d: d.sel(chain=1), lambda d: d.stack(sample=DRAWS)])
def test_a_result_that_was_reshaped(posterior, part):
    thinned = part(thin_psp(posterior, 40))
    np.testing.assert_array_equal(thin_like(posterior, thinned)["mu"].values.ravel(), thinned["mu"])


def test_a_second_thinning_names_the_first_ones_draws(posterior):
    first = thin_psp(posterior, 80)
    second = thin_psp(first, 20)
    xr.testing.assert_equal(thin_like(first, second), second)
    with pytest.raises(ValueError, match="from an earlier result"):
        thin_like(posterior["mu"], second)


@pytest.mark.parametrize("options", [{"by": "school"}, {"per_variable": True}])
def test_draws_that_are_not_joint_are_not_thinned_as_if_they_were(posterior, options):
    first = thin_psp(posterior, 80, **options)
    assert thin_psp(first, 20, **options).sizes["draw"] == 5
    with pytest.raises(ValueError, match="not joint"):
        thin_psp(first, 20)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: make_idata(posterior=d)])
def test_the_weights_do_not_come_back(posterior, wrap):
    weighted = posterior.assign(w=posterior["tau"])
    thinned = thin_psp(wrap(weighted), 40, weights="w")
    assert "w" not in thin_like(weighted, thinned)
    assert "w" not in thin_like(make_idata(posterior=weighted), thinned)["posterior"]


@pytest.mark.parametrize("transform", [np.exp, np.negative])
def test_a_transformed_dataset_is_still_the_same_draws(posterior, transform):
    thinned = thin_psp(posterior, 40)
    xr.testing.assert_equal(thin_like(transform(posterior), thinned), transform(thinned))


def test_a_column_of_a_table_is_found_by_its_index(rng):
    table = pd.DataFrame({"chain": np.tile([0, 1], 100), "draw": np.repeat(np.arange(100), 2)})
    table = table.assign(k=rng.random(200), c=rng.random(200))
    thinned = thin_psp(table, 20)
    assert thin_like(np.sin(9 * table["k"])[::-1], thinned).equals(np.sin(9 * thinned["k"]))
    assert thin_like(table[["k"]], thinned).equals(thinned[["k"]])
    with pytest.raises(ValueError, match="lost the index"):
        thin_like(np.sin(9 * table["k"]), thinned.reset_index(drop=True))
