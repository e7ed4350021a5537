import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcmc_psp import read_draws
from tests.io.formats.test_programs import PROGRAMS
from tests.io.formats.test_samplers import stan_csv


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(b"0,0\n" * 20_000_000), "unpack to at least 50 MB"),
        (lambda: b"lp__,t.1000000:1\n1,2\n", "1,000,000 elements"),
        (lambda: b"theta[99999999999999999999]\n1.5\n", "20 digits"),
        (lambda: b"1," * 1_000_000 + b"1\n", "1,000,001 columns"),
        (lambda: b"a" * 50_000_001, "more than 50,000,000 characters"),
        (lambda: b"a" * 1001 + b"\n1.5\n", "1,001 characters"),
    ],
)
def test_what_passes_a_limit_is_refused_with_its_size(tmp_path, make, message):
    (tmp_path / "a.csv").write_bytes(make())
    with pytest.raises(ValueError, match=f"a.csv.*{message}"):
        read_draws(tmp_path / "a.csv")


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_stan_file_with_50_000_columns(tmp_path, quote):
    names = ["lp__", *(f"y_rep.{j}" for j in range(1, 50_000))]
    values = np.arange(150_000).reshape(3, -1) / 8
    header = ",".join(f"{quote}{name}{quote}" for name in names)
    np.savetxt(tmp_path / "a.csv", values, "%.3f", ",", header=header, comments="")
    found = read_draws(tmp_path / "a.csv")["posterior"]["y_rep"]
    np.testing.assert_array_equal(found[0], values[:, 1:])


WORDS = """lp__ __ a a.1 a.0 a.2:1 z.real z.imag .real b[1] b[1,2] b[01] b[-1] b_dim_0 b chain draw
chain[1] . .. / weight minuslogpost source_chain source_draw Sample posterior Gen LnL chain1.a
chain2.a labels weights X diverging iteration p--a post \u0663 a[\u00b2]"""
NUMBERS = "0 1 2 1.5 -2,5 1e999 -inf nan NA true x \" '=1 # 1e30"
NAMES, CELLS = [*WORDS.split(), ""], [*NUMBERS.split(), "9" * 30, "", " ", "\0"]
TEXTS = [stan_csv(), *(text for files, *_ in PROGRAMS.values() for text in files.values())]


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5))
    cells = st.sampled_from(draw(st.sampled_from([CELLS, CELLS[:4]])))
    rows = draw(st.lists(st.lists(cells, min_size=len(names), max_size=len(names)), max_size=5))
    head = draw(st.sampled_from(["", "# stan_version_major = 2\n", "# thin = 0\n", "#"]))
    separator = draw(st.sampled_from(",;\t "))
    return head + "".join(separator.join(row) + "\n" for row in [names, *rows])


@st.composite
def damaged_files(draw):
    text = draw(st.sampled_from(TEXTS))[: draw(st.integers(1, 900))]
    for _ in range(draw(st.integers(0, 4))):
        at, gone = draw(st.integers(0, len(text))), draw(st.integers(0, 20))
        text = text[:at] + draw(st.sampled_from([*NAMES, *CELLS, *",\t\n"])) + text[at + gone :]
    return text


@settings(max_examples=600, deadline=None, derandomize=True)
@given(tables() | damaged_files() | st.binary(max_size=60))
def test_any_input_is_read_or_refused_by_name(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    message = str(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert read_draws(path)["posterior"].sizes["draw"]
        except ValueError as error:
            message = str(error)
    assert message.startswith(str(path))
