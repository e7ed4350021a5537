import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcmc_psp import SpInKernel, select_draws
from mcmc_psp.reduction.subset import search
from tests.helpers import gain

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(2, 300), st.integers(1, 12), st.data())
def test_gives_n_distinct_sorted_rows_and_keeps_keep(seed, count, width, data):
    rng = np.random.default_rng(seed)
    n = data.draw(st.integers(1, count))
    keep = rng.choice(count, data.draw(st.integers(0, n)), replace=False)
    rows = select_draws(rng.normal(size=(count, width)), n, keep=keep, random_seed=seed)
    assert len(rows) == n
    assert (np.diff(rows) > 0).all()
    assert set(keep) <= set(rows) <= set(range(count))


@given(seeds, st.integers(-12, 12), st.floats(-1e9, 1e9))
def test_units_do_not_change_the_quality(seed, exponent, shift):
    draws = np.random.default_rng(seed).gamma(4, size=(600, 4))
    rows = select_draws((draws + np.array([shift, 0, 0, 0])) * [1, 10.0**exponent, -1, 1], 60)
    assert gain(draws, rows) > 40
    assert gain(draws**2, rows) > 20


@given(seeds, st.integers(1, 200), st.floats(0.1, 5), st.integers(0, 5))
def test_a_draw_repeats_only_as_its_weight_calls_for(seed, n, spread, kept):
    rng = np.random.default_rng(seed)
    weights = np.exp(spread * rng.normal(size=200)) * (rng.random(200) < 0.7)
    keep = np.flatnonzero(weights)[: min(kept, n)]
    rows = select_draws(rng.normal(size=(200, 3)), n, weights=weights, keep=keep)
    assert len(rows) == n
    assert set(keep) <= set(rows)
    assert (np.bincount(rows, minlength=200) <= np.ceil(n * weights / weights.sum())).all()


ORDINARY = {
    "constant column": lambda x, rng: np.column_stack([x, np.ones(len(x))]),
    "dependent columns": lambda x, rng: np.column_stack([x, x[:, 0], x.sum(1)]),
    "simplex": lambda x, rng: np.exp(x) / np.exp(x).sum(1, keepdims=True),
    "integers": lambda x, rng: rng.poisson(np.exp(x)),
    "booleans": lambda x, rng: x > 0.5,
    "repeats": lambda x, rng: x[np.sort(rng.integers(200, size=len(x)))],
    "float32": lambda x, rng: x.astype(np.float32),
    "float16": lambda x, rng: x.astype(np.float16),
    "one parameter": lambda x, rng: x[:, 0],
    "column-major": lambda x, rng: np.asfortranarray(x),
    "big-endian": lambda x, rng: x.astype(">f8"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_input(rng, name):
    draws = ORDINARY[name](rng.normal(size=(1000, 3)), rng)
    before = draws.copy()
    rows = select_draws(draws, 100)
    np.testing.assert_array_equal(draws, before)
    assert gain(draws.reshape(1000, -1)[:, :3], rows) > 15


def test_complex_values(rng):
    parts = rng.normal(size=(500, 4))
    np.testing.assert_array_equal(select_draws(parts.view(complex), 50), select_draws(parts, 50))


def test_more_parameters_than_draws(rng):
    draws = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 900))
    assert gain(draws, select_draws(draws, 20)) > 10


def test_nonfinite_columns_do_not_steer_and_padding_is_never_chosen(rng):
    draws = rng.normal(size=(500, 3))
    draws[7, 1], draws[400:] = np.inf, np.nan
    with pytest.warns(UserWarning, match="did not steer the choice: 1") as caught:
        rows = select_draws(draws, 50)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(rows, select_draws(draws[:400, [0, 2]], 50))


def test_constant_draws_are_evenly_spaced():
    with pytest.warns(UserWarning, match="evenly spaced"):
        assert select_draws(np.ones((100, 2)), 4).tolist() == [0, 25, 50, 75]


def test_new_draws_make_up_for_a_poor_keep(rng):
    draws = rng.normal(size=(2000, 3))
    keep = np.flatnonzero(draws[:, 0] > 0)[:20]
    assert gain(draws, select_draws(draws, 100, keep=keep)) > 50


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_n_is_chosen_in_parts(rng, monkeypatch, weighted):
    monkeypatch.setattr(search, "MOST_PER_PART", 50)
    monkeypatch.setattr(search, "MOST_CANDIDATES", 400)
    draws = rng.normal(size=(3001, 3))
    rows = select_draws(draws, 333, keep=[5, 6], weights=np.ones(3001) if weighted else None)
    assert len(set(rows)) == 333
    assert {5, 6} <= set(rows)
    assert gain(draws, rows) > 100


