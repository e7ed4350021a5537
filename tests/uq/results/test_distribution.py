"""Quantiles and chances are accurate, agree with one another, and say when they are not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from examples.benchmarks import awkward, tails
from mcmc_psp import PrecisionWarning, estimate, propagate, thin_psp
from tests.helpers import DRAWS

RAW = np.random.default_rng(0).lognormal(0, 0.3, (3, 4, 500))
FULL = xr.Dataset({name: (DRAWS, x) for name, x in zip("abc", RAW, strict=True)})
FULL = FULL.assign_coords(chain=range(4), draw=range(100, 600))
FUNCTIONS = {
    "power": lambda d: (d["a"] * d["b"] / d["c"]) ** 3,
    "negative": lambda d: -np.exp(d["a"]) / d["b"],
    "step": lambda d: d["a"] + 3 * (d["b"] > 1.2),
    "noise": lambda d: 1e6 * d["a"] % 1 - 0.5,
}
quiet = pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")


def of(function, n=40, seed=0):
    thinned = thin_psp(FULL, n, random_seed=seed)
    return estimate(FULL, thinned, function(thinned))


@quiet
@pytest.mark.parametrize("name", FUNCTIONS)
def test_chances_and_quantiles_are_one_distribution(name):
    result, levels = of(FUNCTIONS[name]), np.array([0.001, 0.02, 0.3, 0.5, 0.9, 0.99, 0.999])
    cuts = result.quantile(levels).values
    over = np.array([result.probability(above=cut).mean for cut in cuts])
    under = np.array([result.probability(below=cut).mean for cut in cuts])
    half_a_draw = 0.5 / RAW[0].size  # NumPy's quantiles lie up to this much further in.
    assert (over <= 1 - levels + half_a_draw).all()
    assert (under <= levels + half_a_draw).all()
    # The distribution may end in an atom, and only there can a level fall within a jump.
    inner = (cuts > result.quantile(0).values) & (cuts < result.quantile(1).values)
    assert inner[1:-1].all()
    np.testing.assert_allclose(over[inner], 1 - levels[inner], atol=half_a_draw)
    np.testing.assert_allclose(under[inner], levels[inner], atol=half_a_draw)
    limits = np.linspace(cuts[0] - 1, cuts[-1] + 1, 15)
    chances = np.array([result.probability(above=limit).mean for limit in limits])
    assert (np.diff(chances) <= 0).all()
    assert 0 <= chances.min() < chances.max() <= 1


@quiet
@pytest.mark.parametrize("name", ["power", "negative"])
def test_a_skewed_output_keeps_its_sign_and_its_far_quantiles_are_the_chains(name):
    result, every = of(FUNCTIONS[name]), FUNCTIONS[name](FULL)
    levels = [0, 0.01, 0.99, 1]
    np.testing.assert_allclose(result.quantile(levels), np.quantile(every, levels), rtol=0.03)


@quiet
def test_a_value_that_many_runs_share_has_its_own_chance():
    result = of(lambda d: np.maximum(d["a"] - 1.1, 0), 60)
    assert result.quantile([0, 0.4]).values.tolist() == [0, 0]
    assert result.probability(below=0).mean == 0
    assert abs(result.probability(above=0).mean - (FULL["a"] > 1.1).mean()) < 0.05


def test_the_bar_of_a_quantile_is_that_of_the_chain_if_the_surrogate_is_exact():
    # A quantile of N independent draws has the error sqrt(q (1 - q) / N) / density.
    result = of(lambda d: np.log(d["a"]) / 0.3)
    assert result.quantile_se(0.9) == pytest.approx(0.3 / np.sqrt(2000) / 0.1755, rel=0.3)


@quiet
def test_the_bar_of_a_quantile_is_that_of_the_runs_if_it_is_noise():
    bars = [of(FUNCTIONS["noise"], 100, seed).quantile_se(0.5) for seed in range(7)]
    assert np.median(bars) == pytest.approx(0.05, rel=0.4)


def test_what_the_chain_or_the_runs_cannot_support_is_said():
    smooth, noise = of(lambda d: d["a"] + d["b"]), of(FUNCTIONS["noise"])
    with pytest.warns(PrecisionWarning, match="at 0.9999.* is further out.*Sample for longer"):
        far = smooth.quantile([0.99, 0.9999, 0.9990])
    with pytest.warns(PrecisionWarning, match="chain has too few draws"):
        smooth.probability(above=far[2].item())
    with pytest.warns(PrecisionWarning, match="further out.*more runs"):
        noise.quantile_se(0.99)


def test_a_printed_chance_shows_its_limits():
    result = of(lambda d: d["a"] + d["b"])
    assert "output > 2.5" in str(result.probability(above=2.5))
    assert "1.5 < output < 2.5" in str(result.probability(above=1.5, below=2.5))


def test_predictions_are_laid_out_like_the_draws():
    def function(draw):
        return {"sum": draw["a"] + draw["b"], "ratio": draw["a"] / draw["c"]}

    result = propagate(function, FULL.transpose(), 30)
    xr.testing.assert_allclose(result.predicted, xr.Dataset(function(FULL)), rtol=1e-2)
    table = FULL.to_dataframe().sample(frac=1, random_state=0)
    predicted = propagate(lambda draw: draw["a"].item() * 2, table, 30).predicted
    pd.testing.assert_series_equal(predicted, 2 * table["a"], check_names=False, rtol=1e-3)


def test_tails_follow_the_weights():
    weights, every = FULL["a"] ** 2, (FULL["a"] * FULL["b"]).values.ravel()
    result = propagate(lambda d: d["a"] * d["b"], FULL, 40, weights=weights, tail="upper")
    expected = np.quantile(every, 0.95, weights=weights.values.ravel(), method="inverted_cdf")
    assert result.quantile(0.95) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_it_beats_a_gaussian_process():
    errors = tails.accuracy([tails.beam], 40, 2).droplevel("simulator")
    assert 3 * errors.loc["propagate", "99%"] < errors.loc["Gaussian process", "99%"]


@quiet
def test_a_count_has_whole_quantiles_and_one_chance_between_whole_numbers():
    def count(d):
        return np.rint(10 * d["a"]).astype(int)

    result, every = of(count, 30), count(FULL).values
    chances = [float(result.probability(above=limit).mean) for limit in (14, 14.5, 14.99)]
    assert chances == [chances[0]] * 3
    assert chances[0] == pytest.approx(np.mean(every > 14), abs=0.015)
    # A level near a step of the distribution function could go either way, so these lie midway.
    levels = [(np.mean(every < k) + np.mean(every <= k)) / 2 for k in (7, 10, 15)]
    assert result.quantile(levels).values.tolist() == [7, 10, 15]


@quiet
def test_a_yes_or_a_no_stays_one():
    result = of(lambda d: d["a"] + d["b"] > 2.7)
    assert result.quantile([0.01, 0.5, 0.99]).values.tolist() == [0, 0, 1]
    assert result.probability(above=0.5).mean == pytest.approx(result.mean)
    assert result.probability(above=1).mean == 0


def test_limits_of_each_kind():
    result = of(lambda d: d[["a", "b"]])
    mixed = result.probability(above={"a": 1.0}, below={"b": 1.0})
    assert mixed.mean["a"] == result.probability(above=1).mean["a"]
    assert mixed.mean["b"] == result.probability(below=1).mean["b"]
    assert "b < 1" in repr(mixed)
    for limit, chance in ({"above": np.inf}, 0), ({"below": -np.inf}, 0), ({"below": np.inf}, 1):
        assert result.probability(**limit).table.loc["a", ["mean", "se"]].tolist() == [chance, 0]
    for limit, message in (
        ({"a": 1}, "no limit for 'b'"),
        ({"a": 1, "b": 1, "A": 1}, "limit for 'A', but no such output"),
        (np.nan, "NaN"),
        ([1, 2], "once for each"),
    ):
        with pytest.raises(ValueError, match=message):
            result.probability(above=limit)


def test_a_limit_for_no_label_of_a_series_is_refused():
    result = propagate(lambda d: pd.Series({"a": d["a"].item(), "b": d["b"].item()}), FULL, 20)
    assert result.probability(above={"b": 1, "a": 1.1}).mean.index.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="limit for 'c', but no such output"):
        result.probability(above={"a": 1, "b": 1, "c": 1})


def test_a_tail_with_hardly_an_independent_draw_gets_a_warning():
    x = awkward.sticky(np.random.default_rng(0), 4, 300, 0.9)
    full = xr.Dataset({"x": ((*DRAWS, "k"), x)})
    # With a correction, the batches of so sticky a chain can show hardly any error.
    result = propagate(lambda draw: draw["x"].values[0], full, 20, gradients=-full)
    with pytest.warns(PrecisionWarning, match="too few draws on one side"):
        result.probability(above=np.quantile(x[..., 0], 0.997))
    with pytest.warns(PrecisionWarning, match="further out"):
        result.quantile(0.997)


def test_a_quantile_on_a_bound_that_many_runs_met_gets_no_warning():
    assert of(lambda d: np.maximum(d["a"] - 1, 0), 60).quantile(0.0001) == 0
