"""The bars hold the truth, are no wider than need be, and each of their terms does its part."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from examples.benchmarks import awkward
from mcmc_psp import PrecisionWarning, estimate, propagate
from mcmc_psp.uq.results import fitted_runs

quiet = pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")


def normal_table(rng, count, width=2):
    return pd.DataFrame(rng.normal(size=(count, width)), columns=list("abcdef"[:width]))


def thinning_se(result):
    return result.table["thinning_se"].item()


# For each case: the most answers that may warn, and the greatest width.
LIMITS = {
    "easy": (0.15, 2.2),
    "burn-in": (1, 8),
    "resampled": (0.15, 2.2),
    "sorted, weights": (0.15, 2.2),
    "small chance, weights": (0.3, 2.5),
    "small mode": (0.6, 3),
    "second way to fail": (0.5, 4),
    "thinned on another": (0.3, 2.5),
    "heavy tail, gradients": (0.7, 3),
    "heavy tail, densities": (1, 4),
}


@pytest.mark.slow
@pytest.mark.usefixtures("quick_density")
@pytest.mark.parametrize("name", LIMITS)
def test_an_awkward_case_is_right_or_warns(name):
    case, (most_warned, widest) = awkward.CASES[name], LIMITS[name]

    def passes(row):
        return row["silent"] <= 0.15 and row["warned"] <= most_warned and row["width"] <= widest

    row = awkward.score(case, awkward.studies(case, 8))
    if not passes(row):  # So few repeats fail a sound bar now and then.
        row = awkward.score(case, awkward.studies(case, 40))
    assert passes(row), row


@pytest.mark.parametrize("weighted", [False, True])
@quiet
def test_a_small_chance_is_the_share_of_the_draws(rng, weighted):
    x = rng.normal(0, 2 if weighted else 1, 3000)
    weights = np.exp(-3 / 8 * x**2) if weighted else None
    result = propagate(lambda draw: draw["x"].item(), {"x": x}, 30, weights=weights)
    ordered = np.sort(x)
    for k in (30, 150, 300) if weighted else (2, 5, 20):
        high, low = ordered[-k - 1 : -k + 1].mean(), ordered[k - 1 : k + 1].mean()
        for limit, event in ({"above": high}, x > high), ({"below": low}, x < low):
            share = np.average(event, weights=weights)
            assert result.probability(**limit).mean == pytest.approx(share, rel=0.03)


def test_a_small_chance_that_weighted_draws_reach_gets_no_warning(rng):
    x = rng.normal(2, 1.5, 3000)
    weights = stats.norm.pdf(x) / stats.norm.pdf(x, 2, 1.5)
    result = propagate(lambda draw: draw["x"].item(), {"x": x}, 30, weights=weights)
    chance = result.probability(above=stats.norm.isf(1e-5))
    assert abs(chance.mean - 1e-5) < 3 * chance.se < 5e-6


def test_an_event_beyond_the_chain_is_bounded_by_the_rule_of_three(rng):
    result = propagate(lambda draw: draw["a"] - draw["b"], normal_table(rng, 8000), 30)
    with pytest.warns(PrecisionWarning, match="only a bound.*sample for longer"):
        chance = result.probability(above=9)
    assert chance.mean == 0
    assert 3 / 8000 <= 2 * chance.se < 6 / 8000


@quiet
def test_the_mean_residual_makes_up_for_what_the_surrogate_lacks(rng, monkeypatch):
    # A surrogate of 12 runs misses the mean of this noise by about 0.3, and 1,000 runs by 0.02.
    monkeypatch.setattr(fitted_runs, "MAX_FITTED_RUNS", 12)
    errors = []
    for _ in range(8):
        full, noise = normal_table(rng, 2000), rng.normal(size=2000)
        errors.append(estimate(full, full[::2], noise[::2]).mean - noise.mean())
    assert np.median(np.abs(errors)) < 0.06


@quiet
def test_runs_that_were_aimed_at_a_tail_are_not_averaged(rng):
    def noisy(draw):
        return draw["a"] + 0.15 * (1e6 * draw["b"] % 1)

    full = normal_table(rng, 2000)
    result = propagate(noisy, full, 60, tail="upper")
    (runs,) = result._record.groups.parts
    assert runs.is_representative.sum() < 47
    assert runs.imbalance < 0.4
    assert abs(runs.values[runs.is_representative].mean() - noisy(full).mean()) < 0.1


@quiet
def test_the_surrogates_own_error_counts_where_no_run_is_near_the_limit(rng):
    def wavy(draws):
        return draws["a"] + 0.12 * np.sin(4 * draws["b"] + 3 * draws["c"])

    scores = []
    for _ in range(12):
        full = normal_table(rng, 2000, 3)
        runs = full.sort_values("a").iloc[40::80]
        chance = estimate(full, runs, wavy(runs)).probability(above=1.5)
        scores.append((chance.mean - np.mean(wavy(full) > 1.5)) / thinning_se(chance))
    assert 0.2 < np.sqrt(np.mean(np.square(scores))) < 1.2


def test_a_correction_says_what_its_bar_assumes(rng, quick_density):
    full = normal_table(rng, 1000)
    result = propagate(lambda d: d["a"], full, 20, log_density=-(full**2).sum(axis=1).values / 2)
    assert "assumes that the log density is the posterior's" in str(result)
    assert abs(result.mean) < 3 * result.se < 0.3 * 3 / 1000**0.5


def test_runs_beyond_those_that_are_fitted_test_the_surrogate(rng, monkeypatch):
    def function(draws):
        return np.abs(draws["a"]) + np.sin(draws["b"])

    monkeypatch.setattr(fitted_runs, "MAX_FITTED_RUNS", 30)
    full = normal_table(rng, 3000)
    few, many = (estimate(full, full[::step], function(full[::step])) for step in (100, 2))
    assert len(many._record.groups.parts[0].fitted) == 30
    assert abs(many.mean - function(full).mean()) < 3 * thinning_se(many) < thinning_se(few)
    assert many.sd == pytest.approx(function(full).std(), rel=0.04)
    assert many.quantile(0.9) == pytest.approx(function(full).quantile(0.9), abs=0.03)
