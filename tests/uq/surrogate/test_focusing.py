"""``tail=`` spends the later runs on the tail."""

import numpy as np
import pytest

from mcmc_psp import propagate
from tests.helpers import sources
from tests.uq.helpers import FULL, Counted, never, open_executor

FEW = FULL.isel(k=slice(4))
pytestmark = pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")


def load(draw):
    x = draw["x"].values
    return x[..., 0] + np.sqrt(1 + (x[..., 1] + x[..., 2] / 2) ** 2) + 0.3 * np.sin(2 * x[..., 3])


@pytest.mark.parametrize(
    ("tail", "sides", "least_excess"),
    [("upper", [1], 1.8), ("lower", [-1], 1.8), ("both", [1, -1], 1.5)],
)
def test_the_runs_go_to_the_tail_and_the_mean_is_not_drawn_there(tail, sides, least_excess):
    every, beyond = load(FEW), []
    for seed in range(8):
        function = Counted(load)
        result = propagate(function, FEW, 60, tail=tail, random_seed=seed)
        assert len(function.calls) == len(set(function.calls)) == 60
        for sign in sides:
            beyond.append(np.mean(sign * result.values > np.quantile(sign * every, 0.93)))
            level = 0.5 + 0.48 * sign
            assert result.quantile(level) == pytest.approx(np.quantile(every, level), abs=0.12)
        assert result.mean == pytest.approx(every.mean(), abs=0.04)
    # A tail gets about 3 times the share that even runs give it, and each of two tails 1.9 times.
    assert np.mean(beyond) > least_excess * 0.07


def test_noise_has_no_tail_to_aim_at():
    def noise(draw):
        return 1e6 * draw["x"].values.sum() % 1

    result = propagate(noise, FEW, 40, tail="upper")
    assert "focused" not in result.draws["source_draw"].attrs
    assert len(set(sources(result.draws))) == 40


def test_it_resumes_and_extends_on_an_executor(tmp_path):
    options = {"data": FEW, "tail": "upper", "checkpoint": tmp_path}
    broken, rest = Counted(load, fail_at=33), Counted(load)
    with pytest.raises(RuntimeError):
        propagate(broken, n=40, **options)
    with open_executor("threads") as pool:
        resumed = propagate(rest, n=40, executor=pool, **options)
    assert resumed.table.equals(propagate(load, FEW, 40, tail="upper").table)
    assert propagate(never, FEW, 40, checkpoint=tmp_path).table.equals(resumed.table)
    draws = propagate(rest, n=50, **options).draws
    calls = broken.calls[:-1] + rest.calls
    assert draws.sizes["draw"] == 50
    assert len(calls) == len(set(calls)) == len(set(sources(draws))) == 50


def test_no_aimed_run_repeats_a_point_that_a_sticky_chain_repeats():
    sticky = FEW.isel(draw=np.repeat(range(25), 16)).assign_coords(draw=range(400))
    for seed in range(3):
        result = propagate(load, sticky, 40, tail="upper", random_seed=seed)
        is_aimed = ~result._record.groups.is_representative
        _, point, counts = np.unique(result.values, return_inverse=True, return_counts=True)
        assert is_aimed.sum() > 10
        assert (counts[point][is_aimed] == 1).all()


def test_a_tolerance_holds_for_the_tail_too():
    plain, found = (propagate(load, FEW, 200, tolerance=0.05, tail=t) for t in (None, "upper"))
    assert len(plain.values) < len(found.values) < 200
    assert found.quantile(0.99) == pytest.approx(np.quantile(load(FEW), 0.99), abs=0.12)


def test_a_tolerance_waits_for_the_tail():
    def cliff(draw):
        x = draw["x"].values
        return x[..., 0] + 0.3 * x[..., 1] + 10 * (x[..., 0] > edge)

    edge = np.quantile(FEW["x"].values[..., 0], 0.99)
    for seed in range(3):
        result = propagate(cliff, FEW, 60, tail="upper", tolerance=0.02, random_seed=seed)
        assert result.values.max() > 10


def test_it_says_when_no_run_went_to_the_tail():
    with pytest.warns(UserWarning, match="No run was aimed at the tail"):
        propagate(lambda draw: 1e6 * draw["x"].values.sum() % 1, FEW, 40, tail="upper")


def test_an_input_that_screening_misses_is_not_lost():
    def wavy(x):
        return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2

    for seed in 0, 1, 7:  # With these, screening finds only the first input.
        x = np.random.default_rng(seed).uniform(-np.pi, np.pi, (2000, 3))
        result = propagate(lambda draw: wavy(draw["x"].values), {"x": x}, 60, tail="upper")
        # Without the second input, it would miss two thirds of the sd.
        assert np.std(result.predicted.values - wavy(x)) < 0.4 * wavy(x).std()


@pytest.mark.slow
def test_a_second_way_to_fail_draws_runs_to_itself():
    def worst(x):
        return x[..., 0] + 8 * np.maximum(x[..., 1] - 1.8, 0)

    def function(draw):
        fails_that_way.append(draw["x"].values[1] > 1.8)
        return worst(draw["x"].values)

    errors, aimed, fails_that_way = [], [], []
    for seed in range(30):
        x = np.random.default_rng(seed).normal(size=(4000, 3))
        fails_that_way.clear()
        result = propagate(function, {"x": x}, 40, tail="upper")
        # The first 27 runs are not aimed at the tail. They must show the second way.
        if any(fails_that_way[:27]):
            errors.append(result.quantile(0.99) - np.quantile(worst(x), 0.99))
            aimed.append(sum(fails_that_way[27:]))
    assert len(errors) >= 15
    assert np.mean(np.abs(errors) < 0.25) > 0.6
    assert np.mean(aimed) > 4  # Even runs would give 0.5.
