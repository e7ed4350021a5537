"""Reading 1 GB of Stan's CSV, beside ``pandas.read_csv``; and thinning wide tables."""

from __future__ import annotations

import contextlib
import io
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from examples.benchmarks.measure import in_new_process, side_by_side, time_and_memory
from examples.options import study_parser
from mcmc_psp import cli, read_draws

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


def _write_wide(path: Path, name: str, columns: int, rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(rows, columns))
    header = ",".join(map(name.format, range(columns)))
    np.savetxt(path, values, "%.4f", ",", header=header, comments="")


def _seconds_to_thin(table: Path, suffix: str) -> float:
    start, output = time.perf_counter(), table.with_name(f"out{suffix}")
    with contextlib.redirect_stderr(io.StringIO()):
        status = cli.main(["thin", str(table), "-n", "4", "-o", str(output), "--force"])
    if status:
        raise RuntimeError(f"The command failed with exit code {status}.")
    return time.perf_counter() - start


def print_wide(quick: bool) -> None:
    """The command's time on tables of scalars, and the time to read one of a long vector."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "wide.csv")
        # The first size also pays for the imports.
        for columns in [100] if quick else [100, 500, 5000, 50_000]:
            _write_wide(table, "v{}", columns, 20)
            to_csv, to_netcdf = (_seconds_to_thin(table, suffix) for suffix in (".csv", ".nc"))
            print(f"{columns:,} scalars: {to_csv:.1f} s to CSV, {to_netcdf:.1f} s to netCDF")
        for columns in [3000] if quick else [100_000, 1_000_000]:
            _write_wide(table, "x[{}]", columns, 4)
            seconds = time_and_memory(partial(read_draws, table))[0]
            print(f"{columns:,} elements: {seconds:.1f} s to read", flush=True)


def print_long(quick: bool) -> None:
    """The time and the memory for Stan's files."""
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


def main(quick: bool) -> None:
    """Print the times and the memory."""
    print_long(quick)
    print_wide(quick)


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
