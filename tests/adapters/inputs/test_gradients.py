import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import FromFunctionOp

from mcmc_psp import compare, read_draws, thin_like, thin_psp
from mcmc_psp._utils.progress import silent
from mcmc_psp.adapters.inputs.draws import ReadOptions, open_draws
from mcmc_psp.adapters.pymc.gradients import model_gradients
from tests.helpers import DRAWS, assert_from_source, dataset, make_idata, sources

# Over many seeds a mean's error is about 0.0017, and twice that with tied draws. Processors round
# differently and so choose other draws, so the bound is four times as much.
CLOSE = 0.007


@pytest.fixture
def chain(rng):
    """Standard normal draws, whose gradient is minus themselves."""
    variables = {
        "a": (DRAWS, rng.normal(size=(4, 300))),
        "b": ((*DRAWS, "k"), rng.normal(size=(4, 300, 2))),
    }
    return xr.Dataset(variables, {"chain": range(4), "draw": range(300), "k": ["u", "v"]})


def error(draws):
    return float(abs(draws[["a", "b"]].mean(DRAWS)).to_dataarray().max())


def test_gradients_in_every_form(chain):
    full = chain.assign(derived=np.exp(chain["a"]))
    expected = thin_psp(full, 200, gradients=-chain)
    assert error(expected) < CLOSE < 0.02 < error(chain)
    assert_from_source(expected, full)
    assert (expected["a"].shape, len(set(sources(expected)))) == ((4, 50), 200)
    forms = (
        make_idata(posterior=-chain),
        -chain.isel(draw=slice(None, None, -1), k=[1, 0]).transpose("k", "draw", "chain"),
        -chain.stack(sample=DRAWS),
        {name: -array.values for name, array in chain.items()},
    )
    for gradients in forms:
        assert sources(thin_psp(full, 200, gradients=gradients)) == sources(expected)
    matrix = np.dstack([chain["a"], chain["b"]])
    assert error(thin_psp(chain, 200, gradients=-matrix)) < CLOSE
    assert abs(thin_psp(chain["b"], 200, gradients=-chain["b"].values).mean()) < CLOSE
    frame = pd.DataFrame(matrix.reshape(-1, 3)).assign(lp__=1.0)
    for gradients in -frame[[2, 0, 1]][::-1], -matrix.reshape(-1, 3):
        thinned = thin_psp(frame, 200, gradients=gradients)
        assert thinned[[0, 1, 2]].mean().abs().max() < CLOSE
    assert "corrected by gradients" in str(compare(frame, thinned))


@pytest.mark.parametrize("labels", ["new", "source"])
def test_keep_labels_padding_and_files(chain, tmp_path, labels):
    chain = chain.where((chain["chain"] < 3) | (chain["draw"] < 250))
    first = thin_psp(chain, 40, labels=labels)
    thinned = thin_psp(
        make_idata(posterior=chain), 240, gradients=-chain, keep=first, labels=labels
    )
    assert set(sources(first)) < set(sources(thinned["thinning"]))
    assert error(dataset(thinned)) < (CLOSE if labels == "new" else 2 * CLOSE)
    thinned.to_netcdf(tmp_path / "thinned.nc")
    stored = read_draws(tmp_path / "thinned.nc")
    assert [stored["thinning"].attrs[key] for key in ("format_version", "corrected")] == [1, 1]
    np.testing.assert_array_equal(thin_like(chain, stored)["a"], thinned["posterior"]["a"])


