"""A small file in the shape of each program's output."""

import gzip
import json
import lzma
import pickle

import numpy as np
import pandas as pd
import pytest

from mcmc_psp import read_draws
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.io.read import expand, find_chains, read_files

A, B = np.random.default_rng(0).normal(size=(2, 2, 30))
DRAWS = pd.DataFrame({"a": A[0], "b": B[0]})
COUNTS = np.arange(30) % 5 + 1
NESTED = np.linspace(0.01, 1, 30)


def rows(*columns, sep="\t", end="\n"):
    columns = np.broadcast_arrays(*(np.array(column, object) for column in columns))
    return "".join(sep.join(map(str, row)) + end for row in zip(*columns, strict=True))


def log(header, chain):
    return (
        header.replace(" ", "\t")
        + "\n"
        + rows(range(0, 3000, 100), -9 - A[chain], -9.0, -A[chain], A[chain], B[chain], end="\t\n")
    )


def coda(chain):
    return "".join(
        rows(range(1001, 1061, 2), own, sep="  ") for own in (A[chain], B[chain], -A[chain])
    )


def wide(pattern):
    names = [f'"{pattern.format(c + 1, name)}"' for name in "ab" for c in range(2)]
    return ",".join(['""', *names]) + "\n" + rows(range(1, 31), *A, *B, sep=",")


BEAST = "Sample posterior likelihood prior a b"
MRBAYES = "[ID: 123]\nGen\tLnL\tLnPr\ta\tb\n"
INDEX = "a 1 30\nb 31 60\ndeviance 61 90\n"
COSMOSIS = "#p--a\tp--b\t{}\n#sampler={}\n## one two three four\n"
DENSITIES = "posterior likelihood prior"
BILBY = {"a": list(A[0]), "b": list(B[0]), "log_likelihood": list(B[1]), "log_prior": list(A[1])}

