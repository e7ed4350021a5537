import copy

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcmc_psp
from mcmc_psp import thin_like, thin_psp
from tests.helpers import (
    DRAWS,
    assert_from_source,
    dataset,
    gain,
    group_names,
    make_idata,
    make_posterior,
    sources,
)


def test_every_public_name_loads():
    assert all(callable(getattr(mcmc_psp, name)) for name in mcmc_psp.__all__)
    assert not hasattr(mcmc_psp, "Job")


@pytest.mark.parametrize(
    ("n", "combined", "shape"),
    [
        (100, None, (4, 25)),
        (101, None, (1, 101)),
        (100, True, (1, 100)),
        (1, None, (1, 1)),
        (800, False, (4, 200)),
    ],
)
def test_layout(posterior, n, combined, shape):
    thinned = thin_psp(posterior, n, combined=combined)
    assert thinned["mu"].shape == shape
    assert thinned["draw"].values.tolist() == list(range(shape[1]))
    assert sources(thinned) == sorted(set(sources(thinned)))
    assert_from_source(thinned, posterior)
    if shape[0] == 4:
        assert (thinned["source_chain"] == thinned["chain"]).all()


def test_groups(posterior):
    per_draw = xr.Dataset({"y": posterior["theta"] ** 2})
    stats = xr.Dataset(
        {"note": posterior["mu"].astype(str).astype(object), "seconds": ("chain", [1, 2, 3, 4])}
    )
    untouched = ["prior", "prior_predictive", "sample_stats_prior", "warmup_posterior"]
    idata = make_idata(
        posterior=posterior,
        log_likelihood=per_draw,
        log_prior=per_draw,
        sample_stats=stats,
        predictions=per_draw.isel(draw=slice(None, None, 2)),
        observed_data=xr.Dataset({"y": ("school", [1.0, 2, 3])}),
        **dict.fromkeys(untouched, per_draw),
    )
    idata.attrs["tags"] = ["a"]
    before = copy.deepcopy(idata)
    with pytest.warns(UserWarning, match="Not thinned.*'predictions'") as caught:
        thinned = thin_psp(idata, 40)
    assert len(caught) == 1
    assert type(thinned) is type(idata)
    assert group_names(thinned) == group_names(idata) | {"thinning"}
    for group in "posterior", "log_likelihood", "log_prior":
        assert_from_source(
            dataset(thinned, group), dataset(idata, group), dataset(thinned, "thinning")
        )
    assert dataset(thinned, "sample_stats")["note"].shape == (4, 10)
    for group in [*untouched, "predictions", "observed_data"]:
        xr.testing.assert_identical(dataset(thinned, group), dataset(idata, group))
    assert {type(value) for value in thinned["thinning"].attrs.values()} <= {str, int, float}
    assert thinned["thinning"].attrs["format_version"] == 1

    thinned.attrs["tags"].append("b")
    for group in "posterior", "prior", "observed_data":
        next(iter(thinned[group].data_vars.values())).values[...] = 0
    assert idata.attrs == {"tags": ["a"]}
    for group in group_names(idata):
        xr.testing.assert_identical(dataset(idata, group), dataset(before, group))


def test_thinning_the_prior_leaves_the_posterior(posterior):
    idata = make_idata(posterior=posterior, prior=posterior, prior_predictive=posterior)
    thinned = thin_psp(idata, 40, group="prior")
    assert [thinned[g].sizes["draw"] for g in ("posterior", "prior", "prior_predictive")] == [
        200,
        10,
        10,
    ]


def test_trees_with_shared_labels_and_single_groups(posterior):
    tree = xr.DataTree.from_dict(
        {"/": posterior.coords.to_dataset(), "posterior": posterior, "prior": posterior}
    )
    thinned = thin_psp(tree, 40)
    assert (thinned["posterior"].sizes["draw"], thinned["prior"].sizes["draw"]) == (10, 200)
    assert_from_source(thin_psp(tree["posterior"], 40).to_dataset(), posterior)


def test_labels_are_not_positions(posterior):
    sliced = posterior.assign_coords(chain=list("dcba")).isel(chain=[1, 3], draw=slice(50, None, 2))
    thinned = thin_psp(sliced, 20)
    assert thinned["chain"].values.tolist() == ["c", "a"]
    assert_from_source(thinned, sliced)
    assert_from_source(thin_psp(thinned, 10), thinned)


def test_any_order_of_dimensions_and_variables(posterior):
    turned = posterior[["theta", "tau", "mu"]].transpose("school", "draw", "chain")
    thinned = thin_psp(turned, 40)
    assert thinned["theta"].dims == ("school", "draw", "chain")
    assert list(thinned) == ["theta", "tau", "mu"]
    xr.testing.assert_equal(thinned.transpose(*DRAWS, ...), thin_psp(posterior, 40))


