"""The names, arguments, defaults and flags of version 1.0.0, which later ones may only add to."""

import numpy as np
import pytest

import mcmc_psp
from mcmc_psp.cli.arguments import make_parser
from tests.release.signatures import assert_flag, assert_public

RUN = {"effort": "balanced", "random_seed": 0, "progressbar": None}
NAMES = {"var_names": None, "filter_vars": None, "sample_dims": None, "weights": None}
REDUCER = ["draws", "n"], {}, {"weights": None, "keep": None, "kernel": None, **RUN}
BASELINE = ["draws", "n"], {}, {"weights": None, **RUN}

# For each name: its required arguments, its optional positional ones, and its keyword-only ones.
SIGNATURES = {
    "thin_psp": (
        ["data"],
        {"n": 1000},
        {"group": "posterior", "combined": None, "by": None, "per_variable": False, "keep": None}
        | {"method": "draws", "kernel": None, **NAMES, **RUN},
    ),
    "thin_like": (["other", "thinned"], {}, {}),
    "select_draws": REDUCER,
    "psp_mm": REDUCER,
    "psp_mm_seq": REDUCER,
    "support_points": BASELINE,
    "herding": BASELINE,
    "nearest_rows": (["draws", "points"], {}, {}),
    "discrepancy": (["draws", "points"], {"kernel": None}, {}),
    "SpInKernel": ([], {"nu": None, "lam": 0.01, "order_weights": None, "prior": None}, {}),
    "compare": (
        ["full", "reduced"],
        {},
        {"functionals": None, "group": None, "progressbar": None, **NAMES},
    ),
    "suggest_n": (
        ["data"],
        {"precision": 0.9},
        {"functionals": None, "group": "posterior", **NAMES, **RUN},
    ),
    "read_draws": (["paths"], {}, {"encoding": None, "decimal": None}),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    assert_public(name, *SIGNATURES[name])


def test_the_layout_of_the_diagnostics(rng):
    draws = rng.normal(size=(200, 2))
    result = mcmc_psp.compare(draws, draws[::4])
    assert isinstance(result, mcmc_psp.Comparison)
    assert (result.ok, result.slices, callable(result.plot)) == (True, None, True)
    assert " ".join(result.table) == "quantity statistic full reduced error mcse error_over_mcse"
    assert " ".join(result.table["statistic"].unique()) == (
        "mean sd q25 q50 q75 eti89_lb eti89_ub correlation"
    )
    assert " ".join(result.summary) == "error stride_error gain precision_kept"
    assert " ".join(result.summary.index) == (
        "mean sd quantile interval correlation bump projection joint_probability kolmogorov "
        "wasserstein spin_discrepancy energy_distance"
    )
    assert " ".join(result.margins) == "kolmogorov wasserstein"
    n = mcmc_psp.suggest_n(draws, 0.5)
    assert (isinstance(n, int), callable(n.plot)) == (True, True)
    assert (n.curve.index.name, *n.curve) == ("n", "error", "stride_error")


def test_work_that_cannot_fit_is_both_kinds_of_error():
    with pytest.raises(MemoryError) as caught:
        mcmc_psp.select_draws(np.broadcast_to(1.0, (10**5, 10**8)), 10)
    assert isinstance(caught.value, ValueError)


# For each flag as typed: the option that it sets, the option's default, and the value that it gets.
READING_FLAGS = {
    "--var-names a ~b --var-names c": ("var_names", None, ["a", "~b", "c"]),
    "--filter-vars like": ("filter_vars", None, "like"),
    "--filter-vars regex": ("filter_vars", None, "regex"),
    "--group prior": ("group", "posterior", "prior"),
    "--sample-dims walker step": ("sample_dims", None, ["walker", "step"]),
    "--burn-in 0.5": ("burn_in", 0, 0.5),
    "--weights w": ("weights", None, "w"),
    "--log-weights w": ("log_weights", None, "w"),
    "--encoding cp1252": ("encoding", None, "cp1252"),
    "--decimal ,": ("decimal", None, ","),
    "--force": ("force", False, True),
    "--progressbar": ("progressbar", None, True),
    "--no-progressbar": ("progressbar", None, False),
}
FLAGS = {
    "thin a.csv b.csv -o out.nc": READING_FLAGS
    | {
        "-n 5": ("n", 1000, 5),
        "--output other.nc": ("output", "out.nc", "other.nc"),
        "--combined": ("combined", None, True),
        "--no-combined": ("combined", None, False),
        "--by time site": ("by", None, ["time", "site"]),
        "--per-variable": ("per_variable", False, True),
        "--keep old.nc": ("keep", None, "old.nc"),
        "--method mm": ("method", "draws", "mm"),
        "--method mm_seq": ("method", "draws", "mm_seq"),
        "--effort fast": ("effort", "balanced", "fast"),
        "--effort thorough": ("effort", "balanced", "thorough"),
        "--nu 0.5": ("nu", None, 0.5),
        "--lam 0.5": ("lam", 0.01, 0.5),
        "--random-seed 3": ("random_seed", 0, 3),
        "--seed 3": ("random_seed", 0, 3),
    },
    "compare a.csv b.csv --reduced out.nc": READING_FLAGS
    | {"--plot a.png": ("plot", None, "a.png"), "--json a.json": ("json", None, "a.json")},
}


@pytest.mark.parametrize(("command", "flag"), [(c, flag) for c in FLAGS for flag in FLAGS[c]])
def test_flag(command, flag):
    assert_flag(command, flag, *FLAGS[command][flag])


def test_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        make_parser().parse_args(["--version"])
    assert capsys.readouterr().out == f"mcmc-psp {mcmc_psp.__version__}\n"
