"""The text of ``log_density=``: sums of columns, and the factors that formats define."""

import numpy as np
import pandas as pd
import pytest

from mcmc_psp import InputWarning, read_draws
from mcmc_psp.adapters.inputs.containers import open_group
from mcmc_psp.adapters.inputs.named_density import named_density
from mcmc_psp.adapters.tables.densities import parse_sum
from mcmc_psp.adapters.tables.roles import Stated

A, PRIOR, CHI2 = np.random.default_rng(0).exponential(size=(3, 50))
COST = PRIOR + CHI2 / 2
COBAYA = pd.DataFrame(
    {"weight": 2, "minuslogpost": COST, "a": A, "minuslogprior": PRIOR, "chi2": CHI2}
)


def density(data, text):
    group = open_group(data, "data", "posterior", None, Stated().with_density(text))
    return named_density(group, text).values.ravel()


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a-b", [("a-b", None)]),
        ("a - b", [("a", None), ("b", -1)]),
        ("-lnL", [("-lnL", None)]),
        ("--lnL", [("-lnL", -1)]),
        ("-lnL+a", [("-lnL", None), ("a", None)]),
        ("a-b+p--q", [("a-b", None), ("p--q", None)]),
        ("-1e-1*a + x[1]/4 - b*2", [("a", -0.1), ("x[1]", 0.25), ("b", -2)]),
        *((text, []) for text in ["", "ab", "a b", "a+", "a+c", "a*b", "a/0", "a+1"]),
    ],
)
def test_sums(text, terms):
    assert parse_sum(text, ["a", "b", "a-b", "-lnL", "p--q", "x[1]", 3]) == terms


@pytest.mark.parametrize(
    "text", ["minuslogpost", "-minuslogpost", "chi2+minuslogprior", "minuslogprior-chi2/2"]
)
def test_a_formats_factor_is_applied_once(text, tmp_path):
    COBAYA.to_csv(tmp_path / "run.1.txt", sep=" ", index=False)
    for data in COBAYA, read_draws([tmp_path / "run.1.txt"]):
        np.testing.assert_allclose(density(data, text), -COST)


def test_no_factor_comes_from_a_name_alone_or_passes_to_a_copy(tmp_path):
    np.testing.assert_array_equal(density(COBAYA[["a", "minuslogpost"]], "minuslogpost"), COST)
    COBAYA.to_csv(tmp_path / "run.csv", index=False)
    tree = read_draws(tmp_path / "run.csv")
    tree["sample_stats/lp"] = -tree["sample_stats/minuslogpost"]
    np.testing.assert_allclose(density(tree, "lp"), -COST)


def test_multinests_column_is_halved(tmp_path):
    np.savetxt(tmp_path / "run.txt", np.c_[A / A.sum(), CHI2, A])
    (tmp_path / "run.paramnames").write_text("a\n")
    np.testing.assert_allclose(
        density(read_draws(tmp_path / "run.txt"), "minus2loglike"), -CHI2 / 2
    )


@pytest.mark.parametrize(
    ("likelihood", "prior", "sign"),
    [("like", "prior", 1), ("LnL", "LnPr", 1), ("chi2", "minuslogprior", -1)],
)
def test_a_part_of_the_posterior_is_told_of(likelihood, prior, sign):
    frame = pd.DataFrame({"a": A, likelihood: CHI2 / 2 if sign > 0 else CHI2, prior: PRIOR})
    for part in likelihood, prior:
        with pytest.warns(InputWarning, match="only a part") as caught:
            density(frame, part)
        advice = str(caught[0].message).split("'")[-2]
        np.testing.assert_allclose(density(frame, advice), sign * COST)
    density(frame.drop(columns=prior), likelihood)
