"""A refusal names the draws at fault, and dropping them mends it."""

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import CorrectionWarning, thin_psp

pytestmark = [
    pytest.mark.usefixtures("quick_density"),
    pytest.mark.filterwarnings("ignore:Columns that hold NaN"),
]


def lose(data, where, value):
    data["a"].loc[where], data["lp"].loc[where] = 400, value


def empty(data, name):
    data[name].loc[{"chain": 3, "draw": 117}] = np.nan


# Each has the fault, what the warning says, and what that asks to drop.
FAULTS = {
    "minus infinity": (lambda d: lose(d, {"chain": 2}, -np.inf), "walker. 2. Drop", {"chain": 2}),
    "most walkers": (
        lambda d: lose(d, {"chain": [1, 3, 4]}, -1e300),
        "walker. 1, 3, 4. Drop",
        {"chain": [1, 3, 4]},
    ),
    "burn-in": (
        lambda d: lose(d, {"chain": 1, "draw": slice(129)}, -1e30),
        "the first 30 of each chain",
        {"draw": range(100, 130)},
    ),
    "a parameter": (lambda d: empty(d, "b"), "'b' is empty.*chain 3.*: 117", {"draw": 117}),
    "the density": (lambda d: empty(d, "lp"), "density is NaN.*chain 3.*: 117", {"draw": 117}),
}


@pytest.fixture
def data(rng):
    a, b = rng.normal(size=(2, 5, 400))
    arrays = {"a": a, "b": b, "lp": -(a**2 + b**2) / 2}
    labels = {"chain": range(1, 6), "draw": range(100, 500)}
    return xr.Dataset({name: (list(labels), array) for name, array in arrays.items()}, labels)


def is_corrected(data):
    kept = thin_psp(data.drop_vars("lp"), 20, log_density=data["lp"], effort="fast")
    return kept["source_draw"].attrs["corrected"]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_remedy_works(data, fault):
    spoil, message, dropped = FAULTS[fault]
    spoil(data)
    with pytest.warns(CorrectionWarning, match=message):
        assert not is_corrected(data)
    assert is_corrected(data.drop_sel(dropped))


def test_a_derived_column_may_have_empty_cells(data):
    assert is_corrected(data.assign(root=np.sqrt((data["a"] + 2).where(data["a"] > -2))))
