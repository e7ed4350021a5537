"""The two options that every study and benchmark takes."""

from __future__ import annotations

import argparse
from pathlib import Path


def study_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with ``--quick`` and ``--out``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    parser.add_argument("--out", type=_folder, default="results", help="the folder for pictures")
    return parser


def _folder(name: str) -> Path:
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name)
