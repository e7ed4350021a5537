"""What every reader is given, a file that may be packed, and what it gives back."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import Groups
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.io.limits import check_unpacked
from mcmc_psp.io.text.reader import TextFile

_START_BYTES = 512
_ZIP = b"PK\x03\x04"


def zip_members(path: Path) -> list[zipfile.ZipInfo]:
    """The files in an archive, less those that macOS adds."""
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if not (member.is_dir() or re.search(r"^__MACOSX/|\.DS_Store$", member.filename))
        ]
    if any(member.flag_bits & 1 for member in members):
        raise ValueError("this archive has a password. Unpack it, and pass the files.")
    check_unpacked(path.stat().st_size, sum(member.file_size for member in members))
    return members


def _open_only_member(path: Path) -> IO[bytes]:
    names = [member.filename for member in zip_members(path)]
    if len(names) != 1:
        raise ValueError(
            f"this zip archive holds {len(names)} files: {listing(names, most=4)}. Unpack it, and "
            "pass the chains."
        )
    with zipfile.ZipFile(path) as archive:  # The member keeps the file open until it is closed.
        return archive.open(names[0])


_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9]1AY": bz2.open,
    re.escape(_ZIP): _open_only_member,
}


def unpacked_name(path: Path) -> str:
    """A file's name without the suffix that packing added."""
    return re.sub(r"\.(gz|xz|bz2|zip)$", "", path.name, flags=re.IGNORECASE)


@dataclass
class Source:
    """A file, with what the user said of it. It is looked into only as far as a reader asks.

    ``companions`` are the index and names files that were passed along with the chains.
    ``indexes`` holds CODA's index files as parsed so far, and is shared by the chains of one call.
    ``axes`` is the command's ``--sample-dims``, which names the first axes of a bare array.
    ``group`` names the run to read, where a file may hold several.
    """

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    stated: Stated = field(default_factory=Stated)
    companions: list[Path] = field(default_factory=list)
    indexes: dict[Path, dict[str, slice] | None] = field(default_factory=dict)
    axes: Sequence[str] | None = None
    group: str | None = None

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
        is_zip = self.start.startswith(_ZIP)
        return [member.filename for member in zip_members(self.path)] if is_zip else []

    @cached_property
    def _unpacker(self) -> Callable[[Path], IO[bytes]] | None:
        """What opens the file, if it is packed by gzip, xz, bzip2 or zip."""
        matches = (opens for mark, opens in _UNPACKERS.items() if re.match(mark, self.start))
        return next(matches, None)

    def open(self) -> IO[bytes]:
        """The content, unpacked."""
        return self._unpacker(self.path) if self._unpacker else self.path.open("rb")

    @cached_property
    def unpacked_start(self) -> bytes:
        """The content's first bytes."""
        with self.open() as stream:
            return stream.read(_START_BYTES)

    @cached_property
    def size(self) -> int:
        """The content's size in bytes. Unpacking stops as soon as they are too many."""
        stored, unpacked = self.path.stat().st_size, 0
        if self._unpacker is None:
            return stored
        with self.open() as stream:
            while chunk := stream.read(2**22):
                unpacked += len(chunk)
                check_unpacked(stored, unpacked)
        return unpacked

    @cached_property
    def text(self) -> TextFile:
        """The content as a table in text."""
        return TextFile(self.path, self.open, self.size, self.encoding, self.decimal)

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
    run
        The name of the run that was read as the posterior, if the format names its runs.
    """

    groups: Groups
    format: str
    taken: dict[str, list[str]] = field(default_factory=dict)
    weights: str | None = None
    renamed: dict[str, str] = field(default_factory=dict)
    run: str | None = None
