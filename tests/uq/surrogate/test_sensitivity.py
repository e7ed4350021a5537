import numpy as np
import pytest
import xarray as xr

from mcmc_psp import PrecisionWarning, estimate, thin_psp


def of(function, n=60, **columns):
    full = xr.Dataset({name: ("draw", column) for name, column in columns.items()})
    thinned = thin_psp(full, n)
    return estimate(full, thinned, function(thinned))


def test_correlated_parameters_share_the_credit(rng):
    a, b = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3000).T
    result = of(
        lambda d: {"sum": d["a"] + d["b"], "first": d["a"], "product": d["a"] * d["b"]},
        a=a,
        b=b,
        c=rng.normal(size=3000),
    )
    # For the output a, b has half of the squared correlation.
    exact = [[0.5, 0.82, 0.5], [0.5, 0.18, 0.5], [0, 0, 0]]
    np.testing.assert_allclose(result.sensitivity, exact, atol=0.04)
    np.testing.assert_allclose(result.sensitivity.sum(), 1)
    assert result.sensitivity.columns.tolist() == ["sum", "first", "product"]
    assert result.importance["b"] == pytest.approx(result.sensitivity.loc["b"].mean())


def test_a_wave_and_an_interaction_count(rng):
    def ishigami(d):
        return np.sin(d["x"]) * (1 + 0.1 * d["z"] ** 4) + 7 * np.sin(d["y"]) ** 2

    columns = dict(zip("xyz", rng.uniform(-np.pi, np.pi, (3, 3000)), strict=True))
    found = of(ishigami, 120, **columns).sensitivity["output"]
    np.testing.assert_allclose(found, [0.436, 0.442, 0.122], atol=0.04)


def test_a_curved_dependence_is_seen(rng):
    # Although b is uncorrelated with a, a tells 2 / 2.25 of its variance, and gets half of that.
    a = rng.normal(size=3000)
    found = of(lambda d: d["b"], a=a, b=a**2 + rng.normal(0, 0.5, 3000)).sensitivity["b"]
    np.testing.assert_allclose(found, [0.444, 0.556], atol=0.04)


def test_what_is_not_explained_is_said(rng):
    def function(d):
        noise = xr.DataArray(rng.uniform(-2, 2, d["a"].shape), dims=d["a"].dims)
        return {"noisy": d["a"] + noise, "noise": noise}

    result = of(function, 100, a=rng.normal(size=2000), b=rng.normal(size=2000))
    with pytest.warns(PrecisionWarning, match="explains as little as .* of noisy, noise"):
        found = result.sensitivity
    assert found["noise"].isna().all()
    assert found.loc["a", "noisy"] > 0.9


def test_a_function_across_a_narrow_ridge(rng):
    a, across, c = rng.normal(size=(3, 4000))
    result = of(lambda d: (d["b"] - d["a"]) / 0.003 + d["c"], a=a, b=a + 0.003 * across, c=c)
    np.testing.assert_allclose(result.sensitivity.iloc[:, 0], [0.25, 0.25, 0.5], atol=0.05)
