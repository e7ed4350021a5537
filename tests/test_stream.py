"""``MCMC_PSP_TEST_STREAM`` changes every selection, and changes it alike in a child process."""

import os
import subprocess
import sys

from tests.helpers import path_with_stream

CHOOSE = """
import os, numpy as np, mcmc_psp
draws = np.random.default_rng(0).normal(size=(500, 3))
for stream in "012":
    os.environ["MCMC_PSP_TEST_STREAM"] = stream
    rows = mcmc_psp.select_draws(draws, 30)
    labelled = mcmc_psp.thin_psp({"x": draws}, 30)["x"]
    points = mcmc_psp.psp_mm(draws, 10)
    print(draws[rows].sum(), labelled.sum(), points.sum())
"""


def test_each_setting_gives_other_draws_and_other_points():
    env = os.environ | {"PYTHONPATH": path_with_stream()}
    printed = subprocess.check_output([sys.executable, "-c", CHOOSE], env=env, text=True)
    by_call = zip(*map(str.split, printed.splitlines()), strict=True)
    assert [len(set(sums)) for sums in by_call] == [3, 3, 3]


def test_a_child_process_chooses_the_same_draws():
    call = "mcmc_psp.select_draws(numpy.random.default_rng(0).normal(size=(500, 3)), 30).tolist()"
    script = f"import numpy, mcmc_psp; rows = {call}; print(rows)"
    here = {}
    exec(script, here)
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == f"{here['rows']}\n"
