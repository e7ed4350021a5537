"""An option's name in a message: an argument in Python, and a flag at the command line."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# This holds for the whole process, so that the command's worker threads speak as it does.
_as_flags = False


@contextmanager
def spelled_as_flags() -> Iterator[None]:
    """Within the block, messages name the command's flags."""
    global _as_flags
    before, _as_flags = _as_flags, True
    try:
        yield
    finally:
        _as_flags = before


def either(in_python: str, at_command_line: str) -> str:
    """One of two remedies, where they differ by more than an option's spelling."""
    return at_command_line if _as_flags else in_python


def option_name(name: str) -> str:
    """An option's name within a sentence, without the equals sign that `option` gives it."""
    return option(name).removesuffix("=")


def option(name: str, value: Any = ...) -> str:
    """An option as the user would type it, with or without a value.

    >>> option("sample_dims", ("walker", "step")), option("chain", False)
    ("sample_dims=('walker', 'step')", 'chain=False')
    >>> with spelled_as_flags():
    ...     option("sample_dims", ("walker", "step")), option("chain", False)
    ('--sample-dims walker step', '--no-chain')
    """
    if not _as_flags:
        return f"{name}=" if value is ... else f"{name}={value!r}"
    flag = name.replace("_", "-")
    if value is ... or isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    values = value if isinstance(value, list | tuple) else [value]
    return f"--{flag} {shlex.join(map(str, values))}"
