"""The oracle tests of the compiled loops, at each narrower width that this machine can run."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from mcmc_psp._compiled.simd import REGISTER_BITS

TARGETS = {256: ("haswell", "+avx2,+fma"), 128: ("nehalem", "+sse4.2")}
ORACLE_TESTS = [
    *(f"_compiled/test_{name}.py" for name in ("simd", "pair_sums", "gradients", "witness_sums")),
    *(f"reduction/subset/test_{name}.py" for name in ("annealing", "witness")),
    "kernels/test_features.py",
    "predictive/test_pooled_strata.py::test_the_kernel_agrees_with_plain_numpy",
]


@pytest.mark.slow
@pytest.mark.parametrize("bits", TARGETS)
def test_the_loops_at_a_narrower_width(bits):
    if bits >= REGISTER_BITS or platform.machine().lower() not in ("x86_64", "amd64"):
        pytest.skip("this machine has no such narrower width")
    name, features = TARGETS[bits]
    paths = [str(Path(__file__).parents[1] / test) for test in ORACLE_TESTS]
    script = (
        "import sys, pytest; from mcmc_psp._compiled.simd import REGISTER_BITS;"
        f"assert REGISTER_BITS == {bits}; sys.exit(pytest.main(sys.argv[1:]))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script, "-q", "-p", "no:cacheprovider", *paths],
        env=os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
