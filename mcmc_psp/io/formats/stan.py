"""CmdStan's CSV: one chain, with the sampler's settings in comments above the column names."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import stanio

from mcmc_psp._utils.checks import warn
from mcmc_psp.adapters.containers import Groups
from mcmc_psp.adapters.tables import is_bookkeeping, is_sampler_column
from mcmc_psp.io.chains import statistic_name, to_group
from mcmc_psp.io.text.reader import TextFile

_SETTING = re.compile(r"\s*\"?#\s*(\w+)\s*=\s*([\w.]+)")
_COLUMN = re.compile(r"[^\W\d]\w*([.:]\d+)*(\.real|\.imag)?")


def _settings(file: TextFile) -> dict[str, str]:
    """The ``# name = value`` lines of the header. Where a name repeats, the first counts."""
    return {m[1]: m[2].lower() for text in reversed(file.preamble) if (m := _SETTING.match(text))}


def is_stan(file: TextFile) -> bool:
    """Whether Stan wrote the file; its comments may have been stripped since."""
    names = _names(file)
    if any(map(is_bookkeeping, names)):  # Stan writes no such column, so this is a plain table.
        return False
    plain = names[:1] == ["lp__"] and all(map(_COLUMN.fullmatch, names))
    return plain or "stan_version_major" in _settings(file)


def _names(file: TextFile) -> list[str]:
    names = list(file.dialect.names or [])
    while names and not names[-1]:  # A trailing separator leaves an empty name.
        names.pop()
    return names


def read_stan(file: TextFile) -> Groups:
    """The posterior and the sampler's statistics, with any warm-up set apart."""
    settings = _settings(file)
    if settings.get("method") == "optimize":
        raise ValueError("Stan optimised here, and drew nothing. Run it with method=sample.")
    # Stan ends each row with a newline, so a row without one was cut off, perhaps within a number.
    parts = [file.matrix(batch) for batch in file.batches(distrust_end=bool(settings))]
    values = np.empty((sum(map(len, parts)), file.dialect.width))
    stop = len(values)
    while parts:  # Each part is freed once it is copied.
        values[stop - len(parts[-1]) : stop] = parts[-1]
        stop -= len(parts.pop())
    if settings.get("method") == "variational":
        values = values[1:]  # the first row is the mean, not a draw

    warmup = _warmup_rows(file, settings)
    if len(values) <= warmup:
        raise ValueError("the sampler stopped during warm-up, so there are no draws. Run it again.")
    if len(values) - warmup < (promised := _saved(settings, "num_samples")):
        warn(f"{file.path}: the sampler stopped at {len(values) - warmup} of {promised} draws.")

    columns = dict(_variables(_names(file)))
    groups = {}
    for prefix, rows in ("", values[warmup:]), ("warmup_", values[:warmup]):
        arrays = {name: _gather(rows, where)[None] for name, where in columns.items()}
        statistics = {statistic_name(k): arrays.pop(k) for k in columns if is_sampler_column(k)}
        if len(rows):
            groups[f"{prefix}posterior"] = to_group(arrays)
        if len(rows) and statistics:
            groups[f"{prefix}sample_stats"] = to_group(statistics)
    return groups


def _saved(settings: dict[str, str], count: str) -> int:
    return -(-int(settings.get(count, 0)) // int(settings.get("thin", 1)))


def _warmup_rows(file: TextFile, settings: dict[str, str]) -> int:
    for rows_ahead, text in file.comments:
        if "Adaptation terminated" in text:
            return rows_ahead
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        return _saved(settings, "num_warmup" if "num_warmup" in settings else "warmup")
    return 0


def _variables(names: list[str]) -> list[tuple[str, np.ndarray]]:
    """Parse the column names: for each variable, its column numbers, arranged in its shape.

    stanio knows how Stan flattens arrays, tuples and complex numbers. Given the row 0, 1, 2, ...
    to reshape, it shows where each column goes.
    """
    numbers = np.arange(len(names), dtype=float)[None]
    try:
        parsed = stanio.parse_header(",".join(names)).items()
        found = [
            slot
            for name, variable in parsed
            for slot in _slots(name, variable.extract_reshape(numbers, object=False))
        ]
    except (ValueError, IndexError):
        found = []
    # stanio trusts the order of the columns, which an editor may have changed.
    placed = {
        int(column): tuple(str(i + 1) for i in index)
        for _, where in found
        for part in ([where.real, where.imag] if where.dtype.kind == "c" else [where])
        for index, column in np.ndenumerate(part)
    }
    written = [tuple(re.findall(r"\.(\d+)", name)) for name in names]
    if placed != dict(enumerate(written)) or not names or not all(map(_COLUMN.fullmatch, names)):
        raise ValueError(
            "the header is not as Stan writes it: columns are missing, renamed or out of order. "
            "Pass the sampler's own file."
        )
    return found


def _slots(name: str, numbers: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """A tuple becomes a variable for each slot, named as in Stan: ``pair:1``."""
    if numbers.dtype.names is None:
        yield name, numbers[0]
    for slot in numbers.dtype.names or ():
        yield from _slots(f"{name}:{slot}", numbers[slot])


def _gather(rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    if numbers.dtype.kind != "c":
        first = int(numbers.flat[0])
        if numbers.ndim == 1 and (np.diff(numbers) == 1).all():  # a vector needs no copy
            return rows[:, first : first + len(numbers)]
        return rows.take(numbers.astype(np.int64), axis=1)
    parts = np.stack([numbers.real, numbers.imag], axis=-1)
    return _gather(rows, parts).view(complex)[..., 0]
