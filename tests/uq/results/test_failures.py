import numpy as np
import pytest

from mcmc_psp import PrecisionWarning, propagate
from tests.uq.helpers import SMALL, Counted, never, open_executor


def diverges(draw):
    if draw["a"] > 2.3:
        raise ArithmeticError("no convergence")
    return draw["a"].item() ** 2 + draw["b"].item()


@pytest.mark.parametrize("threads", [False, True])
def test_skipped_runs_are_counted_and_placed_and_the_answer_is_for_all_draws(threads):
    told = r"of 60 runs.*no convergence.*cluster where a is at least 2\.[3-5]"
    means = []
    for seed in range(5):
        options = {"on_error": "skip", "random_seed": seed}
        with open_executor("threads") as pool, pytest.warns(PrecisionWarning, match=told):
            result = propagate(diverges, SMALL, 60, executor=pool if threads else None, **options)
        means.append(result.mean)
    assert np.median(means) == pytest.approx(float((SMALL["a"] ** 2 + SMALL["b"]).mean()), abs=0.02)
    failed = result.to_dataset()["error"].values != ""
    np.testing.assert_array_equal(failed, result.draws["a"].values.ravel() > 2.3)


def test_scattered_failures_are_not_blamed_on_a_parameter():
    with pytest.warns(PrecisionWarning, match="No one parameter sets them apart"):
        propagate(lambda draw: draw["a"].where(draw["draw"] % 5 > 0), SMALL, 60)


def test_only_retry_makes_failed_and_nan_runs_again(tmp_path):
    options = {"data": SMALL, "n": 30, "checkpoint": tmp_path}
    first = Counted(lambda draw: np.nan if len(first.calls) == 9 else draw["a"], fail_at=4)
    for function in first, never:
        with pytest.warns(PrecisionWarning, match="2 of 30 runs"):
            propagate(function, on_error="skip", **options)
    mended = Counted(lambda draw: draw["a"])
    assert propagate(mended, retry=True, **options).table["runs"].item() == 30
    assert sorted(mended.calls) == sorted([first.calls[3], first.calls[8]])
    propagate(never, retry=True, **options)


def test_a_function_that_always_fails_gets_one_round():
    function = Counted(lambda draw: np.nan)
    with pytest.warns(PrecisionWarning, match="there is no answer"):
        assert np.isnan(propagate(function, SMALL, tolerance=0.05).mean)
    assert len(function.calls) == 37  # The first 32 even runs, and 5 at the outskirts.


def test_whole_runs_outvote_a_majority_that_was_cut_short(tmp_path):
    options = {"data": SMALL, "n": 30, "checkpoint": tmp_path, "on_error": "skip"}
    full_disk = Counted(
        lambda d: d["a"].item() * np.arange(1, 4 if len(full_disk.calls) < 9 else 3)
    )
    with pytest.warns(PrecisionWarning):
        assert propagate(full_disk, **options).table["runs"].tolist() == [8] * 3
    mended = Counted(lambda draw: draw["a"].item() * np.arange(1, 4))
    assert propagate(mended, retry=True, **options).table["runs"].tolist() == [30] * 3
    assert sorted(mended.calls) == sorted(full_disk.calls[8:])


def test_a_value_that_is_never_a_number_ends_even_a_study_that_skips():
    function = Counted(lambda draw: {"heat": 1.5, "cells": ["2.5", "*****"]})
    with pytest.raises(RuntimeError, match=r"'cells' holds .*\*\*\*"):
        propagate(function, SMALL, 30, on_error="skip")
    assert len(function.calls) == 3


def test_an_output_that_is_always_missing_is_named_and_retried(tmp_path):
    options = {"data": SMALL, "n": 20, "checkpoint": tmp_path}
    with pytest.warns(PrecisionWarning, match="No run gave a value of b"):
        propagate(lambda draw: {"a": draw["a"], "b": np.nan}, **options)
    assert propagate(lambda draw: draw, retry=True, **options).table["runs"].tolist() == [20, 20]