def test_parts_make_up_for_each_others_errors(rng, monkeypatch):
    monkeypatch.setattr(search, "MOST_PER_PART", 25)
    monkeypatch.setattr(search, "MOST_CANDIDATES", 250)
    draws = rng.normal(size=(1000, 12))

    def mean_gain(rows, n):
        runs = [gain(rows, select_draws(rows, n, random_seed=seed)) for seed in range(30)]
        return stats.hmean(runs)

    # Four parts that were chosen apart would have the gain of one.
    assert mean_gain(draws, 100) > 2 * mean_gain(draws[:250], 25)


def test_weights_beat_multinomial_resampling(rng):
    draws = rng.normal(size=(20_000, 5))
    weights = np.exp(0.57 * draws.sum(1))
    assert 3000 < weights.sum() ** 2 / np.sum(weights**2) < 5000
    rows = select_draws(draws, 500, weights=weights)
    for values in draws, (draws - np.average(draws, 0, weights)) ** 2:
        mean = np.average(values, 0, weights)
        resampled = np.average((values - mean) ** 2, 0, weights).mean() / 500
        assert resampled / np.mean((values[rows].mean(0) - mean) ** 2) > 10


@pytest.mark.parametrize(
    "kernel",
    [SpInKernel(0.1, 0.1), SpInKernel(order_weights=[1, 0.1]), SpInKernel(prior=stats.expon())],
)
def test_the_kernel_is_used(rng, kernel):
    draws = rng.normal(size=(500, 3))
    rows = select_draws(draws, 50, kernel=kernel)
    assert gain(draws, rows) > 20
    assert set(rows) != set(select_draws(draws, 50))


def test_fast_effort_on_a_long_chain(rng):
    draws = rng.normal(size=(40_000, 6))
    assert gain(draws, select_draws(draws, 100, effort="fast")) > 30


def test_seeds(rng):
    draws = rng.normal(size=(300, 2))
    first, again, other = (select_draws(draws, 30, random_seed=s).tolist() for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(("progressbar", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_bar(rng, capsys, monkeypatch, progressbar, shown):
    monkeypatch.setattr("mcmc_psp._utils.progress._PATIENCE", 1e9)
    select_draws(rng.normal(size=(300, 2)), 30, progressbar=progressbar)
    assert ("100%" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n": 101}, ValueError, "more than the 100 draws. Ask for at most 100"),
        ({"n": 0}, ValueError, "below 1"),
        ({"n": 2.5}, ValueError, "not a whole number"),
        ({"n": np.nan}, ValueError, "not a whole number"),
        ({"n": "5"}, TypeError, "not a number"),
        ({"n": True}, TypeError, "not a number"),
        ({"draws": np.empty((0, 2))}, ValueError, "no draws"),
        ({"draws": np.ones((4, 50, 2))}, ValueError, "Pool the chains"),
        ({"draws": ["a"] * 20}, TypeError, "nothing numeric"),
        ({"draws": np.full((20, 2), np.nan)}, ValueError, "nothing to steer by"),
        ({"keep": [100]}, ValueError, "outside 0 to 99"),
        ({"keep": [1, 1]}, ValueError, "twice"),
        ({"keep": [0.5]}, TypeError, "whole row numbers"),
        ({"keep": range(11)}, ValueError, "ask for at least 11"),
        ({"weights": -np.ones(100)}, ValueError, "negative"),
        ({"weights": np.full(100, np.inf)}, ValueError, "not finite"),
        ({"weights": np.zeros(100)}, ValueError, "all zero"),
        ({"weights": np.ones(99)}, ValueError, "100 draws"),
        ({"effort": "best"}, ValueError, "'thorough'"),
        ({"kernel": "gaussian"}, TypeError, "SpInKernel"),
        ({"random_seed": -1}, ValueError, "negative"),
        ({"draws": np.broadcast_to(1.0, (10**5, 10**8))}, ValueError, r"need about [\d,.]+ GB"),
    ],
)
def test_bad_input(rng, arguments, error, message):
    with pytest.raises(error, match=message):
        select_draws(**{"draws": rng.normal(size=(100, 2)), "n": 10} | arguments)


def test_fast_effort_makes_up_for_a_poor_keep(rng):
    draws = rng.normal(size=(40_000, 2))
    keep = np.flatnonzero(draws[:, 0] > 0)[:20]
    assert gain(draws**2, select_draws(draws, 100, keep=keep, effort="fast")) > 30


def test_masked_values_count_as_nan(rng):
    draws = np.ma.masked_array(rng.normal(size=(200, 2)))
    draws[100:] = np.ma.masked
    assert select_draws(draws, 20).max() < 100
