import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from mcmc_psp import compare, discrepancy, psp_mm, select_draws, suggest_n, thin_psp
from mcmc_psp.diagnostics.distances import squared_discrepancies
from mcmc_psp.diagnostics.margins import FullChain
from tests.helpers import ARVIZ_0, DRAWS, make_idata, make_posterior


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_statistics_agree_with_arviz_scipy_and_numpy(posterior, monkeypatch):
    if ARVIZ_0:  # with Numba, its MCSE of the sd fails under recent NumPy
        monkeypatch.setattr(az.Numba, "numba_flag", False)
    posterior = posterior.rolling(draw=3, min_periods=1).mean()
    thinned = thin_psp(posterior, 80)
    result = compare(posterior, thinned, functionals={"odds": lambda d: np.exp(d["mu"])})
    table = result.table.set_index(["quantity", "statistic"])
    full, kept = (d["theta"].sel(school="Choate").values for d in (posterior, thinned))
    one = xr.Dataset({"x": (DRAWS, full)})
    levels = {"q25": 0.25, "q50": 0.5, "q75": 0.75, "eti89_lb": 0.055, "eti89_ub": 0.945}
    oracles = {
        "mean": (np.mean, {"method": "mean"}),
        "sd": (lambda x: x.std(ddof=1), {"method": "sd"}),
    }
    for name, q in levels.items():
        oracles[name] = lambda x, q=q: np.quantile(x, q), {"method": "quantile", "prob": q}
    for name, (statistic, options) in oracles.items():
        mcse, error = az.mcse(one, **options)["x"].item(), statistic(kept) - statistic(full)
        expected = statistic(full), statistic(kept), error, mcse, error / mcse
        np.testing.assert_allclose(table.loc[("theta[Choate]", name)], expected, 1e-7, 1e-12)

    row = table.loc[("mu ~ theta[Choate]", "correlation")]
    for side, d, values in ("full", posterior, full), ("reduced", thinned, kept):
        assert row[side] == pytest.approx(np.corrcoef(d["mu"].values.ravel(), values.ravel())[0, 1])
    odds = np.exp(posterior[["mu"]])
    assert table.loc[("odds", "mean"), "full"] == pytest.approx(odds["mu"].mean().item())
    assert table.loc[("odds", "mean"), "mcse"] == pytest.approx(az.mcse(odds)["mu"].item())
    expected = (
        stats.ks_2samp(full.ravel(), kept.ravel())[0],
        stats.wasserstein_distance(full.ravel(), kept.ravel()),
    )
    np.testing.assert_allclose(result.margins.loc["theta[Choate]"], expected)


def test_summary(rng):
    draws = np.column_stack([rng.normal(size=(600, 2)), rng.poisson(2, 600)])
    kept = draws[select_draws(draws, 60)]
    result = compare(draws, kept)
    z, y = ((rows - draws.mean(0)) / draws.std(0) for rows in (draws, kept))
    error = np.mean(y.mean(0) ** 2)
    stride = np.mean([z[offset::10].mean(0) ** 2 for offset in range(10)])
    mcse = np.mean((result.table.query("statistic == 'mean'")["mcse"] / draws.std(0)) ** 2)
    assert result.summary.loc["mean", "gain"] == pytest.approx(stride / error)
    assert result.summary.loc["mean", "precision_kept"] == pytest.approx(mcse / (mcse + error))
    energy = 2 * cdist(z, y).mean() - cdist(z, z).mean() - cdist(y, y).mean()
    assert result.summary.loc["energy_distance", "error"] ** 2 == pytest.approx(energy, rel=1e-3)
    assert result.summary.loc["spin_discrepancy", "error"] == pytest.approx(
        discrepancy(draws, kept), rel=1e-3
    )
    ties = (
        stats.ks_2samp(draws[:, 2], kept[:, 2], method="asymp")[0],
        stats.wasserstein_distance(draws[:, 2], kept[:, 2]),
    )
    np.testing.assert_allclose(result.margins.iloc[2], ties)


def test_the_discrepancy_of_a_long_chain_is_estimated_closely(rng):
    draws = rng.normal(size=(12_000, 4))
    kept = draws[select_draws(draws, 200)]
    estimate = compare(draws, kept).summary.loc["spin_discrepancy", "error"]
    assert estimate == pytest.approx(discrepancy(draws, kept), rel=0.1)


def test_weighted_draws(rng):
    draws = rng.normal(size=(4000, 2))
    weights = np.exp(draws[:, 0])
    result = compare(draws, draws[select_draws(draws, 200, weights=weights)], weights=weights)
    assert result.ok
    assert not compare(draws, draws[::20], weights=weights).ok
    means = result.table.query("statistic == 'mean'")
    mean = np.average(draws, 0, weights)
    np.testing.assert_allclose(means["full"], mean)
    np.testing.assert_allclose(
        means["mcse"], np.sqrt(weights**2 @ (draws - mean) ** 2) / weights.sum(), 0.15
    )
    thinned = thin_psp(make_posterior(), 40, weights="tau")
    with pytest.raises(ValueError, match="Pass the same weights"):
        compare(make_posterior(), thinned)


