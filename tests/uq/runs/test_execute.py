from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import propagate
from tests.uq.helpers import FULL, Counted, sparse

pytestmark = pytest.mark.filterwarnings("ignore:The runs show a heavy tail")


def test_a_lone_nan_marks_a_failed_run():
    function = Counted(lambda draw: np.nan if len(function.calls) % 10 == 1 else draw["x"])
    with pytest.warns(UserWarning, match="4 of 40 runs gave NaN"):
        assert propagate(function, FULL, 40).mean.shape == (8,)


@pytest.mark.parametrize("threads", [0, 3])
def test_a_failure_names_its_draw_and_keeps_the_runs(threads):
    function = Counted(fail_at=37)
    with ThreadPoolExecutor(3) as pool, pytest.raises(RuntimeError) as caught:
        propagate(function, FULL, 60, executor=pool if threads else None)
    assert "chain {}, draw {} (ZeroDivisionError".format(*function.calls[36]) in str(caught.value)
    assert len(caught.value.values) == len(function.calls) - 1
    np.testing.assert_array_equal(caught.value.values, sparse(caught.value.draws).ravel())


def test_a_function_that_overwrites_its_draw_leaves_the_chain_alone():
    def in_place(draw):
        x = draw["x"].values
        x *= 2
        return x[0]

    full = FULL.copy(deep=True)
    result = propagate(in_place, full, 20)
    xr.testing.assert_identical(full, FULL)
    np.testing.assert_array_equal(result.values, 2 * result.draws["x"][0, :, 0])


def test_no_run_starts_after_one_has_failed():
    function = Counted(fail_at=2)
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError):
        propagate(function, FULL, 20, executor=pool)
    assert len(function.calls) == 2
