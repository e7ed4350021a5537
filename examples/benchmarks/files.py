"""Reading 1 GB of Stan's CSV, beside ``pandas.read_csv``."""

from __future__ import annotations

import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from examples.benchmarks.measure import in_new_process, side_by_side, time_and_memory
from examples.options import study_parser
from mcmc_psp import read_draws

_WIDTH, _BLOCK = 1000, 500


def _write(path: Path, blocks: int, seed: int) -> None:
    rows = io.StringIO()
    np.savetxt(rows, np.random.default_rng(seed).normal(size=(_BLOCK, _WIDTH)), "%.6g", ",")
    with path.open("w") as file:
        file.write(f"# stan_version_major = 2\n# num_samples = {blocks * _BLOCK}\n")
        file.write(",".join(["lp__", *(f"x.{j}" for j in range(1, _WIDTH))]) + "\n")
        file.writelines([rows.getvalue()] * blocks)


def _memory(paths: list[Path]) -> float:
    _, before, peak = time_and_memory(partial(read_draws, paths))
    return peak - before


def main(quick: bool) -> None:
    """Print the times and the memory."""
    blocks = 1 if quick else 55
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"output_{chain}.csv") for chain in range(4)]
        for seed, path in enumerate(paths):
            _write(path, blocks, seed)
        calls = {
            "ours": lambda: read_draws(paths),
            "pandas": lambda: [pd.read_csv(path, comment="#") for path in paths],
        }
        times = side_by_side(calls, rounds=2)
        size, numbers = (
            sum(p.stat().st_size for p in paths) / 1e9,
            32 * blocks * _BLOCK * _WIDTH / 1e9,
        )
        print(
            f"{size:.2f} GB: {times['ours']:.1f} s, and pandas {times['pandas']:.1f} s; "
            f"{in_new_process(_memory, paths) / numbers:.1f} times the memory of the numbers"
        )


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
