"""A counter or a weight of any name is remarked on, and an ordinary parameter is not."""

import numpy as np
import pandas as pd
import pytest

from mcmc_psp import InputWarning, thin_psp

RNG, ROWS = np.random.default_rng(0), np.arange(200)
MU, POSITIVE = RNG.normal(size=200), RNG.gamma(30, size=200)
UNEVEN = np.exp(3 * RNG.normal(size=200))


@pytest.mark.parametrize(
    "values", [ROWS, 10.0 * ROWS + 5, ROWS % 50, ROWS // 4, np.cumsum(RNG.integers(0, 3, 200))]
)
def test_a_counter(values):
    frame = pd.DataFrame({"mu": MU, "nr": values})
    with pytest.warns(InputWarning, match="draw='nr'; if not, draw=False"):
        thin_psp(frame, 20)
    thin_psp(frame, 20, draw=False)


def test_a_second_counter_in_chains_that_take_turns():
    calls = ROWS // 2 + 1000 * (ROWS % 2)
    frame = pd.DataFrame({"chain": ROWS % 2, "draw": ROWS // 2, "mu": MU, "calls": calls})
    with pytest.warns(InputWarning, match=r"statistics=\['calls'\]"):
        thin_psp(frame, 20)
    expected = thin_psp(frame.drop(columns="calls"), 20).index
    assert thin_psp(frame, 20, statistics=["calls"]).index.equals(expected)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, POSITIVE) for name in ("sample_weight", "sampleWeight", "WGT", "Post.Weights")),
        *((name, MU) for name in ("log_importance_weight", "logWt", "weight_log", "lnw")),
        ("multiplicity", RNG.integers(1, 5, 200)),
        ("abc_weight", UNEVEN),
        ("log_abc_weight", np.log(UNEVEN)),
        ("w", POSITIVE / POSITIVE.sum()),
    ],
)
def test_a_weight(name, values):
    with pytest.warns(InputWarning, match=f"'{name}' is named like a weight"):
        thin_psp(pd.DataFrame({"mu": MU[::-1], name: values}), 20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("body_weight", POSITIVE),
        ("log_body_weight", np.log(POSITIVE)),
        ("weight_decay", POSITIVE),
        ("weight", MU),
        ("w", UNEVEN),
        ("sorted", np.sort(MU)),
        ("k", RNG.poisson(4, 200)),
        ("sticky", np.cumsum(RNG.integers(-1, 2, 200))),
        ("switched_once", ROWS // 100),
    ],
)
def test_an_ordinary_parameter(name, values):
    assert name in thin_psp(pd.DataFrame({"mu": MU[::-1], name: values}), 20)
