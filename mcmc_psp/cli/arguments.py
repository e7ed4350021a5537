"""The command's arguments. Nothing slow is imported here, so that ``--help`` answers at once."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mcmc_psp._version import __version__

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"mcmc-psp: error: {message}. See {self.prog} --help.\n")


def _add_reading(parser: argparse.ArgumentParser, name: str) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar=name,
        help="files of draws: netCDF, Stan, CODA, tables and more",
    )
    add(
        "--var-names",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the variables to use; '~NAME' excludes one",
    )
    add("--filter-vars", choices=["like", "regex"], help="match names by part or by pattern")
    add(
        "--group",
        default="posterior",
        help="the group of draws (default: posterior), or emcee's run",
    )
    add(
        "--sample-dims",
        nargs="+",
        metavar="DIM",
        help="the dimensions of the draws, if not chain and draw",
    )
    add(
        "--burn-in",
        type=float,
        default=0,
        metavar="K",
        help="drop K draws of each chain, or that fraction if K < 1",
    )
    weights = parser.add_mutually_exclusive_group()
    weights.add_argument("--weights", metavar="NAME", help="the column of weights or counts")
    weights.add_argument("--log-weights", metavar="NAME", help="the column of log weights")
    weights.add_argument(
        "--no-weights", action="store_true", help="count equally rows that the format weighs"
    )
    add(
        "--log-density",
        metavar="NAME",
        help="the stored log posterior, such as lp, minuslogpost, -cost or loglike+logprior; the "
        "draws can then beat the whole chain",
    )
    for name, count, what in [
        ("chain", None, "column that labels the chains"),
        ("draw", None, "column that labels the draws"),
        ("statistics", "+", "columns that describe the sampler"),
    ]:
        either = parser.add_mutually_exclusive_group().add_argument
        either(f"--{name}", nargs=count, metavar="NAME", help=f"the {what} (default: detected)")
        either(
            f"--no-{name}",
            dest=name,
            action="store_const",
            const=False,
            help=f"the table has no {what}",
        )
    add("--encoding", help="the encoding of text files (default: detected)")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark of tables (default: detected)",
    )
    add("--force", action="store_true", help="replace an output that exists")
    add(
        "--progressbar",
        action=argparse.BooleanOptionalAction,
        help="show progress (default: for long work)",
    )


def with_negation_attached(arguments: Sequence[str]) -> list[str]:
    """``--log-density -cost`` as one argument, since argparse would take ``-cost`` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        is_flag = argument.startswith("--") or argument in ("-n", "-o", "-h")
        if joined[-1:] == ["--log-density"] and not is_flag:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def make_parser() -> argparse.ArgumentParser:
    """The parser of both commands."""
    parser = _Parser(prog="mcmc-psp", description="Thin MCMC output by projected support points.")
    parser.add_argument("--version", action="version", version=f"mcmc-psp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    thin = commands.add_parser("thin", help="keep the draws that best stand for the whole chain")
    add = thin.add_argument
    add("-n", type=int, default=1000, help="draws to keep, over all chains (default: 1000)")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="where to write: a .nc, .zarr or .csv path",
    )
    _add_reading(thin, "INPUT")
    add("--combined", action=argparse.BooleanOptionalAction, help="give one chain, or keep them")
    add("--by", nargs="+", metavar="DIM", help="give each slice its own draws")
    add("--per-variable", action="store_true", help="give each variable its own draws")
    add(
        "--labels",
        choices=["new", "source"],
        default="new",
        help="number the kept draws anew (the default), or keep the source's labels",
    )
    add("--keep", metavar="FILE", help="an earlier result, whose draws stay among the n")
    add(
        "--method",
        choices=["draws", "mm", "mm_seq"],
        default="draws",
        help="real draws (the default), or free points placed at once or in turn",
    )
    add(
        "--effort",
        choices=["fast", "balanced", "thorough"],
        default="balanced",
        help="how long to search (default: balanced)",
    )
    add("--nu", type=float, help="the SpIn kernel's shape (default: 0.1 / p)")
    add("--lam", type=float, default=0.01, help="the SpIn kernel's rate (default: 0.01)")
    add(
        "--random-seed",
        "--seed",
        type=int,
        default=0,
        metavar="SEED",
        help="the same seed gives the same draws (default: 0)",
    )

    compare = commands.add_parser("compare", help="show what was kept; exit 1 if it is not ok")
    add = compare.add_argument
    add("--reduced", required=True, metavar="FILE", help="the reduced draws")
    _add_reading(compare, "FULL")
    add("--plot", type=Path, metavar="FILE", help="save the picture as .png, .pdf or .svg")
    add("--json", type=Path, metavar="FILE", help="save the verdict and the tables")
    return parser