@pytest.mark.parametrize("options", [{}, {"num_samples": 300}])
def test_stacked_samples(posterior, tmp_path, options):
    thinned = thin_psp(az.extract(make_idata(posterior=posterior), **options), 40)
    assert dict(thinned["mu"].sizes) == {"chain": 4, "draw": 10}
    assert_from_source(thinned, posterior)
    thinned.to_netcdf(tmp_path / "thinned.nc")
    assert sources(thin_like(posterior, xr.load_dataset(tmp_path / "thinned.nc"))) == sources(
        thinned
    )


def test_other_sample_dimensions(posterior):
    walkers = make_posterior(64, 30).rename(chain="walker", draw="step")
    thinned = thin_psp(walkers, 128, sample_dims=("walker", "step"))
    assert dict(thinned["mu"].sizes) == {"walker": 64, "step": 2}
    xr.testing.assert_identical(thin_like(walkers, thinned), thinned)
    single = thin_psp(posterior.sel(chain=2), 10)
    assert single["mu"].dims == ("draw",)
    assert (single["source_chain"] == 2).all()


def test_data_array(posterior):
    array = posterior["theta"].rename(None).assign_attrs(units="m")
    thinned = thin_psp(array, 40)
    assert (thinned.name, thinned.attrs) == (None, {"units": "m"})
    assert_from_source(thinned.to_dataset(name="theta"), posterior)


def test_every_dtype_is_carried(posterior):
    mu = posterior["mu"]
    odd = posterior.assign(
        flag=mu > 0,
        count=mu.round().astype(np.int8),
        single=mu.astype(np.float32),
        wave=np.exp(1j * mu),
        fixed=0 * mu,
        text=mu.astype(str),
        when=np.datetime64("2020-01-01") + mu.round().astype(int) * np.timedelta64(1, "D"),
        empty=((*DRAWS, "none"), np.empty((4, 200, 0))),
        clock=("draw", np.arange(200.0)),
    )
    thinned = thin_psp(odd, 41)
    assert thinned.dtypes == odd.dtypes
    assert_from_source(thinned, odd)


def test_one_warning_names_nonfinite_variables(posterior):
    posterior["theta"][0, 5, 1], posterior["tau"][1, 1] = np.nan, np.inf
    with pytest.warns(UserWarning, match="'tau', 'theta'") as caught:
        thinned = thin_psp(posterior, 40)
    assert len(caught) == 1
    assert_from_source(thinned, posterior)


@pytest.mark.parametrize(("length", "chains"), [(120, 4), (5, 1), (0, 1)])
def test_padding_is_never_chosen(posterior, length, chains):
    padded = posterior.where((posterior["chain"] < 3) | (posterior["draw"] < length))
    thinned = thin_psp(padded, 40)
    assert thinned.sizes["chain"] == chains
    assert thinned["mu"].notnull().all()
    with pytest.raises(ValueError, match=f"{600 + length} draws that are not padding"):
        thin_psp(padded, 800)


def test_nan_in_the_only_steering_variable_is_not_padding(posterior):
    posterior["mu"][0, :50] = np.nan
    with pytest.raises(ValueError, match="nothing to steer by.*'mu'"):
        thin_psp(posterior, 40, var_names="mu")


@pytest.mark.parametrize(
    ("var_names", "filter_vars"),
    [(["theta", "tau"], None), ("~mu", None), ("ta", "like"), ("^t", "regex"), ("~^m", "regex")],
)
def test_var_names_steer_and_all_are_returned(posterior, var_names, filter_vars):
    thinned = thin_psp(posterior, 40, var_names=var_names, filter_vars=filter_vars)
    assert set(thinned) == set(posterior)
    assert sources(thinned) == sources(thin_psp(posterior.drop_vars("mu"), 40))


def test_a_long_vector_does_not_drown_the_scalars(rng):
    scalars = rng.normal(size=(2000, 5))
    variables = {f"s{j}": (DRAWS, scalars[:, j].reshape(4, 500)) for j in range(5)}
    variables["latent"] = (*DRAWS, "k"), rng.normal(size=(4, 500, 5000))
    rows = [500 * chain + draw for chain, draw in sources(thin_psp(xr.Dataset(variables), 500))]
    below = scalars[..., None] < np.linspace(-1.2, 1.2, 20)
    assert min(gain(values, rows) for values in (scalars, scalars**2, below)) > 10


