"""The ``mcmc-psp`` command and its exit codes."""

from __future__ import annotations

import signal
import sys
import warnings
from collections.abc import Sequence

from mcmc_psp._utils.options import spelled_as_flags
from mcmc_psp._utils.terminal import show
from mcmc_psp.cli.arguments import BAD_INPUT, make_parser, with_negation_attached

NOT_OK, INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = with_negation_attached(sys.argv[1:] if argv is None else argv)
    options = make_parser().parse_args(arguments)
    warned: list[str] = []

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        warned.append(str(message))
        _say("warning", message)

    # Treat SIGTERM like Ctrl-C: the exception lets a half-written output be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from mcmc_psp.cli import commands  # It is slow to import, so --help comes first.

        with warnings.catch_warnings(), spelled_as_flags():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning
            if options.command == "thin":
                show(commands.thin(options, warned), sys.stderr)
                return 0
            comparison = commands.compare_files(options)
            show(comparison, sys.stdout)
            return 0 if comparison.ok else NOT_OK
    except (ValueError, TypeError, OSError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return BAD_INPUT
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)


def _say(kind: str, message: object) -> None:
    """Print an error or a warning to standard error, as one line."""
    line = " ".join(part.strip() for part in str(message).split("\n"))
    show(f"mcmc-psp: {kind}: {line}", sys.stderr)
