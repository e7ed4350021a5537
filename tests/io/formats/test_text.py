"""Text stays text: in a spreadsheet, on the terminal, and when it is read back."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mcmc_psp import compare, read_draws, thin_psp
from mcmc_psp.cli import main
from mcmc_psp.io.formats.command_csv import write_table
from tests.helpers import DRAWS

PIECES = [*"=+-@,;|\t\r\n\"' #a1é\x1b", "\r\n", "NA", "True", "1.5"]
TEXT = st.lists(st.sampled_from(PIECES) | st.characters(codec="utf-8"), max_size=6).map("".join)
# Brackets would make the name an element, and a DataTree takes no slash.
NAMES = TEXT.filter(lambda name: not re.search(r"^\.*$|[/\[\]]|__$", name))


def starts_formula(cell):
    return re.match(r"""["\s]*[-=+@]""", cell) and not re.match(r"-\d+\.\d+(e-\d+)?(,|$)", cell)


@settings(max_examples=200)
@given(
    st.lists(NAMES, min_size=2, max_size=2, unique=True),
    st.lists(TEXT.filter(lambda text: ", " not in text), min_size=2, max_size=2, unique=True),
    st.lists(TEXT, min_size=4, max_size=4),
)
def test_any_text_reads_back_and_starts_no_formula(tmp_path_factory, names, labels, values):
    labels = [
        labels[0],
        labels[1] + "z" * (1 + len(labels[0])),
    ]  # Labels that are all whole become integers.
    variables = {
        names[0]: ((*DRAWS, "label"), np.random.default_rng(0).normal(size=(1, 4, 2))),
        names[1]: (DRAWS, np.array([values], object)),
    }
    posterior = xr.Dataset(variables, {"label": np.array(labels, object)})
    path = tmp_path_factory.mktemp("text") / "out.csv"
    write_table(thin_psp(xr.DataTree.from_dict({"posterior": posterior}), 4), "posterior", path)

    found = read_draws(path)["posterior"]
    assert list(found.data_vars) == names
    np.testing.assert_array_equal(found[names[0]], posterior[names[0]])
    assert found[f"{names[0]}_dim_0"].values.tolist() == labels
    assert found[names[1]].values.tolist() == [values]
    text = path.read_bytes().decode()
    for separator in ",;\t":
        parsed = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        split = [line.split(separator) for line in text.splitlines()]
        assert not [cell for row in (*parsed, *split) for cell in row if starts_formula(cell)]


@pytest.mark.parametrize("separator", ",;\t")
def test_a_table_with_line_breaks_in_quotes(tmp_path, separator):
    notes = ["one\ntwo", 'a "b"\n\n# c', "plain", "x\n1,2"]
    frame = pd.DataFrame({"a\n(mm)": [0.5, 1.5, 2.5, 3.5], "note": notes})
    frame.to_csv(tmp_path / "in.csv", sep=separator, index=False)
    found = read_draws(tmp_path / "in.csv")["posterior"]
    assert {name: found[name].values[0].tolist() for name in frame} == frame.to_dict("list")


def test_inches_open_no_cell(tmp_path):
    (tmp_path / "in.csv").write_text('a,size\n0.5,pipe 5"\n1.5,pipe 6"\n')
    assert read_draws(tmp_path / "in.csv")["posterior"]["a"].values.tolist() == [[0.5, 1.5]]


def test_control_characters_are_printed_as_escapes(tmp_path, capsys, rng):
    frame = pd.DataFrame(rng.normal(size=(50, 2)), columns=["a\x1b[31m", "b\x07\x9b"])
    frame.to_csv(path := tmp_path / "in.csv", index=False)
    assert main(["thin", str(path), "-n", "10", "-o", str(tmp_path / "o.csv")]) == 0
    printed = capsys.readouterr().err + repr(compare(frame, frame[:10] + 5))
    assert r"a\x1b[31m" in printed
    assert printed.replace("\n", "").isprintable()


def test_a_first_row_without_its_number_is_no_header(tmp_path):
    (tmp_path / "in.csv").write_text("a,note\nNA,failed\n0.5,ok\n1.5,ok\n")
    np.testing.assert_equal(
        read_draws(tmp_path / "in.csv")["posterior"]["a"].values, [[np.nan, 0.5, 1.5]]
    )


def test_our_file_with_an_edited_number_is_read_as_any_table(tmp_path):
    rows = ['"draw","source_chain","source_draw","a"', '0,0,3,"NA"', "1,0,5,0.5", "2,0,8,1.5"]
    (tmp_path / "in.csv").write_text("\n".join(rows) + "\n")
    np.testing.assert_equal(
        read_draws(tmp_path / "in.csv")["posterior"]["a"].values, [[np.nan, 0.5, 1.5]]
    )