@pytest.mark.parametrize("given", ["name", "sample_stats", "array", "data array"])
def test_weights(posterior, given):
    weights = np.exp(posterior["mu"]).where(posterior["chain"] > 0, 0).rename("w")
    groups = {"posterior": posterior}
    if given == "sample_stats":
        groups["sample_stats"] = xr.Dataset({"w": weights, "lp": weights})
    elif given != "array":
        groups["posterior"] = posterior.assign(w=weights)
    argument = {"array": weights.values, "data array": weights.T}.get(given, "w")
    thinned = thin_psp(make_idata(**groups), 200, weights=argument)
    assert all("w" not in thinned[group] for group in groups)
    assert thinned["posterior"]["mu"].shape == (1, 200)
    assert thinned["thinning"]["source_chain"].min() == 1
    assert abs(thinned["posterior"]["mu"].mean() - posterior["mu"].weighted(weights).mean()) < 0.02


@pytest.mark.parametrize("name", ["weight", ".log_weight"])
def test_unused_weights_get_a_warning(posterior, name):
    with pytest.warns(UserWarning, match="named like a weight"):
        thin_psp(posterior.assign({name: posterior["tau"]}), 40)


@pytest.mark.parametrize("method", ["mm", "mm_seq"])
def test_free_points(posterior, method, tmp_path):
    posterior["wave"] = np.exp(1j * posterior["tau"]).astype(np.complex64)
    idata = make_idata(posterior=posterior, log_likelihood=posterior, prior=posterior)
    with pytest.warns(UserWarning, match="Left out.*'log_likelihood'"):
        thinned = thin_psp(idata, 40, method=method)
    assert group_names(thinned) == {"posterior", "prior", "thinning"}
    assert dataset(thinned).dtypes == posterior.dtypes
    assert abs(dataset(thinned).mean() - posterior.mean()).to_dataarray().real.max() < 0.1
    more = thin_psp(posterior, 50, method=method, keep=thinned)
    np.testing.assert_array_equal(
        more["theta"][0, :40], dataset(thinned)["theta"].values.reshape(40, 3)
    )
    with pytest.raises(ValueError, match="free points"):
        thin_like(posterior, thinned)


@pytest.mark.parametrize("dtype", [int, bool, float])
def test_free_points_refuse_a_discrete_variable(posterior, dtype):
    posterior["k"] = (posterior["mu"] > 0).astype(dtype)
    with pytest.raises(ValueError, match="cannot reduce 'k'"):
        thin_psp(posterior, 20, method="mm")
    with pytest.warns(UserWarning, match="Left out.*'k'"):
        assert "k" not in thin_psp(posterior, 20, method="mm", var_names="~k")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"n": 5000},
            ValueError,
            r"800 draws in 'posterior' \(4 chains x 200\). Ask for at most 800",
        ),
        ({"n": 42, "combined": False}, ValueError, "40 or 44"),
        ({"n": 2, "combined": False}, ValueError, "4 or 8"),
        ({"combined": "yes"}, ValueError, "None, True, False"),
        ({"group": "prior"}, ValueError, "no group 'prior'.*posterior"),
        ({"var_names": "sigma"}, ValueError, "'sigma'.*mu, tau, theta"),
        ({"var_names": []}, ValueError, "nothing numeric"),
        ({"var_names": "(", "filter_vars": "regex"}, ValueError, "not a regular expression"),
        ({"sample_dims": "step"}, ValueError, "step"),
        ({"by": "draw"}, ValueError, "Choose from: school"),
        ({"weights": "w"}, ValueError, "names no variable"),
        ({"weights": np.ones(5)}, ValueError, r"\(4, 200\)"),
        ({"weights": "tau", "combined": False}, ValueError, "one chain"),
        ({"method": "best"}, ValueError, "mm_seq"),
        ({"keep": make_posterior()}, ValueError, "holds 800 draws"),
        ({"keep": make_posterior() + 9}, ValueError, "not a result of thin_psp.*by their values"),
        ({"data": "draws.csv"}, TypeError, "read_draws"),
        ({"data": make_posterior(draws=0)}, ValueError, "no draws"),
        ({"data": pd.DataFrame({"a": list("abc" * 20)})}, ValueError, "nothing numeric"),
        (
            {"data": xr.DataArray(np.broadcast_to(1.0, (4, 1000, 10**9)), dims=(*DRAWS, "k"))},
            ValueError,
            r"need about [\d,.]+ GB",
        ),
    ],
)
def test_bad_input(posterior, arguments, error, message):
    with pytest.raises(error, match=message):
        thin_psp(**{"data": make_idata(posterior=posterior), "n": 40} | arguments)
