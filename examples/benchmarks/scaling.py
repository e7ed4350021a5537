"""How time and memory scale with the problem and the cores, and what the hot loop reaches."""

from __future__ import annotations

import _thread
import re
import signal
import tempfile
import threading
from functools import partial

import numba
import numpy as np

from examples.benchmarks.measure import in_new_process, seconds, side_by_side, time_and_memory
from examples.benchmarks.posteriors import skewed
from examples.benchmarks.speed import CASES
from examples.options import study_parser
from mcmc_psp import SpInKernel, psp_mm, psp_mm_seq, select_draws
from mcmc_psp._compiled import kernel_means, pair_sums, simd
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.reduction.subset import annealing

_REDUCERS = {f.__name__: f for f in (select_draws, psp_mm, psp_mm_seq)}
_SIZES = [
    ("select_draws", 40_000, 10, 1_000),
    ("select_draws", 400_000, 10, 1_000),
    ("select_draws", 40_000, 100, 1_000),
    ("select_draws", 40_000, 1_000, 1_000),
    ("select_draws", 200_000, 10, 20_000),
    ("select_draws", 4_000, 20_000, 1_000),
    ("psp_mm", 50_000, 8, 100),
    ("psp_mm_seq", 50_000, 8, 1_000),
    ("psp_mm_seq", 100_000, 100, 5_000),
]


def _cost(name: str, count: int, width: int, n: int) -> tuple[float, float, float]:
    draws, reduce = skewed(count, width), partial(_REDUCERS[name], progressbar=False)
    reduce(draws[:200, :5], 10)
    return time_and_memory(partial(reduce, draws, n))


def _on_threads(threads: int, draws: np.ndarray, n: int) -> None:
    usual = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    numba.config.NUMBA_NUM_THREADS = threads  # type: ignore[attr-defined]
    select_draws(draws, n, progressbar=False)
    numba.config.NUMBA_NUM_THREADS = usual  # type: ignore[attr-defined]


def _delay_of_ctrl_c(draws: np.ndarray, n: int, after: float) -> float:
    def interrupted() -> None:
        threading.Timer(after, _thread.interrupt_main).start()
        try:
            select_draws(draws, n, effort="thorough", progressbar=False)
        except KeyboardInterrupt:
            return

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    return seconds(interrupted) - after


@numba.njit
def _multiply_adds(values: np.ndarray, rounds: int) -> float:
    a = factor = simd.load(values, 0)
    b, c, d = a + 1, a + 2, a + 3
    for _ in range(rounds):
        a, b, c, d = a * factor + 1, b * factor + 1, c * factor + 1, d * factor + 1
    return simd.total(a + b + c + d)


def hot_loop(width: int) -> None:
    """Pairs a second on one core, beside the rate that its multipliers allow."""
    draws = skewed(4096, width)
    features = Features(
        find_valid_draws(draws), np.ones(width), SpInKernel(), 1000, np.random.default_rng(0)
    )
    rows, half = features(draws).paired, np.full(simd.WIDTH, 0.5, np.float32)
    arguments = rows, rows[:, 0].copy(), simd.tile(rows), features.blend, np.zeros(4096), rows[:0]
    calls: dict[str, partial] = {
        "pairs": partial(pair_sums.add_pairs, *arguments, pair_sums.new_buffers()),
        "peak": partial(_multiply_adds, half, 10**7),
    }
    times = side_by_side(calls, rounds=5)
    # Multiplications: two a score, one any other feature, two a run of scores, and 20 besides.
    operations = 4 * width + 2 * len(features.blend.nu) + 20
    allowed = 4 * simd.WIDTH * 10**7 / times["peak"] / operations
    reached = 4096**2 / times["pairs"]
    print(f"p = {width}: {reached / 1e9:.2f} of {allowed / 1e9:.2f} billion pairs a second")


def _vector_shares() -> dict[str, float]:
    """Of each hot loop's float32 arithmetic instructions, the share that are packed (x86 only)."""
    draws = skewed(200, 3)
    select_draws(draws, 10)
    psp_mm(draws, 5)
    shares = {}
    for loop in (
        pair_sums.add_pairs,
        annealing.sweep,
        kernel_means.spin_gradients,
        kernel_means.radial_gradients,
    ):
        (code,) = loop.inspect_asm().values()  # type: ignore[union-attr]
        kinds = re.findall(
            r"\bv?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)([ps])s\b", code
        )
        shares[loop.__name__] = round(kinds.count("p") / max(1, len(kinds)), 2)
    return shares


def main(quick: bool) -> None:
    """Print each measurement."""
    for name, count, width, n in [("select_draws", 2000, 5, 50)] if quick else _SIZES:
        took, before, peak = in_new_process(_cost, name, count, width, n)
        print(
            f"{name} {count:,} x {width:,} -> {n:,}: {took:.2f} s, {peak - before:.2f} GB",
            flush=True,
        )
    hot_loop(8)
    if quick:
        return
    hot_loop(100)
    for case in "DE":
        count, width, n = CASES[case]
        draws = skewed(count, width)
        times = side_by_side({str(k): partial(_on_threads, k, draws, n) for k in (1, 2)}, rounds=5)
        print(f"{case}: two cores are {times['1'] / times['2']:.2f} times as fast as one")
    for count, width in (2**20, 8), (4000, 20_000):
        draws = skewed(count, width)
        delay = max(_delay_of_ctrl_c(draws, 2000, after) for after in (0.3, 1, 2, 4))
        print(f"Ctrl-C on {count:,} x {width:,}: at most {delay:.2f} s")
    with tempfile.TemporaryDirectory() as cache:  # cached code cannot be inspected
        print("Packed arithmetic:", in_new_process(_vector_shares, NUMBA_CACHE_DIR=cache))


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
