import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from examples.benchmarks import error_bars
from mcmc_psp import Estimate, estimate, thin_like, thin_psp
from tests.helpers import DRAWS, make_idata

quiet = pytest.mark.filterwarnings("ignore:(The runs show|.* runs saw the event)")


@pytest.fixture
def normal(rng):
    return xr.Dataset({"x": ((*DRAWS, "k"), rng.normal(size=(4, 500, 3)))}, {"k": list("abc")})


def smooth(draws):
    return draws["x"].sel(k="a", drop=True) + np.sin(draws["x"].sel(k="b", drop=True))


def test_a_smooth_function_is_known_as_well_as_from_the_whole_chain(normal):
    every, levels, errors = smooth(normal).values.ravel(), [0.01, 0.5, 0.9], []
    # One selection can be unlucky, and which one is made differs between processors.
    for seed in range(15):
        thinned = thin_psp(normal, 60, random_seed=seed)
        result = estimate(normal, thinned, smooth(thinned))
        chance = result.probability(above=-1, below=1.5)
        errors.append(
            {
                "mean": float(result.mean) - every.mean(),
                "sd": float(result.sd) / every.std() - 1,
                "chance": float(chance.mean) - np.mean((every > -1) & (every < 1.5)),
                "quantile": abs(result.quantile(levels).values - np.quantile(every, levels)).max(),
            }
        )
    table = pd.DataFrame(errors)
    rms = np.sqrt(np.square(table).mean())
    assert rms["mean"] < 0.002
    assert rms["sd"] < 0.01
    assert rms["chance"] < 0.01
    assert table["quantile"].median() < 0.05


def test_what_an_estimate_holds(normal):
    thinned = thin_psp(normal, 60)
    result = estimate(normal, thinned, smooth(thinned))
    assert isinstance(result, Estimate)
    assert result.draws is thinned
    assert float(result.se) == pytest.approx(float(smooth(normal).std()) / np.sqrt(2000), rel=0.3)
    chance = result.probability(above=-1, below=1.5)
    xr.testing.assert_equal(
        chance.values == 1,
        (abs(smooth(thinned) - 0.25) < 1.25).reset_coords(drop=True).rename("output"),
    )
    assert result.importance.index.tolist() == ["x[a]", "x[b]", "x[c]"]
    np.testing.assert_allclose(
        result.table["se"], np.hypot(*result.table[["thinning_se", "chain_se"]].T.values)
    )
    assert "chain's own error is now the limit" in str(result)
    assert "x[a]" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("case", error_bars.CASES)
def test_the_bar_covers(case):
    covered, warned = error_bars.coverage(case, "estimate", repeats=20)
    if covered < 0.85:  # A sound bar falls short now and then in 20 repeats.
        covered, warned = error_bars.coverage(case, "estimate", repeats=100)
    assert covered >= 0.85
    assert warned < 0.3 or case in ("lognormal", "2% event", "product")


@quiet
def test_every_form_of_values(normal):
    thinned = thin_psp(make_idata(posterior=normal), 40)
    kept = thin_like(normal, thinned)
    curve = smooth(kept) * xr.DataArray([1.0, 2.0], {"time": [5, 6]})
    expected = estimate(normal, thinned, curve)
    assert expected.se.get_index("time").tolist() == [5, 6]
    assert expected.quantile([0.1, 0.2]).dims == ("quantile", "time")
    limits = xr.DataArray([2.0, 1.0], {"time": [6, 5]})
    assert np.ptp(expected.probability(above=limits).mean.values) < 1e-6
    rows = curve.values.reshape(40, 2)
    forms = (
        curve.isel(draw=slice(None, None, -1)).transpose("time", "draw", "chain"),
        curve.stack(sample=DRAWS),
        rows,
        curve.values,
        pd.DataFrame(rows, columns=["u", "v"]),
    )
    for values in forms:
        np.testing.assert_allclose(estimate(normal, thinned, values).mean, expected.mean, atol=1e-6)
    for values in xr.Dataset({"f": curve, "g": kept["x"]}), {"f": rows, "g": rows[:, 0]}:
        result = estimate(normal, thinned, values)
        np.testing.assert_allclose(result.mean["f"], expected.mean, atol=0.01)
        result.plot().canvas.draw()
    scalar = estimate(normal, thinned, rows[:, 0].tolist())
    assert isinstance(scalar.mean, float)
    scalar.plot().canvas.draw()
    plt.close("all")


