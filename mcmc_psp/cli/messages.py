"""Errors and warnings as one line each, in the command's own terms."""

from __future__ import annotations

import re
import sys

# A remedy that names a Python argument is reworded to name the flag.
_FLAGS = {
    r"the exponential as weights=": "--log-weights NAME",
    r"np\.exp\(log_weights - log_weights\.max\(\)\)": "--log-weights NAME",
    r"combined=True": "--combined",
    r"per_variable=True": "--per-variable",
    r"combined=False": "--no-combined",
    r"\bin var_names\b": "in --var-names",
    r"\b(weights|group|labels|by|method|encoding|decimal|var_names|sample_dims)=(?=(['(])?)": (
        lambda found: f"--{found[1].replace('_', '-')}{' ' if found[2] else ''}"
    ),
}


def say(kind: str, message: object) -> None:
    """Print an error or a warning to standard error."""
    text = " ".join(str(message).split())
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)  # type: ignore[call-overload]
    print(f"mcmc-psp: {kind}: {text}", file=sys.stderr)