# For each program: its files, what is passed, the number of chains, the statistics and the weights.
PROGRAMS = {
    "JAGS": (
        {
            "CODAindex.txt": INDEX,
            "CODAchain1.txt": coda(0),
            "CODAchain2.txt": coda(1),
            "CODAindex0.txt": "pD 1 2\n",
            "CODAchain0.txt": "1 2.5\n2 3.5\n",
        },
        ["", "*", "CODAchain*", "CODAindex.txt"],
        2,
        "deviance",
        None,
    ),
    "WinBUGS": ({"codaIndex.txt": INDEX, "coda1.txt": coda(0)}, ["coda1.txt"], 1, "deviance", None),
    "BUGS": ({"x.ind": INDEX, "x.out": coda(0)}, ["x.out"], 1, "deviance", None),
    "CODA renamed": ({"names.txt": INDEX, "run.txt": coda(0)}, ["*"], 1, "deviance", None),
    "BEAST": (
        {"1.log": "# xml\n" + log(BEAST, 0), "2.log": log(BEAST, 1)},
        ["*"],
        2,
        DENSITIES,
        None,
    ),
    "BEAST joined": ({"x.log": log(BEAST, 0) + log(BEAST, 1)}, ["*"], 2, DENSITIES, None),
    "BEAST 1": (
        {"x.log": log("state joint prior likelihood a b", 0)},
        ["*"],
        1,
        "joint prior likelihood",
        None,
    ),
    "MrBayes": (
        {
            "x.p": "".join(
                MRBAYES + rows(range(30), -9.5, -1.5, a, b) for a, b in zip(A, B, strict=True)
            )
        },
        ["*"],
        2,
        "LnL LnPr",
        None,
    ),
    "RevBayes": (
        {
            "x.log": "Iteration\tReplicate_ID\tPosterior\tLikelihood\tPrior\ta\tb\n"
            + rows(range(60), np.arange(60) % 2, -3.5, -2.5, -1, A.T.ravel(), B.T.ravel())
        },
        ["*"],
        2,
        DENSITIES.title(),
        None,
    ),
    "NIMBLE": ({"x.csv": wide("chain{}.{}")}, ["*"], 2, "", None),
    "RStan": ({"x.csv": wide("chain:{}.{}")}, ["*"], 2, "", None),
    "posterior": ({"x.csv": wide("{}.{}")}, ["*"], 2, "", None),
    "Turing": (
        {
            "x.csv": "iteration,chain,a,b,is_accept,logprior,logjoint\n"
            + rows(
                np.arange(60) % 30,
                np.arange(60) // 30,
                A.ravel(),
                B.ravel(),
                "true",
                -1.5,
                -2.5,
                sep=",",
            )
        },
        ["*"],
        2,
        "is_accept logprior logjoint",
        None,
    ),
    "MontePython": (
        {"2021-02-03_30_.paramnames": "a \t a\nb \t b\n"}
        | {
            f"2021-02-03_30__{c + 1}.txt": "# After 9 accepted steps\n"
            + rows(COUNTS, 9.5, A[c], B[c], end="\t\n")
            for c in range(2)
        },
        ["", "*", "*.txt"],
        2,
        "minuslogpost",
        COUNTS,
    ),
    "MultiNest": (
        {
            "r-.paramnames": "a a\nb* b\n",
            "r-.txt": rows(NESTED / NESTED.sum(), 9.5, A[0], B[0], sep="   "),
        },
        ["*.txt"],
        1,
        "minus2loglike",
        NESTED / NESTED.sum(),
    ),
    "MultiNest equal": (
        {"r-.paramnames": "a\nb\n", "r-post_equal_weights.dat": rows(A[0], B[0], -9.5)},
        ["*.dat"],
        1,
        "loglike",
        None,
    ),
    "PolyChord": (
        {"r.paramnames": "a\nb\n", "r.txt": rows(NESTED, -NESTED, A[0], B[0])},
        ["*"],
        1,
        "minus2loglike",
        NESTED,
    ),
    "Cobaya": (
        {
            "r.1.txt": "# weight minuslogpost a b minuslogprior chi2 chi2__sn\n"
            + rows(COUNTS, 9.5, A[0], B[0], 2.5, 1.5, 1.5, sep="  ")
        },
        ["*"],
        1,
        "minuslogpost minuslogprior chi2 chi2__sn",
        COUNTS,
    ),
    "CosmoSIS": (
        {
            "r.txt": COSMOSIS.format("post\tweight", "polychord")
            + rows(A[0], B[0], -9.5, NESTED)
            + "#nsample=30\n"
        },
        ["*"],
        1,
        "post",
        NESTED,
    ),
    "CosmoSIS emcee": (
        {
            "r.txt": COSMOSIS.format("prior\tpost", "emcee\n#walkers=2")
            + rows(A.T.ravel(), B.T.ravel(), -1.5, -9.5)
        },
        ["*"],
        2,
        "prior post",
        None,
    ),
    "CosmoSIS importance": (
        {
            "r.txt": COSMOSIS.format("old_weight\tlog_weight\tpost", "importance")
            + rows(A[0], B[0], COUNTS, NESTED, -9.5)
        },
        ["*"],
        1,
        "old_weight post",
        np.log(COUNTS) + NESTED,
    ),
    "anesthetic": (
        {
            "r.csv": ",,a,b,logL\nlabels,,$a$,$b$,$L$\n,weights,,,\n"
            + rows(range(30), NESTED, A[0], B[0], -9.5, sep=",")
        },
        ["*"],
        1,
        "logL",
        NESTED,
    ),
    "anesthetic plain": (
        {
            "r.csv": ",weights,a,b,logL,nlive\n"
            + rows(range(30), NESTED, A[0], B[0], -9.5, 5, sep=",")
        },
        ["*"],
        1,
        "logL nlive",
        NESTED,
    ),
    "anesthetic unweighted": (
        {"r.csv": ",a,b\nlabels,$a$,$b$\n" + rows(range(30), A[0], B[0], sep=",")},
        ["*"],
        1,
        "",
        None,
    ),
    "bilby": (
        {"r.json": json.dumps({"posterior": {"__dataframe__": True, "content": BILBY}})},
        ["*"],
        1,
        "log_likelihood log_prior",
        None,
    ),
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_programs_output(tmp_path, program):
    files, patterns, chains, statistics, weights = PROGRAMS[program]
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for pattern in patterns:
        contents = read_files(find_chains(expand(tmp_path / pattern)), None, None, Stated())
        posterior = contents.groups["posterior"]
        assert (contents.weights is None) == (weights is None)
        if weights is not None:
            np.testing.assert_allclose(posterior[contents.weights][0], weights)
            posterior = posterior.drop_vars(contents.weights)
        assert [name.removeprefix("p--") for name in posterior] == ["a", "b"]
        np.testing.assert_array_equal(posterior.to_dataarray(), [A[:chains], B[:chains]])
        assert list(contents.groups.get("sample_stats", ())) == statistics.split()


def test_in_stans_csv_only_double_underscores_are_the_samplers(tmp_path):
    head = "# stan_version_major = 2\nb.2,lp__,lp.1,lp.2,step_size,draw,b.1\n"
    (tmp_path / "a.csv").write_text(
        head + rows(B[0], -7, A[1], B[1], 0.5, range(30), A[0], sep=",")
    )
    with pytest.warns(UserWarning, match="'draw' is now 'draw_'"):
        tree = read_draws(tmp_path / "a.csv")
    assert list(tree["posterior"].data_vars) == ["b", "lp", "step_size", "draw_"]
    np.testing.assert_array_equal(tree["posterior"]["b"][0], DRAWS)
    assert (tree["sample_stats"]["lp"] == -7).all()


def test_names_that_r_has_changed(tmp_path):
    (tmp_path / "a.csv").write_text(
        wide("X{}.{}").replace('.a"', '.m.1..1."').replace('.b"', '.m.1..2."')
    )
    with pytest.warns(UserWarning, match="taken for 2 chains.*chain=False"):
        np.testing.assert_array_equal(
            read_draws(tmp_path / "a.csv")["posterior"]["m"][:, :, 0, 1], B
        )
    assert len(read_draws(tmp_path / "a.csv", chain=False)["posterior"].data_vars) == 4


def test_coda_with_variables_monitored_from_different_starts(tmp_path):
    (tmp_path / "CODAindex.txt").write_text("a 1 30\nb 31 40\n")
    (tmp_path / "CODAchain1.txt").write_text(rows(range(30), A[0]) + rows(range(20, 30), B[0, :10]))
    with pytest.warns(UserWarning, match="only 10 iterations"):
        np.testing.assert_array_equal(read_draws(tmp_path)["posterior"]["a"][0], A[0, 20:])


def test_fortrans_small_numbers(tmp_path):
    (tmp_path / "a.txt").write_text("a b\n0.123400-101 1.5\n0.5E+00 2.5\n")
    assert read_draws(tmp_path / "a.txt")["posterior"]["a"].values.tolist() == [[0.1234e-101, 0.5]]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"CODAchain1.txt": coda(0)}, "CODA's format, but its index is missing"),
        ({"CODAindex.txt": "a 1 30\n", "CODAchain1.txt": coda(0)}, "90 rows.*describes 30"),
        ({"CODAindex.txt": "a 1 45\nb 46 90\n", "CODAchain1.txt": coda(0)}, "do not rise"),
        ({"CODAindex.txt": INDEX}, "holds no draws"),
        ({"r_dead-birth.txt": rows(A[0], B[0], A[1])}, "without their weights"),
        ({"r.txt": COSMOSIS.format("post", "grid") + rows(A[0], B[0], A[1])}, "grid sampler"),
        (
            PROGRAMS["RevBayes"][0]
            | {"x_run_1.log": log("Iteration Posterior Likelihood Prior a b", 0)},
            "repeats",
        ),
        ({"a": gzip.compress(b"X\n\0\0\0\3\0\4")}, "R data file.*write.csv"),
        ({"a": gzip.compress(pickle.dumps(1))}, "pickle"),
        ({"a": gzip.compress(b"\x93NUMPY")}, "Unpack it first"),
        ({"a": lzma.compress(coda(0).encode())[:-30]}, "damaged"),
        ({"a": "MATLAB 5.0 MAT-file"}, "MATLAB"),
        ({"a": "#NEXUS\nbegin trees;"}, "NEXUS"),
        ({"a": '{"a": [1, 2]}'}, "JSON"),
    ],
)
def test_refusals_name_the_format(tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(ValueError, match=message):
        read_draws(tmp_path / "*")


def test_a_column_of_remarks_does_not_hide_the_format(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(wide("chain{}.{}").replace("\n", ",note\n"))
    with pytest.warns(UserWarning, match="given to each: note"):
        np.testing.assert_array_equal(read_draws(path)["posterior"]["b"], B)
    head = "# stan_version_major = 2\n# save_warmup = 1\n# num_warmup = 5\ndraw,note,lp__,a\n"
    path.write_text(head + rows(COUNTS % 2, "fine", -7, A[0], sep=","))
    with pytest.warns(UserWarning, match="left out: note|'draw_'"):
        np.testing.assert_array_equal(read_draws(path)["posterior"]["a"][0], A[0, 5:])


def test_stans_warm_up_is_not_kept_in_silence(tmp_path):
    head = "# stan_version_major = 2\n# save_warmup = 1\n# num_warmup = 5\nlp__,a,t\n"
    (tmp_path / "a.csv").write_text(head + rows(-7, A[0], range(30), sep=","))
    with pytest.warns(UserWarning, match="5 rows of warm-up count as draws"):
        assert read_draws(tmp_path / "a.csv", draw="t")["posterior"].sizes["draw"] == 30


def test_cosmosis_has_the_same_weights_with_and_without_its_comments(tmp_path):
    names, table = "post\tweight\tlog_weight", rows(A[0], B[0], A[1], NESTED, np.log(NESTED))
    (tmp_path / "a.txt").write_text(COSMOSIS.format(names, "nautilus") + table)
    (tmp_path / "b.txt").write_text(f"p--a\tp--b\t{names}\n{table}")
    for name in "a.txt", "b.txt":
        assert (
            read_files(find_chains([tmp_path / name]), None, None, Stated()).weights == "log_weight"
        )
