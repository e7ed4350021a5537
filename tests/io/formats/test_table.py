import gzip
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import InputWarning, read_draws, thin_psp

VALUES = np.random.default_rng(0).normal(size=(2, 40, 3)) * [1, 1e-7, 1e3]
FRAME = pd.DataFrame(VALUES.reshape(80, 3), columns=["größe", "theta[1]", "theta[2]"])
FRAME.insert(0, "draw", np.arange(80) % 40)
FRAME.insert(0, "chain", np.arange(80) // 40)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)

FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs with decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "runs of spaces": re.sub("(?m)^(?=.)|,", "   ", CLEAN),
    "spaces around fields": CLEAN.replace(",", " , "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "header behind #": "# run 7\n# " + CLEAN,
    "comments below": f"{HEADER}\n# a, b, c, d, e\n{BODY}# done\n",
    "title": "Draws of run 7, 2026\n\n" + CLEAN,
    "padded title": "Draws,,,,\n,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "case and spaces": CLEAN.replace("chain,draw", " Chain ,DRAW "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "unnamed index": FRAME.to_csv(),
    "R row names": FRAME.to_csv(sep=" ", index_label=False),
    "R draws_df": FRAME.rename(columns={"chain": ".chain", "draw": ".iteration"})
    .assign(**{".draw": range(80)})
    .to_csv(index=False),
    "shuffled rows": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "Unicode minus": CLEAN.replace(",-", ",\u2212"),
}


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"table{i}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_draws(paths, **options)["posterior"].to_dataset()

    return read


def test_a_clean_table_reads_exactly_and_thins_like_its_frame(read):
    posterior = read(CLEAN)
    assert list(posterior) == ["größe", "theta"]
    assert posterior["theta_dim_0"].values.tolist() == [1, 2]
    np.testing.assert_array_equal(np.dstack(list(posterior.values())), VALUES)
    np.testing.assert_array_equal(
        thin_psp(posterior, 10)["größe"].values.ravel(), thin_psp(FRAME, 10)["größe"]
    )


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(read, form):
    xr.testing.assert_identical(read(FORMS[form]), read(CLEAN))


@pytest.mark.parametrize(("page", "name"), [("cp1252", "größe"), ("cp1251", "среднее_значение")])
def test_a_code_page_is_guessed_aloud(read, page, name):
    content = CLEAN.replace("größe", name).encode(page)
    with pytest.warns(UserWarning, match=f"read as {page}"):
        np.testing.assert_array_equal(read(content)[name], VALUES[..., 0])
    assert name in read(content, encoding=page)


def test_missing_and_infinite_values(read):
    posterior = read("a,b\nNA,1.5\nnan ,2\n#N/A,3\n,4\nInf,5\n-inf,6\n1D2,7\n")
    np.testing.assert_array_equal(posterior["a"][0], [np.nan] * 4 + [np.inf, -np.inf, 100])


def test_text_flags_and_a_single_column(read):
    posterior = read("a,model,on\n1.5,m1,TRUE\n2.5,m2,FALSE\n")
    assert posterior["model"].values.tolist() == [["m1", "m2"]]
    assert posterior["on"].dtype == bool
    assert read("a\n1,5\n2,25\n")["a"].values.tolist() == [[1.5, 2.25]]
    assert read("a\n1.5\n2.25\n")["a"].values.tolist() == [[1.5, 2.25]]


def test_thousands(read):
    assert read('a,b\n"1,234.5",1\n2.5,2\n')["a"].values.tolist() == [[1234.5, 2.5]]
    assert read("a;b\n1.234,5;1\n2,5;2\n")["a"].values.tolist() == [[1234.5, 2.5]]
    doubtful = "a\tb\n1,234\t1\n2,500\t2\n"
    with pytest.raises(ValueError, match="line 2: the comma in '1,234' could mark"):
        read(doubtful)
    assert read(doubtful, decimal=",")["a"].values.tolist() == [[1.234, 2.5]]


def test_matrices_and_incomplete_arrays(read):
    posterior = read(
        '"m[1,1]","m[2,1]","m[1,2]","m[2,2]","L[1,1]","L[2,1]","L[2,2]"\n1,2,3,4,5,6,7\n'
    )
    assert posterior["m"].values.tolist() == [[[[1, 3], [2, 4]]]]
    assert posterior["L[2,1]"].item() == 6


def test_files_are_chains_of_any_length(read):
    posterior = read("a,k\n1.5,1\n2.5,2\n3.5,3\n", "k,a\n4,4.5\n")
    np.testing.assert_array_equal(posterior["k"], [[1, 2, 3], [4, np.nan, np.nan]])
    assert thin_psp(posterior, 4)["a"].values.tolist() == [[1.5, 2.5, 3.5, 4.5]]
    with pytest.raises(ValueError, match="table1.csv: its variables differ.*a, b"):
        read("a\n1.5\n", "b\n1.5\n")


def test_no_header(read, tmp_path):
    with pytest.warns(UserWarning, match="no header"):
        assert read("1 2.5 3\n2 3.5 4\n")["x"].shape == (1, 2, 3)
    (tmp_path / "table.paramnames").write_text("omega* \\Omega\n")
    assert list(read("1 2.5 3\n2 3.5 4\n")) == ["weight", "omega"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2.5\n\n3,oops\n4,5\n", "line 4: 'oops' in column 'b'"),
        ("a,b\n1.5,5%\n2.5,6%\n", "line 2: '5%' in column 'b'"),
        ("a,b\n1.5,2\n3,4,5\n6,7\n", "line 3: 3 fields"),
        ("a,b\n1.5,2\n3\n6,7\n", "line 3: 1 fields"),
        ("a,b\n1.5,2\na,b\n6,7\n", "line 3: 'a'"),
        ("a,b\n1.5,2.5,3\n2.5,3.5,4\n", "line 1: the header has 2 names"),
        ("a,b,c,d\n1.5,2.5\n2.5,3.5\n", "line 1: 4 fields"),
        ("a;b\n1,5;2\n2.5;3\n3,5;4\n", "line 3: '2.5'"),
        ("a;b\n0,5;1.234\n1,5;2.345\n", "line 2: '1.234' in column 'b' could have"),
        ("a,b,c\nm,s,kg\n1.5,2,3\n", "line 1: this line and the next"),
        ("a,a\n1.5,2\n", "'a' twice"),
        ("chain,a\n1,2.5\n,3.5\n", "line 3: 'chain' is empty"),
        (b"\x80\x04\x95 a pickle", "pickle"),
        (b"PK\x03\x04", "damaged"),
        (bytes(range(256)), "not text"),
    ],
)
def test_bad_tables(read, content, message):
    with pytest.raises(ValueError, match=f"table0.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("lines", ["a b c\nm s kg\n1.5 2 3", "a,b\nm,s\n1.5,2", "a\nm\n1.5"])
def test_a_line_of_units_does_not_become_the_header_in_silence(read, lines):
    with pytest.warns(InputWarning, match="line 2 was taken for the header"):
        read(lines + "\n" + lines.split("\n")[-1] + "\n")


@pytest.mark.parametrize(("separator", "attached"), [(" ", ",checked"), (",", " kg")])
def test_numbers_with_text_attached_do_not_become_labels_in_silence(read, separator, attached):
    rows = [f"{i}.5{separator}{i}.7{separator}{i}.25{attached}\n" for i in range(9)]
    with pytest.warns(InputWarning, match="column 'c' has numbers with text attached"):
        read(separator.join("abc") + "\n" + "".join(rows))