def test_controls_that_must_fail(rng):
    draws = rng.normal(size=(4000, 50))
    draws[:, 1] += 0.5 * draws[:, 0]
    draws[::20, 2] += 8
    honest = draws[rng.choice(4000, 1000, replace=False)]
    assert compare(draws, honest).ok
    shifted, shuffled = honest.copy(), honest.copy()
    shifted[:, 17] += 0.3
    shuffled[:, 1] = rng.permutation(shuffled[:, 1])
    controls = {
        "the distance from the centre": draws[np.argsort(np.linalg.norm(draws, axis=1))[:1000]],
        "x[2]": draws[draws[:, 2] < 4.5][:1000],
        "x[17]": shifted,
        "the dependence between x[0] and x[1]": shuffled,
    }
    for culprit, reduced in controls.items():
        result = compare(draws, reduced)
        assert result.ok is False
        assert f"Off: {culprit}" in str(result)


@pytest.mark.slow
def test_random_subsets_are_ok(rng):
    draws = np.column_stack(
        [rng.standard_cauchy(1000), rng.random(1000) < 0.01, rng.poisson(1, 1000)]
    )
    verdicts = [compare(draws, draws[rng.choice(1000, 150, replace=False)]).ok for _ in range(100)]
    assert sum(verdicts) >= 90


@pytest.mark.slow
def test_real_posteriors_are_ok(outside_data):
    paths = sorted((outside_data / "posteriors").glob("*.npz"))
    assert paths
    for path in paths:
        full = xr.DataArray(np.load(path)["draws"], dims=(*DRAWS, "k"))
        assert compare(full, thin_psp(full, 1000, effort="fast")).ok, path.stem


def test_reduced_draws_from_anywhere(posterior):
    matrix = np.dstack([posterior["mu"], posterior["tau"], posterior["theta"]]).reshape(800, 5)
    stride = posterior.isel(draw=slice(None, None, 10))
    functionals = {
        "sum": lambda d: d["theta"].sum("school"),
        "pair": lambda d: d["theta"].values[..., 1:],
    }
    expected = compare(posterior, stride, functionals=functionals).table
    assert {"sum", "pair[1]"} <= set(expected["quantity"])
    same = (
        matrix[::10],
        stride.stack(sample=DRAWS),
        stride.isel(school=[2, 0, 1]),
        make_idata(posterior=stride),
    )
    for reduced in same:
        own = {"sum": functionals["sum"]}
        table = compare(posterior, reduced, functionals=own).table
        np.testing.assert_allclose(table["reduced"], expected["reduced"][: len(table)])
    assert compare(posterior, psp_mm(matrix, 40)).ok


def test_odd_but_ordinary_input(posterior):
    odd = posterior.assign(
        fixed=0 * posterior["mu"] + 0.1, tiny=1e-12 * posterior["tau"], wave=1j * posterior["mu"]
    )
    odd = odd.where((odd["chain"] < 3) | (odd["draw"] < 150))
    odd["broken"] = odd["mu"].where(odd["draw"] > 0)
    for n in 1, 40, 750:
        result = compare(odd, thin_psp(odd, n, var_names="~broken"))
        assert result.ok
        assert "Not compared, for NaN or infinity: broken" in str(result)
        assert np.isfinite(result.table.query("quantity != 'fixed'")["mcse"]).all()
    assert compare(np.ones(30), np.ones(3)).ok
    assert not compare(np.ones(30), np.zeros(3)).ok


def test_the_account(posterior):
    posterior = posterior.rename(mu="<b>$mu^^$</b>".replace("/", "")) + 0
    posterior["tau"] = posterior["tau"] + 3 * posterior["chain"]
    idata = make_idata(
        posterior=posterior,
        sample_stats=xr.Dataset({"diverging": posterior["draw"] + 0 * posterior["chain"] < 2}),
    )
    result = compare(idata, posterior.isel(draw=slice(20)) + 9, var_names=["<b>$mu^^$<b>", "tau"])
    assert "has not converged" in str(result)
    assert "8 divergences" in str(result)
    assert "&lt;b&gt;$mu" in result._repr_html_()
    assert "<b>$mu" not in result._repr_html_()
    result.plot().canvas.draw()


