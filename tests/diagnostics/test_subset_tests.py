import numpy as np
import pytest

from mcmc_psp import compare


def lopsided(n, excess):
    """Evenly spread values in (0, 1), but for ``excess`` too many of them below the median."""
    low, high = n // 2 + excess, n // 2 - excess
    return np.hstack([np.arange(0.5, low) / low, 1 + np.arange(0.5, high) / high]) / 2


@pytest.mark.parametrize(("excess", "ok"), [(26, True), (34, False)])
def test_the_false_alarm_rate_is_shared_among_all_the_cuts(excess, ok):
    # The count below the median has an sd of 10, so the two-sided p-values are 0.011 and 0.0008.
    # One margin has 26 cuts, and 0.05 / 26 = 0.0019 lies between them.
    assert compare(lopsided(4000, 0), lopsided(400, excess)).ok is ok


def test_the_false_alarm_rate_is_shared_among_the_margins_too(rng):
    full = np.column_stack([lopsided(4000, 0), np.ones((4000, 9))])
    assert compare(full, np.column_stack([lopsided(400, 34), np.ones((400, 9))])).ok


def test_values_outside_the_range_are_caught():
    full = np.repeat([1.0, 2.0], 500)
    assert not compare(full, np.repeat([0.0, 1.0, 2.0], [5, 45, 50])).ok
