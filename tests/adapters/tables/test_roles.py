import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcmc_psp import compare, read_draws, suggest_n, thin_like, thin_psp
from mcmc_psp.adapters.tables.roles import Stated, decide_roles
from mcmc_psp.adapters.tables.samplers import STATISTICS

OTHER_NAMES = """chain .chain chain__ draw .iteration .draw iteration iter iter__ draw__ X ...1
source_chain source_draw Sample state Gen Replicate_ID posterior likelihood prior joint LnL LnPr
post like weight weights log_weight minuslogpost minuslogprior chi2 logL nlive deviance logprior
loglikelihood logjoint log_likelihood"""
RESERVED = [*sorted(STATISTICS), *OTHER_NAMES.split(), "Unnamed: 0"]
ROWS = np.arange(120)


def table(**columns):
    return pd.DataFrame(columns | {"mu": np.random.default_rng(1).normal(size=120)})


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(RESERVED), min_size=1, max_size=6, unique=True), st.booleans())
def test_no_real_valued_parameter_is_lost_in_silence(tmp_path_factory, names, labelled):
    values = np.random.default_rng(0).normal(size=(len(names), 120))
    frame = table(**dict(zip(names, values, strict=True)))
    if labelled:
        frame = frame.assign(
            **{k: v for k, v in [("chain", ROWS // 60), ("draw", ROWS % 60)] if k not in names}
        )
    frame.to_csv(path := tmp_path_factory.mktemp("roles") / "a.csv", index=False)
    for call in (
        lambda: [array.values.ravel() for array in read_draws(path)["posterior"].values()],
        lambda: compare(frame, frame[::4]).table.query("statistic == 'mean'")["full"],
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            means = [np.mean(found) for found in call()]
        told = " ".join(str(warning.message) for warning in caught)
        for name, own in zip(names, values, strict=True):
            assert np.isclose(means, own.mean(), rtol=1e-9).any() or repr(name) in told


SHUFFLED = np.random.default_rng(0).permutation(120)
COINS = np.random.default_rng(2).integers(0, 3, 120)


@pytest.mark.parametrize(
    ("columns", "roles", "doubts"),
    [
        ({"chain": ROWS // 40, "draw": ROWS % 40}, "chain draw", 0),
        ({"chain": ROWS % 7}, "chain", 0),
        ({"chain": SHUFFLED // 40, "draw": SHUFFLED % 40}, "chain draw", 0),
        ({"chain": SHUFFLED // 40}, "chain", 1),
        ({"chain": COINS}, "parameter", 1),
        ({"chain": ROWS}, "parameter", 1),
        ({"draw": COINS}, "parameter", 1),
        ({"draw": SHUFFLED**2}, "draw", 1),
        ({"draw": ROWS, "iter": COINS}, "draw parameter", 0),
        ({"draw": ROWS, "iter": ROWS + 1000}, "draw bookkeeping", 0),
        ({"X": ROWS + 1}, "bookkeeping", 0),
        ({"X": COINS}, "parameter", 0),
        ({"source_draw": ROWS / 7}, "parameter", 0),
        ({"state": COINS, "prior": ROWS / 7, "posterior": ROWS / 9}, "parameter " * 3, 0),
        (
            {"iteration": ROWS, "prior": ROWS / 7, "likelihood": ROWS / 9},
            "draw parameter parameter",
            0,
        ),
        ({"step": ROWS, "walker": ROWS % 4}, "parameter parameter", 2),
        ({"lp__": ROWS / 7, "lp": ROWS / 9}, "statistic parameter", 0),
        ({"iteration": ROWS, "chain": 1, "lp": ROWS / 9}, "draw chain statistic", 0),
    ],
)
def test_values_decide_with_names(columns, roles, doubts):
    found = decide_roles(table(**columns), Stated())
    assert list(found.of.values()) == [*roles.split(), "parameter"]
    assert len(found.warnings + found.unconfirmed_statistics) == doubts


@pytest.mark.parametrize("method", ["draws", "mm"])
@pytest.mark.parametrize("name", ["draw", "chain", "iter"])
def test_a_parameter_named_like_a_label_is_selected_and_returned(rng, name, method):
    frame = table(**{name: rng.normal(size=120)})
    thinned = thin_psp(frame, 20, method=method, var_names=name if method == "draws" else None)
    assert list(thinned) == list(frame)
    assert thinned[name].mean() == pytest.approx(frame[name].mean(), abs=0.03)


def test_stated_roles_hold_in_every_later_call():
    frame = table(run=ROWS // 30, t=ROWS % 30, draw=COINS, energy=ROWS / 7, lp=np.sin(ROWS))
    stated = {"chain": "run", "draw": "t", "statistics": "energy"}
    thinned = thin_psp(frame, 20, **stated)
    assert thinned["run"].value_counts().tolist() == [5] * 4
    for result in compare(frame, thinned), compare(frame, frame[::3], **stated):
        assert set(result.margins.index) == {"draw_", "lp", "mu"}
    assert thin_like(frame, thinned).index.equals(thinned.index)
    assert set(thinned.index) < set(thin_psp(frame, 40, keep=thinned, **stated).index)
    assert suggest_n(frame, 0.5, **stated) % 4 == 0


def test_a_result_remembers_what_its_few_rows_cannot_show():
    frame = table(X=ROWS + 1)
    assert compare(frame, thin_psp(frame, 20)).margins.index.tolist() == ["mu"]
    assert thin_psp(thin_psp(frame, 40), 20).attrs["column_roles"] == {"X": "bookkeeping"}


def test_bad_statements(posterior):
    with pytest.raises(ValueError, match="chain='run' names no column"):
        thin_psp(table(), 20, chain="run")
    with pytest.raises(ValueError, match="two roles"):
        thin_psp(table(k=ROWS), 20, chain="k", draw="k")
    with pytest.raises(ValueError, match="draw='t' names a column of a table.*sample_dims="):
        thin_psp(posterior, 20, draw="t")


def test_a_wide_frame_gets_a_warning():
    frame = pd.DataFrame({"chain1.a": np.sin(ROWS), "chain2.a": np.cos(ROWS)})
    with pytest.warns(UserWarning, match="a set of columns for each chain"):
        thin_psp(frame, 20)
    thin_psp(frame, 20, chain=False)


@pytest.mark.parametrize("given", [lambda c: "log_weight", lambda c: c, lambda c: c.to_numpy()])
def test_positive_log_weights_are_refused_as_weights(given):
    frame = table(log_weight=300 + np.sin(ROWS))
    with pytest.raises(ValueError, match=r"logarithms.*np.exp"):
        thin_psp(frame, 20, weights=given(frame["log_weight"]))


def test_excluding_what_is_no_parameter_is_no_error(tmp_path):
    frame = table(Sample=ROWS, posterior=-ROWS, likelihood=-ROWS, prior=0)
    frame.to_csv(tmp_path / "a.log", index=False)
    thinned = thin_psp(frame, 20, var_names=["~Sample", "~prior"])
    from_file = thin_psp(read_draws(tmp_path / "a.log"), 20, var_names=["~Sample", "~prior"])
    np.testing.assert_array_equal(from_file["posterior"]["mu"][0], thinned["mu"])
