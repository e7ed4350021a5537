"""Run the milling study: ``python -m examples.milling [--full]``."""

from __future__ import annotations

import argparse
from pathlib import Path

from examples.milling.design import maxpro_design
from examples.milling.emulator import Emulator
from examples.milling.report import describe, draw
from examples.milling.simulator import simulate
from examples.milling.study import Size, run_study

REDUCED = Size(steps=100, draws=50_000, long_draws=200_000, table_steps=4)
FULL = Size(steps=3373, draws=50_000, long_draws=200_000, table_steps=50)


def run(size: Size, folder: Path) -> str:
    """Run or resume the study, and write its table and pictures."""
    design = maxpro_design()
    emulator = Emulator(design, simulate(design, size.steps))
    results = run_study(emulator, size, folder)
    text = describe(results)
    (folder / "table.txt").write_text(text + "\n")
    draw(emulator, results, folder)
    return text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's size; it can be resumed")
    parser.add_argument("--out", type=Path, help="default: results/milling or results/milling-full")
    options = parser.parse_args()
    out = options.out or Path("results", "milling-full" if options.full else "milling")
    print(run(FULL if options.full else REDUCED, out))
    print(f"The table and the pictures are in {out}")
