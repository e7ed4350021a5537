import numpy as np
import pandas as pd
import pytest

from mcmc_psp import PrecisionWarning, estimate, propagate, thin_psp
from tests.uq.helpers import SMALL, Counted


@pytest.mark.parametrize("sign", [1, -1])
def test_infinity_counts_in_chances_and_quantiles(sign):
    def life(draw):
        return sign * np.where(draw["a"] > 0.3, 5 - draw["a"], np.inf)

    every, side = life(SMALL), "above" if sign > 0 else "below"
    with pytest.warns(PrecisionWarning, match="Some runs are infinite"):
        result = propagate(life, SMALL, 80)
    for limit in 4, 1e30:
        chance = result.probability(**{side: sign * limit}).mean
        assert chance == pytest.approx(np.mean(sign * every > limit), abs=0.03)
    assert (result.mean, result.sd) == (sign * np.inf, np.inf)
    assert result.quantile(0.5) == pytest.approx(np.median(every), abs=0.15)
    assert result.quantile(0.5 + sign * 0.42) == sign * np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
@pytest.mark.parametrize("failed", [np.inf, -np.inf, 8.0])
def test_the_bar_allows_for_the_unknown_edge_of_a_failure(failed):
    sign, misses, far_bars = np.sign(failed), [], []

    def stress(draws):
        return np.where(
            draws["k"] > 3.15, failed, sign * draws["k"] ** 1.5 * np.exp(0.1 * draws["c"])
        )

    for seed in range(24):
        rng = np.random.default_rng(seed)
        full = pd.DataFrame({"k": rng.gamma(8, 0.25, 1000), "c": rng.normal(size=1000)})
        thinned = thin_psp(full, 40)
        result = estimate(full, thinned, stress(thinned))
        chance = result.probability(**{"above" if sign > 0 else "below": sign * 7.9})
        misses.append(
            abs(chance.mean - np.mean(full["k"] > 3.15)) / chance.table["thinning_se"].item()
        )
        far_bars.append(result.probability(above=sign * 0.9).table["thinning_se"].item())
    assert np.sum(np.greater(misses, 3)) <= 2
    # The edge would raise every bar at the other end to 0.02. A quarter of them are well below.
    assert min(far_bars) < 0.018


def test_a_quantile_that_may_be_infinite_has_an_infinite_error():
    full = SMALL.to_dataframe().reset_index(drop=True)
    runs = full.sort_values("a").iloc[8::16]  # Fixed rows, so that enough of them are infinite.
    with pytest.warns(PrecisionWarning, match="Some runs are infinite"):
        result = estimate(full, runs, np.where(runs["a"] > 2.3, np.inf, runs["a"]))
    finite = 1 - result.probability(above=1e30).mean - 0.005
    assert np.isfinite([result.quantile(finite), result.quantile_se(0.5)]).all()
    assert result.quantile_se(finite) == np.inf


def test_equal_values_do_not_stop_the_search_for_rare_damage():
    function = Counted(lambda draw: max(draw["a"].item() - 3.3, 0))
    with pytest.warns(PrecisionWarning):
        result = propagate(function, SMALL, 200, tolerance=0.02)
    assert len(function.calls) > 37  # The first round, whose even runs all give 0.
    assert result.mean > 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_output_that_is_constant_but_for_rounding_holds_up_no_other(dtype):
    def function(draw):
        a, b = dtype(draw["a"]) / 9, dtype(draw["b"]) / 9
        return {"stress": a + b, "mass": (dtype(0.7) - a - b) + a + b}

    with pytest.warns(PrecisionWarning, match="All 37 runs gave the same value of mass"):
        result = propagate(function, SMALL, tolerance=0.1)
    assert result.table["runs"].tolist() == [37, 37]


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**-80, 1e-150, 1e150])
def test_the_answer_does_not_depend_on_the_unit(unit):
    runs = thin_psp(SMALL, 30)
    count = np.rint(20 + 4 * runs["a"])
    plain, scaled = (estimate(SMALL, runs, values) for values in (count, count * unit))
    for name in "mean", "se", "sd":
        assert getattr(scaled, name).item() / unit == pytest.approx(
            getattr(plain, name).item(), rel=0.02
        )


@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
def test_what_is_left_of_a_cancellation_holds_up_no_tolerance():
    def function(draw):
        a, b = draw["a"].item() / 3, draw["b"].item() / 7
        return {"stress": a + b, "balance": (a + b) - a - b}

    assert len(propagate(function, SMALL, 200, tolerance=0.1).values["draw"]) < 80


ODD_CURVES = {
    "a fixed start": lambda a, t: 0.3 * np.exp(a * t),
    "a start at 0": lambda a, t: a * t,
    "one run differs": lambda a, t: 0.1 + t * (a == a.max()),
    "a fixed start and gaps": lambda a, t: np.where(np.sin(40 * a * t) > 0.9, np.nan, 0.7 + a * t),
    "many magnitudes": lambda a, t: np.exp(60 * a * t),
    "infinities": lambda a, t: np.where(a * t > 1.5, np.inf, 0.1 + a * t),
}


@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
@pytest.mark.parametrize("name", ODD_CURVES)
def test_no_warning_of_numpy_leaks(name):
    runs = thin_psp(SMALL, 30)
    values = ODD_CURVES[name](runs["a"].values.reshape(-1, 1), np.linspace(0, 1, 12))
    result = estimate(SMALL, runs, values)
    assert np.isfinite(result.to_dataset()["output_mean"][0])
    assert np.isfinite(result.probability(above=0.5).se).all()
