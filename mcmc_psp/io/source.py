"""What every reader is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import Groups
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.io.packing import ZIP, Opener, unpacked_size, unpacker, zip_members
from mcmc_psp.io.text.reader import TextFile

_START_BYTES = 512


@dataclass
class Source:
    """A file, with what the user said of it. It is looked into only as far as a reader asks.

    ``companions`` are the index and names files that were passed along with the chains.
    ``indexes`` holds CODA's index files as parsed so far, and is shared by the chains of one call.
    ``axes`` is the command's ``--sample-dims``, which names the first axes of a bare array.
    """

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    stated: Stated = field(default_factory=Stated)
    companions: list[Path] = field(default_factory=list)
    indexes: dict[Path, dict[str, slice] | None] = field(default_factory=dict)
    axes: Sequence[str] | None = None

    def warning(self, message: str) -> None:
        """Give an `InputWarning` that names the file."""
        warn(InputWarning, f"{self.path}: {message}")

    @cached_property
    def start(self) -> bytes:
        """The file's first bytes, as they are stored."""
        with self.path.open("rb") as stream:
            return stream.read(_START_BYTES)

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive; none for any other file."""
        is_zip = self.start.startswith(ZIP)
        return [member.filename for member in zip_members(self.path)] if is_zip else []

    @cached_property
    def open(self) -> Opener:
        """Opens the content, unpacked."""
        opens = unpacker(self.start)
        return (lambda: self.path.open("rb")) if opens is None else partial(opens, self.path)

    @cached_property
    def unpacked_start(self) -> bytes:
        """The content's first bytes."""
        with self.open() as stream:
            return stream.read(_START_BYTES)

    @cached_property
    def size(self) -> int:
        """The content's size in bytes."""
        stored = self.path.stat().st_size
        return unpacked_size(self.open, stored) if unpacker(self.start) else stored

    @cached_property
    def text(self) -> TextFile:
        """The content as a table in text."""
        return TextFile.open(self.path, self.open, self.size, self.encoding, self.decimal)

    @cached_property
    def table(self) -> pd.DataFrame:
        """All the rows of `text`, which a recogniser may need before the reader does."""
        return self.text.table()


@dataclass
class Contents:
    """A file's draws, and how it was understood.

    Attributes
    ----------
    groups
        ArviZ's groups.
    format
        The format's name, for messages.
    taken
        The columns that are not parameters, under what they were taken for.
    weights
        The variable that weighs the draws by the format's definition, if any.
    renamed
        For each column whose variable has another name, that name.
    """

    groups: Groups
    format: str
    taken: dict[str, list[str]] = field(default_factory=dict)
    weights: str | None = None
    renamed: dict[str, str] = field(default_factory=dict)