def test_stacked_draws_and_tables_in_their_own_order(normal):
    stacked = normal.stack(sample=DRAWS).isel(sample=np.random.default_rng(0).permutation(2000))
    thinned = thin_psp(stacked, 41, labels="source")
    for values in smooth(thinned), smooth(thinned).values:
        assert abs(estimate(stacked, thinned, values).mean - smooth(normal).mean()) < 0.005
    frame = stacked["x"].T.to_pandas().reset_index()
    rows = thin_psp(frame, 40)
    assert estimate(frame, rows, (2 * rows["a"])[::-1]).mean == pytest.approx(
        2 * frame["a"].mean(), abs=1e-4
    )


def test_weights_and_gradients(normal):
    weights = np.exp(2 * normal["x"].sel(k="a", drop=True))
    thinned = thin_psp(normal, 100, weights=weights)
    result = estimate(normal, thinned, smooth(thinned), weights=weights)
    assert abs(result.mean - smooth(normal).weighted(weights).mean()) < 0.01
    assert result.se > 0.05
    with pytest.raises(ValueError, match="Pass the same weights"):
        estimate(normal, thinned, smooth(thinned))

    thinned = thin_psp(normal, 100, gradients=-normal)
    result = estimate(normal, thinned, smooth(thinned), gradients=-normal)
    assert abs(result.mean) < 3 * result.se < 0.01


def test_draws_without_a_gradient_leave_the_estimate_uncorrected(normal):
    full = normal.assign(x=normal["x"].where(normal["draw"] != 3), y=normal["x"].sum("k"))
    thinned = thin_psp(full, 100, var_names="y")
    plain = estimate(full, thinned, thinned["y"], var_names="y")
    with pytest.warns(UserWarning, match="gradients are missing at 4 of the draws"):
        result = estimate(full, thinned, thinned["y"], var_names="y", gradients=-full[["x"]])
    assert (result.mean, result.se) == (plain.mean, plain.se)


def test_slices(normal):
    thinned = thin_psp(normal, 32, by="k")
    values = np.sin(thinned["x"])
    for given in values.isel(k=[2, 0, 1]), values.values.reshape(32, 3):
        result = estimate(normal, thinned, given)
        mean = result.mean.sortby("k") if isinstance(given, xr.DataArray) else result.mean
        np.testing.assert_allclose(mean, np.sin(normal["x"]).mean(DRAWS), atol=0.003)
    with pytest.raises(ValueError, match="needs that dimension"):
        estimate(normal, thinned, values.sum("k"))


def test_what_cannot_be_trusted_is_said(normal, rng):
    thinned = thin_psp(normal, 40)
    values = smooth(thinned)
    for rare, remedy, draws in (
        (
            lambda: estimate(normal, thinned, values).probability(above=50),
            "sample for longer",
            2000,
        ),
        (lambda: estimate(normal, thinned, values > 50), "return the number behind it", 40),
    ):
        with pytest.warns(UserWarning, match=f"None of the 40 runs saw the event.*{remedy}"):
            result = rare()
        assert result.mean == 0
        assert 0.9 < result.se * draws < 4
    with pytest.warns(UserWarning, match="heavy tail"):
        estimate(normal, thinned, stats.lognorm(3).rvs(40, random_state=rng))
    with pytest.warns(UserWarning, match="10 of 40 runs gave NaN"):
        result = estimate(normal, thinned, values.where(values["chain"] > 0))
    assert result.table["runs"].item() == 30
    assert abs(result.mean - smooth(normal).mean()) < 0.02
    for n in 1, 4:
        few = thin_psp(normal, n)
        with pytest.warns(UserWarning, match="too few"):
            assert not estimate(normal, few, smooth(few)).se < 0.01
    from_zero = estimate(normal, thinned, values * xr.DataArray(range(8), dims="time"))
    assert from_zero.se[0] == 0
    assert "own error is now the limit" in str(from_zero)
    with pytest.warns(UserWarning, match="All 40 runs gave the same value"):
        assert estimate(normal, thinned, np.full(40, 7.0)).table.iloc[0, :2].tolist() == [7, 0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda d: np.ones(39), "has shape \\(39,\\)"),
        (lambda d: ["a"] * 40, "real numbers"),
        (lambda d: smooth(d).isel(chain=[0]), "labels of thinned"),
        (lambda d: smooth(d).mean(), "Lay them out"),
    ],
)
def test_bad_values(normal, values, message):
    thinned = thin_psp(normal, 40)
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(normal, thinned, values(thinned))