def test_compare(rng):
    # Each draw stands five times, so the chain's own error is far above that of a random subset.
    chain = xr.Dataset({"a": ((*DRAWS, "k"), np.repeat(rng.normal(size=(4, 150, 4)), 5, axis=1))})
    thinned = thin_psp(chain, 1600, gradients=-chain, random_seed=1)
    plain = compare(chain, thinned)
    assert plain.ok
    assert "corrected by gradients" in str(plain)
    assert not compare(chain, thinned.drop_vars(["source_chain", "source_draw"])).ok
    assert not compare(chain, thinned + 0.4).ok

    result = compare(chain, thinned, gradients=-chain)
    assert result.ok
    assert "gain over the full chain" in str(result)
    assert np.abs(result.table.query("statistic == 'mean'")["full"]).max() < 1e-3
    true_gain = (1 / 600) / float((thinned["a"].mean(DRAWS) ** 2).mean())
    assert result.summary.loc["mean", "gain_over_chain"] == pytest.approx(true_gain, rel=0.7)
    uncorrected = compare(chain, thin_psp(chain, 1600), gradients=-chain)
    assert uncorrected.ok
    assert uncorrected.summary.loc["mean", "gain_over_chain"] < 5
    result.plot()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.full(1200, 0.5)}, "cannot be used with weights="),
        ({"method": "mm"}, "free points"),
        ({"model": object()}, "not both"),
        ({"gradients": np.ones((4, 300))}, r"make \(4, 300, 3\)"),
        ({"gradients": {"c": np.ones((4, 300))}}, "'c', which the draws lack"),
        ({"gradients": {"a": np.ones((4, 200))}}, "chain and draw labels"),
        ({"gradients": {"b": np.ones((4, 300))}}, "Lay the gradients out"),
    ],
)
def test_refusals(chain, options, message):
    with pytest.raises(ValueError, match=message):
        thin_psp(chain, 40, **{"gradients": -chain} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*imputed")
def test_every_transform_has_pymcs_own_gradient(rng):
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        inner = pm.Uniform("inner", -scale, 2 * scale)
        shares = pm.Dirichlet("shares", np.ones(3))
        cuts = pm.Normal("cuts", [0, 1, 2], transform=pm.distributions.transforms.ordered)
        effects = pm.ZeroSumNormal("effects", shape=3)
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        count = pm.Poisson("count", 3)
        pm.Potential("penalty", -(inner**2) * count)
        pm.MvNormal("pair", [inner, 0], chol=root, observed=[0.3, -0.2])
        pm.Normal("y", shares * cuts + effects, scale, observed=[0.1, np.nan, 0.5])
    start = model.initial_point()
    points = [
        {
            k: v + rng.normal(0, 0.3, v.shape) if v.dtype.kind == "f" else v + i
            for k, v in start.items()
        }
        for i in range(3)
    ]
    constrain = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars
    )
    columns = zip(model.free_RVs, *map(constrain, points), strict=True)
    draws = xr.Dataset(
        {v.name: (["draw", *[f"{v.name}_dim"] * v.ndim], np.array(rows)) for v, *rows in columns}
    )
    gradient, continuous = model.compile_dlogp(), model.continuous_value_vars
    with model:
        pm.Normal("added later", 100 * inner)
    found = model_gradients(model, open_draws(draws, ReadOptions()), silent)
    expected = [np.hstack([point[v.name].ravel() for v in continuous]) for point in points]
    np.testing.assert_allclose(found.points, expected, atol=1e-9)
    np.testing.assert_allclose(found.values, list(map(gradient, points)), atol=1e-8)
    assert found.names[:4] == ["scale", "inner", "shares", "shares"]


def regression(prior=10.0):
    with pm.Model() as model:
        x = pm.Data("x", np.linspace(0, 1, 5))
        pm.Normal("y", pm.Normal("slope", 0, prior) * x, observed=pm.Data("seen", np.ones(5)))
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=[3, 1, 4])
    return model


@pytest.fixture(scope="module")
def fit():
    with regression():
        return pm.sample(400, tune=300, chains=4, cores=1, random_seed=0, progressbar=False)


def test_a_real_fit_beats_its_chain(fit):
    model, precision = regression(), 0.01 + np.sum(np.linspace(0, 1, 5) ** 2)
    thinned = thin_psp(fit, 400, model=model)
    assert_from_source(*(dataset(d, "sample_stats") for d in (thinned, fit)), thinned["thinning"])
    for name, mean, sd in ("slope", 2.5 / precision, precision**-0.5), ("rate", 2.5, 10**0.5 / 4):
        kept = dataset(thinned)[name]
        np.testing.assert_allclose([kept.mean(), kept.std()], [mean, sd], atol=0.006 * sd)
    assert compare(fit, thinned, model=model).summary.loc["mean", "gain_over_chain"] > 10
    with pytest.raises(ValueError, match="already thinned"):
        thin_psp(thinned, 40, model=model)


def other_data(model):
    pm.set_data({"x": np.linspace(0, 2, 5)}, model=model)
    return model


def other_size(model):
    pm.set_data({"x": np.ones(7)}, model=model)
    return model


def with_unsampled_parent(model):
    with model:
        pm.Normal("more", pm.Normal("offset"), observed=1.0)
    return model


def without_gradient(model):
    with model:
        pm.Potential(
            "opaque",
            FromFunctionOp(np.zeros_like, [pt.dscalar], [pt.dscalar], None)(model["slope"]),
        )
    return model


@pytest.mark.parametrize(
    ("change", "whole", "message"),
    [
        (other_data, True, "data 'x' are not those that were sampled"),
        (other_data, False, "'slope' do not average out.*pm.set_data"),
        (other_size, False, "could not be computed.*pm.set_data"),
        (lambda _: regression(prior=1.0), True, "'slope' do not average out"),
        (with_unsampled_parent, True, "depends on 'offset'"),
        (without_gradient, False, "has no gradient"),
    ],
)
def test_a_model_that_does_not_fit_falls_back(fit, change, whole, message):
    data = fit if whole else make_idata(posterior=dataset(fit))
    with pytest.warns(UserWarning, match=message) as caught:
        thinned = thin_psp(data, 40, model=change(regression()))
    assert sum("not used" in str(w.message) for w in caught) == 1
    assert thinned["thinning"].attrs["corrected"] == 0
    assert sources(thinned["thinning"]) == sources(thin_psp(fit, 40)["thinning"])


def test_a_model_that_changes_is_differentiated_again(fit):
    model = regression()
    assert thin_psp(fit, 40, model=model)["thinning"].attrs["corrected"] == 1
    with model:
        pm.Potential("pull", 3 * model["slope"])
    with pytest.warns(UserWarning, match="'slope' do not average out"):
        thin_psp(fit, 40, model=model)
