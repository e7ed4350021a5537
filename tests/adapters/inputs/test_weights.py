import numpy as np
import pandas as pd
import pytest

from mcmc_psp import compare, thin_psp


@pytest.mark.parametrize("name", ["weight", "log_weight", "wt"])
@pytest.mark.parametrize("as_frame", [False, True])
def test_a_parameter_that_is_only_named_like_a_weight_stays(posterior, name, as_frame):
    data = posterior[["mu", "tau"]].rename(mu=name)
    data = data.to_dataframe().reset_index(drop=True) if as_frame else data
    weights = np.exp(-(data[name] ** 2) / 2)
    thinned = thin_psp(data, 40, weights=weights)
    assert thinned[name].std() == pytest.approx(0.5**0.5, abs=0.06)
    assert name in set(compare(data, thinned, weights=weights).table["quantity"])


@pytest.mark.parametrize(
    ("name", "stored", "given"),
    [
        ("weight", np.exp, lambda column: column.to_numpy()),
        ("repeats", np.exp, lambda column: column.tolist()),
        ("weight", np.exp, lambda column: column.to_numpy() / column.sum()),
        ("log_weight", np.positive, lambda column: np.exp(column - column.max())),
        ("log_weight", np.positive, lambda column: np.exp(column.to_numpy(np.float32))),
    ],
)
def test_the_column_that_holds_the_weights_is_dropped(rng, name, stored, given):
    frame = pd.DataFrame({"a": rng.normal(size=300), "one": 1.0})
    frame[name] = stored(frame["a"])
    assert list(thin_psp(frame, 30, weights=given(frame[name]))) == ["a", "one"]


def test_the_same_for_a_variable(posterior):
    full = posterior.assign(w=np.exp(posterior["mu"]).T, one=0 * posterior["mu"] + 1)
    assert set(thin_psp(full, 40, weights=full["w"].values.T)) == set(full) - {"w"}
    assert set(thin_psp(full, 40, weights=np.ones(800))) == set(full)


def test_a_multiple_of_a_parameter_gets_a_warning(posterior):
    with pytest.warns(UserWarning, match="multiple of 'tau', which stays"):
        assert "tau" in thin_psp(posterior, 40, weights=posterior["tau"] / 2)
