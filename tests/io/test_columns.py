import pandas as pd
import pytest

from mcmc_psp import read_draws
from mcmc_psp.io.text.dialect import escape


def test_of_rs_two_counters_the_one_within_chains_labels_the_draws(tmp_path):
    columns = {".chain": [1, 1, 2, 2], ".iteration": [1, 2, 1, 2], ".draw": [1, 2, 3, 4]}
    pd.DataFrame(columns | {"a": [0.1, 0.2, 0.3, 0.4]}).to_csv(tmp_path / "r.csv", index=False)
    assert read_draws(tmp_path / "r.csv")["posterior"]["draw"].values.tolist() == [1, 2]


def test_the_first_row_of_stans_variational_output_is_no_draw(tmp_path):
    header = "# stan_version_major = 2\n# method = variational\nlp__,log_p__,log_g__,mu\n"
    (tmp_path / "advi.csv").write_text(header + "0,0,0,9.5\n0,-1,-1,1.5\n0,-2,-2,2.5\n")
    assert read_draws(tmp_path / "advi.csv")["posterior"]["mu"].values.tolist() == [[1.5, 2.5]]


@pytest.mark.parametrize("start", "=+-@")
def test_every_start_of_a_formula_is_escaped(start):
    assert escape(f"{start}SUM(A1)") == f"'{start}SUM(A1)"
