import numpy as np
import pytest

from mcmc_psp import PrecisionWarning, propagate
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
