"""The time of ``select_draws`` beside twinning and Compress++, which must be installed."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from scipy import stats

from examples.benchmarks.measure import in_new_process, processor, seconds, side_by_side
from examples.benchmarks.peers import Method, compress, ours, twinning
from examples.benchmarks.posteriors import functionals, relative_errors, skewed
from examples.options import study_parser
from mcmc_psp._compiled.simd import REGISTER_BITS

CASES = {
    "A": (4_000, 10, 1_000),
    "B": (50_000, 8, 100),
    "C": (50_000, 8, 1_000),
    "D": (40_000, 100, 1_000),
    "E": (2**20, 8, 1_024),
}
_FIRST_CALL = (
    "import numpy as np, mcmc_psp;"
    "mcmc_psp.thin_psp(np.random.default_rng(0).gamma(4, size=(4000, 10)), 1000)"
)


def race(case: str, methods: dict[str, Method], rounds: int) -> None:
    """Print the methods' times and gains on one case, and the first's time over the second's."""
    count, width, n = CASES[case]
    draws = skewed(count, width)
    families = functionals(draws, each=12)
    gains = {}
    for name, method in methods.items():
        errors = relative_errors(families, method(draws, n, 0), slice(None))
        gains[name] = (1 / n - 1 / count) / stats.gmean(errors)
    times = side_by_side({name: partial(m, draws, n, 0) for name, m in methods.items()}, rounds)
    first, second = times.values()
    cells = "; ".join(f"{name} {times[name]:.3f} s, gain {gains[name]:.1f}" for name in methods)
    print(f"{case} {count:,} x {width} -> {n:,}: {cells}; ratio {first / second:.2f}", flush=True)


def _start_python() -> float:
    return seconds(partial(subprocess.run, [sys.executable, "-c", _FIRST_CALL], check=True))


def main(quick: bool) -> None:
    """Each case beside twinning, the fast effort beside Compress++, and a new process."""
    print(f"{processor()}, with vectors of {REGISTER_BITS} bits", flush=True)
    for case in "AB" if quick else CASES:
        methods: dict[str, Method] = {"ours": partial(ours, "balanced"), "twinning": twinning}
        race(case, methods, rounds=1 if quick else 9 if case in "ABC" else 2)
    if not quick:
        race("E", {"fast": partial(ours, "fast"), "Compress++": compress}, rounds=3)
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (in_new_process(_start_python, NUMBA_CACHE_DIR=cache) for _ in range(4))
        print(f"A in a new process: {cold:.1f} s with compilation, then {np.median(warm):.1f} s")


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
