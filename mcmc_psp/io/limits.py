"""The largest files that are read. Anything larger is refused before it fills the memory."""

from __future__ import annotations

from mcmc_psp._utils.memory import require_memory

MOST_COLUMNS = 1_000_000
MOST_NAME_CHARACTERS = 1_000
_MOST_PACKING = 200  # Unpacked size over packed size. For real draws it is between 2 and 50.
_ALWAYS_UNPACKED = 50_000_000  # Up to this many bytes are unpacked, whatever that ratio.


def check_unpacked(packed: int, unpacked: int) -> None:
    """Refuse a small file that unpacks to a huge one."""
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_PACKING * packed):
        raise ValueError(
            f"its {packed / 1e3:,.0f} kB unpack to at least {unpacked / 1e6:,.0f} MB, and the "
            f"limit is {_MOST_PACKING} times a file's size. If these are real draws, save them "
            "unpacked."
        )


def check_columns(count: int) -> None:
    """Refuse a table that is too wide."""
    if count > MOST_COLUMNS:
        raise ValueError(
            f"it has {count:,} columns, and the limit is {MOST_COLUMNS:,}. Save fewer variables, "
            "or use netCDF."
        )


def require_room(numbers: int, bytes_each: int) -> None:
    """Refuse to read more numbers than the free memory can take."""
    require_memory(
        numbers * bytes_each,
        f"Reading about {numbers:,} numbers",
        "Save fewer variables or draws, or use netCDF or Zarr, which are read piece by piece.",
    )
