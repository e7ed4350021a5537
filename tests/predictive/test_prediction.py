"""What a `Prediction` gives, against SciPy and brute force."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats

from mcmc_psp import PrecisionWarning, Prediction, predict, thin_psp
from mcmc_psp.adapters.pymc.operations import diagonal
from mcmc_psp.predictive.conditionals import Basic, Normal, Truncated, censor
from mcmc_psp.predictive.marginals import Marginals, Part
from tests.helpers import DRAWS
from tests.predictive.generated_models import CALLS, BlackBox

RNG = np.random.default_rng(0)
MEAN = xr.DataArray(RNG.gamma(1, 3, (2, 15, 3)), {"x": [1.0, 2.0, 4.0]}, (*DRAWS, "x"), name="f")
SD = xr.DataArray(RNG.uniform(0.5, 1, (2, 15)), dims=DRAWS)
PREDICTION = Prediction.from_normal(MEAN, SD)


def cdf(x, k):
    return stats.norm.cdf(x, MEAN[..., k], SD).mean()


def quantile(level, k):
    return optimize.brentq(lambda x: cdf(x, k) - level, -99, 99)


def test_the_figures_of_a_normal_mixture():
    xr.testing.assert_allclose(PREDICTION.mean["f"], MEAN.mean(DRAWS))
    xr.testing.assert_allclose(PREDICTION.between_variance["f"], MEAN.var(DRAWS))
    np.testing.assert_allclose(PREDICTION.within_variance["f"], (SD**2).mean())
    levels = [1e-6, 0.3, 0.99]
    expected = [[quantile(level, k) for k in range(3)] for level in levels]
    np.testing.assert_allclose(PREDICTION.quantile(levels)["f"], expected, atol=1e-5)
    assert PREDICTION.quantile(0.5)["f"].dims == ("x",)
    assert PREDICTION.quantile([0, 1])["f"].values.tolist() == [[-np.inf] * 3, [np.inf] * 3]


def test_the_hdi_is_the_shortest_interval():
    low, high = PREDICTION.hdi(0.7)["f"].sel(x=1).values
    assert cdf(high, 0) - cdf(low, 0) == pytest.approx(0.7)
    shortest = min(quantile(p + 0.7, 0) - quantile(p, 0) for p in np.linspace(0.001, 0.299, 60))
    assert high - low < shortest + 1e-3 < quantile(0.85, 0) - quantile(0.15, 0)


def test_chances_keep_their_digits_and_their_labels():
    far = stats.norm.sf(30, MEAN[..., 1], SD).mean()
    assert far < 1e-20
    for limits in {"above": 30}, {"above": 30, "below": 99}:
        assert PREDICTION.probability(**limits)["f"][1] == pytest.approx(far, rel=1e-9, abs=0)
    limit = xr.DataArray([3.0, 2.0, 1.0], {"x": [4.0, 2.0, 1.0]})
    expected = [cdf(k + 1, k) - cdf(0, k) for k in range(3)]
    np.testing.assert_allclose(PREDICTION.probability(above=0, below={"f": limit})["f"], expected)
    both = Prediction.from_normal(xr.Dataset({"f": MEAN, "g": MEAN}), 1.0)
    assert list(both.probability(above={"g": 1})) == ["g"]


def test_an_sd_of_zero_and_a_missing_value():
    mean = xr.DataArray([[0, 1, np.nan], [0, 2, 0], [0, 3, 0], [0, 4, 0]], dims=("draw", "x"))
    prediction = Prediction.from_normal(mean, 0)
    np.testing.assert_array_equal(prediction.quantile(0.6)["y"], [0, 3, np.nan])
    np.testing.assert_array_equal(prediction.probability(below=3)["y"], [1, 0.5, np.nan])
    assert "or NaN" in str(prediction)


def test_slices_keep_their_labels_and_lose_their_sources():
    thinned = thin_psp(MEAN, 10, by="x")
    xr.testing.assert_allclose(
        Prediction.from_normal(thinned, 1).mean["f"], thinned.mean(DRAWS).reset_coords(drop=True)
    )
    turned = Prediction.from_normal(MEAN.transpose(), (0 * SD + MEAN["x"]).isel(x=[2, 0, 1]))
    assert turned.within_variance["f"].values.tolist() == pytest.approx([1, 4, 16])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PREDICTION.quantile(95), "not a level"),
        (lambda: PREDICTION.hdi(94), "not between 0 and 1"),
        (lambda: PREDICTION.probability(), "Pass a limit"),
        (lambda: PREDICTION.probability(above={"g": 1}), "'g', which was not predicted"),
        (lambda: PREDICTION.probability(above=[1, 2]), "does not fit its shape"),
        (lambda: PREDICTION.probability(above=MEAN["x"][:2]), "lacks a label"),
        (lambda: PREDICTION.probability(above=2, below=1), "above must be less"),
        (lambda: Prediction.from_normal(MEAN.values, 1), "Pass a DataArray"),
        (lambda: Prediction.from_normal(MEAN[0, 0], 1), "no chain and draw"),
        (lambda: Prediction.from_normal(MEAN, -SD), "negative"),
        (lambda: Prediction.from_normal(MEAN, MEAN[..., :2]), "nothing for x=4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_it_saves_prints_and_plots(tmp_path):
    field = MEAN.expand_dims(y=np.arange(8.0), z=np.arange(9.0)).isel(x=0, drop=True)
    curve = MEAN.rename(x="t").interp(t=np.linspace(1, 4, 9))
    variables = {"f": MEAN, "f_mean": MEAN[..., 0].drop_vars("x"), "curve": curve, "field": field}
    prediction = Prediction.from_normal(xr.Dataset(variables), SD)
    prediction.to_dataset().to_netcdf(tmp_path / "prediction.nc")
    saved = xr.load_dataset(tmp_path / "prediction.nc")
    np.testing.assert_allclose(
        saved["f_quantile"].sel(quantile=0.95), PREDICTION.quantile(0.95)["f"]
    )
    assert "closed form" in prediction._repr_html_()
    assert "(t: 9)" in str(prediction)
    axes = {panel.get_title(): panel for panel in prediction.plot().axes}
    assert set(axes) >= {"f", "f_mean", "curve", "field: mean", "field: sd"}
    line = axes["curve"].lines[0]
    np.testing.assert_allclose(line.get_xydata().T, [curve["t"], prediction.quantile(0.5)["curve"]])


def test_a_yes_or_a_no_is_plotted_as_its_probability():
    with pm.Model(coords={"part": list("abc")}):
        pm.Bernoulli("fails", pm.Uniform("p") * np.array([0.2, 0.5, 1]), dims="part")
        prediction = predict({"p": np.array([0.4, 0.8])}, var_names="fails")
    (panel,) = prediction.plot().axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), [0.12, 0.3, 0.6])
    with pytest.raises(ValueError, match="nothing to plot"):
        Prediction.from_normal(MEAN[..., :0], 1).plot()


def array(value):
    return np.full((1, 1, 1), float(value))


@pytest.mark.parametrize(
    ("family", "parameters", "frozen"),
    [
        ("normal", (1, 2), stats.norm(1, 2)),
        ("gamma", (0.7, 3), stats.gamma(0.7, scale=3)),
        ("t", (3, 1, 2), stats.t(3, 1, 2)),
        ("poisson", (4,), stats.poisson(4)),
        ("binomial", (20, 0.3), stats.binom(20, 0.3)),
        ("negative_binomial", (2, 0.3), stats.nbinom(2, 0.3)),
        ("geometric", (0.2,), stats.geom(0.2)),
    ],
)
@pytest.mark.parametrize(("lower", "upper"), [(2, 7), (3, np.inf), (-np.inf, 5)])
def test_the_moments_within_bounds(family, parameters, frozen, lower, upper):
    arrays = tuple(map(array, parameters))
    base = Normal(*arrays) if family == "normal" else Basic(family, arrays)
    low, high = max(lower, frozen.support()[0]), min(upper, frozen.support()[1])
    limits = {"lb": low, "ub": high} if np.isfinite(high) else {"lb": low}
    inside = [frozen.expect(lambda x, k=k: x**k, **limits) for k in range(3)]
    tails = [(lower, frozen.cdf(lower - 1e-12)), (upper, frozen.sf(upper))]
    clipped = [inside[k] + sum(x**k * mass for x, mass in tails if mass) for k in range(3)]
    for build, (mass, first, second) in (Truncated, inside), (censor, clipped):
        distribution = build(base, array(lower), array(upper))
        found = Marginals(1, [Part(np.arange(1), distribution)]).moments()[:2, 0]
        np.testing.assert_allclose(found, [first / mass, second / mass - (first / mass) ** 2], 1e-5)


def test_a_heavy_tail_has_quantiles_but_no_moments():
    with pm.Model():
        pm.Cauchy("y", pm.Normal("mu"), 2, observed=0.0)
        prediction = predict({"mu": np.array([1e6, 1e6])})
    assert np.isnan(prediction.mean["y"])
    assert prediction.quantile(0.75)["y"] - 1e6 == pytest.approx(2)


def test_parameters_that_are_out_of_range_are_named():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sd"), observed=0.0)
    with pytest.raises(ValueError, match="'y' has a negative scale"):
        predict({"sd": np.array([1.0, -1.0])}, model)


def test_the_diagonal_of_a_covariance_needs_no_matrix(rng):
    x, new = rng.random((4, 2)), pt.matrix("new")
    with pm.Model():
        cov = pm.gp.cov.Matern52(2, 0.7) + pm.gp.cov.Linear(2, 0.1)
        gp = pm.gp.Marginal(cov_func=cov)
        gp.marginal_likelihood("y", x, x[:, 0], sigma=0.1)
        matrix = gp.conditional("f", new).owner.inputs[-1]
    variances, points = diagonal(matrix), rng.random((200_000, 2))  # Its matrix would take 320 GB.
    expected = np.diag(matrix.eval({new: points[:5]}, mode="FAST_COMPILE"))
    np.testing.assert_allclose(
        variances.eval({new: points}, mode="FAST_COMPILE")[:5], expected, 1e-6
    )


def test_a_simulator_runs_once_for_each_draw(rng):
    with pm.Model() as model:
        before = BlackBox("before", noise=0)(pm.Normal("k", shape=2))
        noisy = pm.Normal("noisy", before)
        pm.Deterministic("replicated", pt.tanh(noisy))
        pm.Deterministic("simulated", BlackBox("after")(noisy))
    CALLS.clear()
    with pytest.warns(PrecisionWarning, match="'simulated' comes from a simulator"):
        prediction = predict(
            {"k": rng.normal(size=(7, 2))}, model, var_names=["noisy", "replicated", "simulated"]
        )
    assert CALLS == {"before": 7, "after": 7}
    assert prediction.within_variance["simulated"].isnull().all()
    assert prediction.sd["simulated"].notnull().all()
    assert "replicates a draw" in str(prediction)


def test_the_replicates_noise_is_not_taken_for_the_parameters(rng):
    with pm.Model():
        mu = pm.Normal("mu")
        pm.CustomDist("y", mu, random=lambda mu, rng, size: rng.normal(mu, size=size), observed=0.0)
        prediction = predict({"mu": 0.05 * rng.choice([-1, 1], 1000)})
    # The variance of the means of 32 replicates would be 0.034.
    assert prediction.between_variance["y"] == pytest.approx(0.0025, abs=0.008)
