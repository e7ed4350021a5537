import numpy as np
import pandas as pd
import pytest

from mcmc_psp import compare, read_draws, select_draws, thin_like, thin_psp


@pytest.fixture
def frame(rng):
    return pd.DataFrame(rng.normal(size=(400, 3)), 1000 + np.arange(400), ["a", "b[1]", "b[2]"])


def test_rows_and_index_are_kept(frame):
    frame = frame.assign(
        text="x", kind=pd.Categorical(["u", "v"] * 200), k=pd.array(np.arange(400) % 7, "Int64")
    )
    thinned = thin_psp(frame, 40)
    pd.testing.assert_frame_equal(thinned, frame.loc[thinned.index])
    assert thinned.index.is_monotonic_increasing
    assert set(thinned.index) <= set(thin_psp(frame, 60, keep=thinned).index)
    pd.testing.assert_frame_equal(thin_like(frame[["text"]], thinned), thinned[["text"]])
    assert compare(frame, thinned).ok


def test_a_frame_of_numbers_is_thinned_like_its_array(rng):
    draws = rng.normal(size=(300, 12))
    assert thin_psp(pd.DataFrame(draws), 30).index.tolist() == select_draws(draws, 30).tolist()


@pytest.mark.parametrize(
    "names",
    [("chain", "draw"), (" Chain", "DRAW "), (".chain", ".iteration"), ("chain__", "iter__")],
)
def test_bookkeeping_columns_do_not_steer(frame, rng, names):
    labels = {"chain": np.arange(400) % 4, "draw": np.arange(400) // 4}
    expected = thin_psp(frame.assign(**labels), 40)
    assert expected["chain"].value_counts().tolist() == [10] * 4
    extra = {"Unnamed: 0": np.arange(400), "lp__": rng.random(400), ".draw": np.arange(400)}
    renamed = frame.assign(**dict(zip(names, labels.values(), strict=True)), **extra)
    thinned = thin_psp(renamed, 40)
    assert thinned.index.equals(expected.index)
    assert thinned.columns.equals(renamed.columns)
    indexed = thin_psp(frame.assign(**labels).set_index(["chain", "draw"]), 40)
    np.testing.assert_array_equal(indexed["a"], expected["a"])


@pytest.mark.parametrize(
    "index",
    [
        [f"r{i}" for i in range(400)],
        pd.date_range("2020", periods=400),
        pd.MultiIndex.from_product([range(20), range(20)]),
    ],
)
def test_any_index(frame, index):
    frame.index = index
    thinned = thin_psp(frame, 40)
    pd.testing.assert_frame_equal(thin_like(frame, thinned), thinned)


def test_a_repeated_index_is_thinned_but_cannot_be_looked_up(frame):
    frame.index = np.arange(400) % 100
    thinned = thin_psp(frame, 40)
    assert len(thinned) == 40
    with pytest.raises(ValueError, match="reset_index"):
        thin_like(frame, thinned)


def test_elements_are_named_by_their_variable(frame):
    assert thin_psp(frame, 40, var_names="b").index.equals(
        thin_psp(frame.drop(columns="a"), 40).index
    )


def test_the_weight_column_is_dropped(frame):
    frame["weight"] = np.exp(2 * frame["a"])
    for weights in "weight", frame["weight"]:
        thinned = thin_psp(frame, 100, weights=weights)
        assert list(thinned) == ["a", "b[1]", "b[2]"]
        assert len(thinned) == 100 > thinned.index.nunique()


@pytest.mark.parametrize(
    ("options", "attrs"), [({"method": "mm"}, ("mm", 1)), ({"per_variable": True}, ("draws", 0))]
)
def test_results_that_are_not_whole_rows_say_so(frame, options, attrs):
    thinned = thin_psp(frame, 40, **options)
    assert (thinned.attrs["method"], thinned.attrs["joint"]) == attrs
    np.testing.assert_allclose(thinned.mean(), frame.mean(), atol=0.03)
    with pytest.raises(ValueError, match="not whole draws"):
        thin_like(frame, thinned)


def test_a_series_of_weights_is_matched_by_index(frame):
    weights = pd.Series(frame.index < 1200, frame.index)
    assert thin_psp(frame.sort_values("a"), 40, weights=weights).index.max() < 1200
    with pytest.raises(ValueError, match="index of weights"):
        thin_psp(frame, 40, weights=weights.reset_index(drop=True))


def test_a_long_table_gets_a_warning(posterior):
    with pytest.warns(UserWarning, match="long form"):
        thin_psp(posterior.to_dataframe(), 40)


def test_a_lost_index_is_refused(frame):
    frame = frame.reset_index(drop=True)
    with pytest.raises(ValueError, match="lost the index"):
        thin_like(frame.add_prefix("new_"), thin_psp(frame, 40).reset_index(drop=True))


def test_numbers_steer_whatever_their_dtype_and_statistics_do_not(frame):
    odd = frame.astype(object).assign(step_size=np.arange(400.0))
    with pytest.warns(UserWarning, match="statistics.*'step_size'"):
        assert thin_psp(odd, 40).index.equals(thin_psp(frame, 40).index)


@pytest.mark.parametrize("method", ["draws", "mm"])
@pytest.mark.parametrize("names", [("p[0]", "p[1]"), ("p.1", "p.2"), ("p[a, x]", "p[b, x]")])
def test_per_variable_keeps_the_elements_of_a_variable_together(rng, names, method):
    frame = pd.DataFrame(rng.dirichlet([2, 2], 400), columns=names).assign(a=rng.random(400))
    thinned = thin_psp(frame, 40, per_variable=True, method=method)
    assert thinned[names[0]].corr(thinned[names[1]]) < (-0.999999 if method == "draws" else -0.8)
    assert (compare(frame, thinned).table["statistic"] == "correlation").sum() == 1


@pytest.mark.parametrize("names", [["step_size", "n_steps"], ["lp"]])
def test_parameters_named_like_statistics_are_not_passed_over_in_silence(frame, tmp_path, names):
    frame = frame.rename(columns=dict(zip(frame, names, strict=False)))
    frame.to_csv(tmp_path / "table.csv")
    for call in (
        lambda: thin_psp(frame, 40),
        lambda: compare(frame, frame[::10]),
        lambda: read_draws(tmp_path / "table.csv"),
    ):
        with pytest.warns(UserWarning, match=f"Taken for sampler statistics.*'{names[0]}'"):
            call()
    thinned = thin_psp(frame, 40, var_names=list(frame))
    np.testing.assert_allclose(thinned.mean(), frame.mean(), atol=0.03)
    thin_psp(frame, 40, var_names=[f"~{name}" for name in names])
    thin_psp(frame.assign(is_accept=True, hamiltonian_energy_error=0.0), 40)
