import numpy as np
import pandas as pd
import pytest

from mcmc_psp import PrecisionWarning, estimate, propagate

pytestmark = pytest.mark.filterwarnings("ignore:The runs show a heavy tail")


def table(x):
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(x.shape[1])])


def test_the_ends_of_the_parameters_are_run_even_if_they_seem_not_to_matter(rng):
    reached = []
    for _ in range(4):
        full = table(rng.normal(size=(4000, 4)))
        runs = propagate(lambda draw: draw["x0"].item(), full, 50).draws
        reached += [runs.max() > full.quantile(0.996), runs.min() < full.quantile(0.004)]
    assert np.mean(reached) > 0.65  # Even runs reach a quarter of them.


def test_a_small_mode_gets_more_runs_if_it_surprises(rng):
    def runs_in_mode(function):
        return np.sum(propagate(function, full, 60).draws["x0"] > 6)

    counts = []
    for _ in range(4):
        full = table(rng.normal(size=(4000, 3)) + np.outer(np.arange(4000) % 125 == 0, [13, 0, 0]))
        rough = runs_in_mode(lambda d: d["x1"] + (d["x0"] > 6) * 5 * np.cos(2 * d["x2"]))
        counts.append([runs_in_mode(lambda d: d["x1"]), rough])
    assert np.min(counts) >= 1
    tame, surprising = np.mean(counts, axis=0)
    assert surprising >= max(3, tame + 0.75)


@pytest.mark.parametrize("width", [2, 40])
def test_draws_far_from_every_run_widen_the_bar_and_are_told(rng, width):
    full = table(rng.normal(size=(2000, width)))
    full.loc[::50, "x1"] += 14
    runs = full.iloc[1::25]
    with pytest.warns(PrecisionWarning, match="% of the chain lies far from every run"):
        chance = estimate(full, runs, runs["x0"]).probability(above=0)
    assert 0.003 < chance.table["thinning_se"].item() < 0.03


def test_an_ordinary_tail_is_not_remote(rng):
    full = table(rng.normal(size=(4000, 2)))
    result = estimate(full, full.iloc[::100], full["x0"].iloc[::100])
    assert result.table["thinning_se"].item() < 0.005
