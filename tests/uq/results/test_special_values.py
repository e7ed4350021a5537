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
    assert len(function.calls) > 100
    assert result.mean > 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_output_that_is_constant_but_for_rounding_holds_up_no_other(dtype):
    def function(draw):
        a, b = dtype(draw["a"]) / 9, dtype(draw["b"]) / 9
        return {"stress": a + b, "mass": (dtype(0.7) - a - b) + a + b}

    with pytest.warns(PrecisionWarning, match="All 32 runs gave the same value of mass"):
        result = propagate(function, SMALL, tolerance=0.1)
    assert result.table["runs"].tolist() == [32, 32]
