"""An output means what its labels and masks say, whatever its type."""

import tempfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mcmc_psp import PrecisionWarning, estimate, propagate, thin_psp
from tests.uq.helpers import SMALL, Counted, never

NAMES = list("pqrs")


def numbers(draw):
    a, b = draw["a"].item(), draw["b"].item()
    return np.array([a, 100 * b, a + b, 5 - 3 * a])


def as_frame(values, order):
    frame = pd.DataFrame(values.reshape(2, 2), list("pr"), list("uv"))
    return frame.iloc[np.argsort(order[:2]), np.argsort(order[2:])]


def as_mesh(values, order):
    return xr.DataArray(values[order], {"name": ("node", np.array(NAMES)[order])}, "node")


# For each form: a run's four numbers in it, given an order; and the way back from an answer.
FORMS = {
    "scalars": (
        lambda values, order: {NAMES[k]: float(values[k]) for k in order},
        lambda mean: [mean[name] for name in NAMES],
    ),
    "list": (lambda values, _: values.tolist(), np.asarray),
    "dict": (
        lambda values, order: {NAMES[k]: values[k : k + 1] for k in order},
        lambda mean: [mean[name][0] for name in NAMES],
    ),
    "Series": (lambda values, order: pd.Series(values, NAMES).iloc[order], lambda m: m[NAMES]),
    "DataFrame": (as_frame, lambda mean: mean.loc[list("pr"), list("uv")].to_numpy().ravel()),
    "DataArray": (
        lambda values, order: xr.DataArray(values, {"name": NAMES})[order],
        lambda mean: mean.sel(name=NAMES),
    ),
    "mesh": (as_mesh, lambda mean: mean.sortby("name")),
    "masked": (
        lambda values, _: np.ma.masked_equal([*values, 9e36], 9e36),
        lambda mean: mean[~np.isnan(mean)],
    ),
}


@pytest.fixture(scope="module")
def plain():
    return propagate(numbers, SMALL, 20)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4)
@given(orders=st.lists(st.permutations(range(4)), min_size=2, max_size=5), stored=st.booleans())
def test_every_form_gives_the_same_answer(plain, form, orders, stored):
    write, read = FORMS[form]
    function = Counted(lambda draw: write(numbers(draw), orders[len(function.calls) % len(orders)]))
    with tempfile.TemporaryDirectory() as folder:
        results = [propagate(function, SMALL, 20, checkpoint=folder if stored else None)]
        if stored:
            results.append(propagate(never, SMALL, 20, checkpoint=folder))
    for result in results:
        np.testing.assert_allclose(read(result.mean), plain.mean, rtol=1e-6)
        np.testing.assert_allclose(read(result.se), plain.se, rtol=1e-3)


@pytest.mark.parametrize(
    "missing",
    [
        lambda value: np.ma.masked_array([value, -999.0], [False, True]),
        lambda value: pd.Series([value, pd.NA], dtype="Float64"),
        lambda value: xr.DataArray([value, -999.0], attrs={"_FillValue": -999.0}),
    ],
)
def test_a_missing_cell_is_not_averaged(missing):
    def function(draw):
        cells = missing(draw["a"].item())
        if draw["draw"] % 4:
            cells[1] = draw["b"].item()
        return cells

    with pytest.warns(PrecisionWarning, match="runs gave NaN"):
        result = propagate(function, SMALL, 30)
    np.testing.assert_allclose(np.asarray(result.mean), SMALL.mean().to_dataarray(), atol=1e-3)


@pytest.mark.parametrize(
    "own_labels",
    [
        lambda a: pd.Series([1.0, 2], [0, a]),
        lambda a: pd.DataFrame({"y": [1.0, 2]}, [0, a]),
        lambda a: pd.DataFrame({f"at {a}": [1.0, 2]}),
        lambda a: xr.DataArray([1.0, 2], {"x": ("node", [0, a])}, "node"),
        lambda a: xr.DataArray(np.ones((1, 2)), {"x": (("i", "j"), [[0, a]])}, ("i", "j")),
    ],
)
def test_runs_with_labels_of_their_own_are_refused_soon_and_kept(own_labels):
    function = Counted(lambda draw: own_labels(draw["a"].item()))
    with pytest.raises(RuntimeError, match="Interpolate each run") as caught:
        propagate(function, SMALL, 30)
    assert len(caught.value.values) == len(function.calls) < 6


def test_other_units_are_refused():
    def function(draw):
        return draw["a"].assign_attrs(units="kN" if draw["a"] > 2 else "N")

    with pytest.raises(RuntimeError, match="in kN, and not in N"):
        propagate(function, SMALL, 30)


def test_names_and_units_reach_the_result():
    def function(draw):
        time = xr.DataArray([1, 2], dims="time", attrs={"units": "s"})
        attrs = {"units": "N", "seconds": float(draw["b"])}
        return xr.DataArray(numbers(draw)[:2], {"time": time}, name="force", attrs=attrs)

    result = propagate(function, SMALL, 30)
    for figure in result.mean, result.sd, result.quantile([0.5]), result.values:
        assert (figure.name, figure.attrs, figure["time"].units) == ("force", {"units": "N"}, "s")


def test_the_values_of_estimate_are_lined_up_by_their_index():
    thinned = thin_psp(SMALL, 40)
    values = (thinned["a"] * thinned["b"]).to_series()
    expected = estimate(SMALL, thinned, values.to_numpy()).mean
    shuffled = values.sample(frac=1, random_state=0)
    for form in shuffled, shuffled.swaplevel(), shuffled.rename("y").reset_index():
        assert np.asarray(estimate(SMALL, thinned, form).mean).item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="does not have the index of thinned"):
        estimate(SMALL, thinned, shuffled.rename(lambda label: label + 1, level="draw"))


def test_packed_values_are_unpacked():
    def packed(draw):
        attrs = {"scale_factor": float(draw["b"]) / 100, "add_offset": 7.0, "units": "K"}
        return xr.DataArray(np.int16(100), attrs=attrs)

    mean = propagate(packed, SMALL, 20).mean
    assert (float(mean), mean.attrs) == (
        pytest.approx(float(SMALL["b"].mean()) + 7),
        {"units": "K"},
    )