@pytest.mark.parametrize(("shift", "is_first"), [(0.5, False), (3, True)])
def test_a_serious_r_hat_comes_before_the_verdict(rng, shift, is_first):
    full = xr.Dataset({"a": (("chain", "draw"), rng.normal([[0], [shift]], size=(2, 500)))})
    result = compare(full, full.isel(draw=slice(None, None, 5)))
    for text in str(result), result._repr_html_():
        assert text.count("has not converged: R-hat is") == 1
        assert (text.index("has not converged") < text.index("OK: ")) == is_first


@pytest.mark.parametrize("width", [1, 2, 120])
def test_plot(rng, width):
    draws = rng.normal(size=(300, width))
    result = compare(draws, draws[::5])
    assert [axes.get_title() for axes in result.plot().axes] == ["Margins", "Errors", "Draws"]
    assert (result.table["statistic"] == "correlation").sum() == min(100, width * (width - 1) // 2)
    assert "converged" not in str(compare(draws[:, :1], draws[::5, :1]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop_vars("tau"), {"var_names": ["mu", "tau"]}, "Only in full: tau"),
        (lambda d: d[["mu"]].rename(mu="extra"), {}, "Only in reduced: extra"),
        (lambda d: d.isel(school=[0, 1]), {}, "'school' of 'theta'.*Exeter"),
        (lambda d: d.isel(school=0), {}, "'theta' has dimensions"),
        (lambda d: d.where(d["mu"] > -1, np.inf), {}, "NaN or infinity.*mu"),
        (lambda d: np.ones((9, 4)), {}, "4 columns, and full 5"),
        (
            lambda d: d,
            {"functionals": {"f": lambda d: d["mu"].mean()}},
            "functional 'f' gave shape",
        ),
        (lambda d: d, {"functionals": {"f": lambda d: np.ones(3)}}, "functional 'f' gave shape"),
    ],
)
def test_mismatches_are_named(posterior, change, options, message):
    with pytest.raises(ValueError, match=message):
        compare(posterior, change(posterior.isel(draw=slice(20))), **options)


def test_a_slight_lack_of_convergence_is_reported(rng):
    chains = rng.normal(size=(4, 1000, 1)) + np.array([0, 0, 0, 0.5])[:, None, None]
    assert "R-hat is 1.0" in str(compare(chains, chains[:, ::10]))


def test_the_mcse_of_a_correlation(rng):
    draws = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    row = compare(draws, draws[::10]).table.query("statistic == 'correlation'")
    assert row["mcse"].item() == pytest.approx((1 - 0.8**2) / np.sqrt(4000), rel=0.15)


def test_variables_that_only_one_side_has_are_named(posterior):
    thinned = thin_psp(posterior, 40)
    result = compare(posterior.assign(early=posterior["mu"]), thinned.assign(late=thinned["mu"]))
    assert result.table.equals(compare(posterior, thinned).table)
    assert "only in the full draws: early" in str(result)
    assert "only in the reduced draws: late" in result._repr_html_()


def test_an_array_with_its_steps_first_gets_a_warning(rng):
    steps = rng.normal(size=(200, 16, 3))
    for call in (
        lambda: compare(steps, steps[::10]),
        lambda: suggest_n(steps, 0.1),
        lambda: thin_psp({"x": steps}, 200, sample_dims=DRAWS),
    ):
        with pytest.warns(UserWarning, match=r"200 chains of 16 draws.*swapaxes\(0, 1\)"):
            call()


@pytest.mark.skipif(ARVIZ_0, reason="only ArviZ 1 has this setting")
@pytest.mark.parametrize("dims", [["sample"], ["draw"]])
def test_arviz_settings_change_nothing(posterior, dims):
    thinned = thin_psp(posterior, 40)
    expected = str(compare(posterior, thinned)), suggest_n(posterior, 0.5)
    with az.rc_context({"data.sample_dims": dims}):
        assert (str(compare(posterior, thinned)), suggest_n(posterior, 0.5)) == expected


@pytest.mark.parametrize(
    ("n", "most_rows", "real"),
    [(50, 400, 0), (50, 400, 20), (50, 400, 50), (130, 400, 0), (350, 400, 350), (50, 150, 0)],
)
def test_the_joint_distances_are_those_of_discrepancy(rng, n, most_rows, real):
    draws, points = rng.normal(size=(300, 3)), rng.normal(size=(n, 3))
    if real:  # A chain repeats draws, and so may the points.
        draws[200:230] = draws[:30]
        points[:real] = draws[rng.choice(300, real)]
    full = FullChain(draws, np.full(300, 1 / 300), np.zeros(300, int), 3)
    strides = full.strides(n)[:2]
    expected = [
        [discrepancy(draws, own, kernel) ** 2 for own in (points, *draws[strides])]
        for kernel in (None, "distance")
    ]
    found = squared_discrepancies(full, points, strides, most_rows)
    np.testing.assert_allclose(found, expected, rtol=1e-3 if most_rows > 300 else 0.5)
