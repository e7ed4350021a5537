"""Files that are packed by gzip, xz, bzip2 or zip."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from mcmc_psp._utils.checks import listing
from mcmc_psp.io.limits import check_unpacked

Opener = Callable[[], IO[bytes]]
ZIP = b"PK\x03\x04"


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
    re.escape(ZIP): _open_only_member,
}


def unpacker(start: bytes) -> Callable[[Path], IO[bytes]] | None:
    """What opens a file that starts so; None if it is not packed."""
    return next((opens for mark, opens in _UNPACKERS.items() if re.match(mark, start)), None)


def unpacked_name(path: Path) -> str:
    """A file's name without the suffix that packing added."""
    return re.sub(r"\.(gz|xz|bz2|zip)$", "", path.name, flags=re.IGNORECASE)


def unpacked_size(opener: Opener, packed: int) -> int:
    """Count the bytes without keeping them, and stop as soon as they are too many."""
    size = 0
    with opener() as stream:
        while chunk := stream.read(2**22):
            check_unpacked(packed, size := size + len(chunk))
    return size
