"""CmdStan's CSV: one chain, with the sampler's settings in comments above the column names."""

from __future__ import annotations

import math
import re

import numpy as np

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.tables.roles import Stated, decide_roles, is_label_name
from mcmc_psp.io.chains import statistic_names, to_group
from mcmc_psp.io.limits import MOST_NAME_CHARACTERS
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.dialect import MISSING, Line
from mcmc_psp.io.text.reader import TextFile

_SETTING = re.compile(r"\s*\"?#\s*(\w+)\s*=\s*([\w.]+)")
_COLUMN = re.compile(r"(?P<base>[^\W\d]\w*)([.:]\d+)*(\.(?P<part>real|imag))?")


def _bad_header(fault: str) -> ValueError:
    return ValueError(f"the header is not as Stan writes it: {fault}. Pass the sampler's own file.")


def _settings(file: TextFile) -> dict[str, str]:
    """The ``# name = value`` lines of the header. Where a name repeats, the first counts."""
    return {m[1]: m[2].lower() for text in reversed(file.preamble) if (m := _SETTING.match(text))}


def recognises(source: Source) -> bool:
    """Whether Stan wrote the file; its comments may have been stripped since."""
    file, stated = source.text, source.stated
    names = _names(file)
    labels = [name for name in names if is_label_name(name)]
    if "stan_version_major" not in _settings(file):
        plain = labels or stated.chain or stated.draw
        return not plain and names[:1] == ["lp__"] and all(map(_COLUMN.fullmatch, names))
    # A model may have a variable `draw`. It cannot have `.chain` or `iter__`.
    added = any(not name.isalpha() for name in labels) or _starts_with_labels(file, names)
    return not (added or stated.chain or stated.draw) or not names


def warn_of_warmup(source: Source) -> None:
    """Warn if a file that is read as a plain table has Stan's comments, and they show a warm-up."""
    settings = _settings(source.text)
    if "stan_version_major" in settings and (rows := _warmup_rows(source.text, settings)):
        source.warning(
            "with columns for chains or draws, Stan's file is read as a plain table, so its "
            f"{rows} rows of warm-up count as draws. Drop them, as --burn-in does."
        )


def _starts_with_labels(file: TextFile, names: list[str]) -> bool:
    """Whether someone has put a chain or a counter in front, by the first rows' values."""
    if not names or not is_label_name(names[0]):
        return False
    rows = _first_rows(file)
    frame = file.parse(rows[:-1] or rows)  # The last may be cut off.
    roles = decide_roles(frame.iloc[:, :1].set_axis(names[:1], axis=1), Stated())
    return bool(roles.chain or roles.draw)


def _first_rows(file: TextFile) -> list[Line]:
    return [line for line in file.plain_head if line[0] >= file.dialect.first_line]


def _without_remarks(source: Source, names: list[str]) -> list[str]:
    """The names, with none for a column of text. Stan writes only numbers, so someone added it."""
    file = source.text
    rows = [file.dialect.split(text) for _, text in _first_rows(file)]
    remarks = [
        name
        for j, name in enumerate(names)
        if all(len(row) > j and _is_remark(row[j], file) for row in rows)
    ]
    if remarks:
        source.warning(f"columns of text are not Stan's, and were left out: {listing(remarks)}.")
    return ["" if name in remarks else name for name in names]


def _is_remark(cell: str, file: TextFile) -> bool:
    return not cell or (cell.lower() not in MISSING and file.dialect.plain_number(cell) is None)


def _names(file: TextFile) -> list[str]:
    names = list(file.dialect.names or [])
    while names and not names[-1]:  # A trailing separator leaves an empty name.
        names.pop()
    return names


def read(source: Source) -> Contents:
    """The posterior and the sampler's statistics, with any warm-up set apart."""
    file = source.text
    settings = _settings(file)
    if settings.get("method") == "optimize":
        raise ValueError("Stan optimised here, and drew nothing. Run it with method=sample.")
    if not (names := _names(file)):
        raise _bad_header("no line names every column")
    names = _without_remarks(source, names)
    columns = _variables(names)
    statistics = statistic_names(_statistics(columns, source.stated))
    if len(statistics) == len(columns):
        raise ValueError("it has only the sampler's columns. Run a model that has variables.")
    # Stan ends each row with a newline, so a row without one was cut off, perhaps within a number.
    values = file.numbers(names, distrust_end=bool(settings))
    if settings.get("method") == "variational":
        values = values[1:]  # the first row is the mean, not a draw

    warmup = _warmup_rows(file, settings)
    if len(values) <= warmup:
        raise ValueError("the sampler stopped during warm-up, so there are no draws. Run it again.")
    if len(values) - warmup < (promised := _saved(settings, "num_samples")):
        source.warning(f"the sampler stopped at {len(values) - warmup} of {promised} draws.")

    groups = {}
    for prefix, rows in ("", values[warmup:]), ("warmup_", values[:warmup]):
        arrays = {name: _gather(rows, where)[None] for name, where in columns.items()}
        stats = {new: arrays.pop(name) for name, new in statistics.items()}
        if len(rows):
            groups[f"{prefix}posterior"] = to_group(arrays, announce=not prefix)
        if len(rows) and stats:
            groups[f"{prefix}sample_stats"] = to_group(stats)
    return Contents(groups, "Stan CSV", {"statistics": list(statistics)}, renamed=statistics)


def _statistics(columns: dict[str, np.ndarray], stated: Stated) -> list[str]:
    """Stan's own names end in __, as no model's may. The user can only add to them."""
    if unknown := [name for name in stated.statistic_names if name not in columns]:
        raise ValueError(f"there is no {unknown[0]!r}. Choose from: {listing(columns, most=20)}.")
    return [name for name in columns if name.endswith("__") or name in stated.statistic_names]


def _saved(settings: dict[str, str], count: str) -> int:
    draws, thin = settings.get(count, "0"), settings.get("thin", "1")
    if not (draws.isdecimal() and thin.isdecimal() and int(thin)):
        raise _bad_header(f"{count} is {draws}, and thin is {thin}")
    return -(-int(draws) // int(thin))


def _warmup_rows(file: TextFile, settings: dict[str, str]) -> int:
    for rows_ahead, text in file.comments:
        if "Adaptation terminated" in text:
            return rows_ahead
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        return _saved(settings, "num_warmup" if "num_warmup" in settings else "warmup")
    return 0


def _variables(names: list[str]) -> dict[str, np.ndarray]:
    """For each variable, the numbers of its columns, arranged in its shape.

    A name alone says where its column belongs, so the columns may come in any order. ``t.3:2.1``
    is element (3, 1) of the variable ``t:2``, which is the second slot of the tuples ``t``. For a
    complex variable, the numbers of the imaginary parts are themselves imaginary parts.
    """
    elements: dict[str, dict[str, dict[tuple[int, ...], int]]] = {}
    for column, name in enumerate(names):
        if not name:
            continue
        if len(name) > MOST_NAME_CHARACTERS or not (match := _COLUMN.fullmatch(name)):
            raise _bad_header(f"it has the name {name[:80]!r}")
        variable = match["base"] + "".join(re.findall(r":\d+", name))
        index = tuple(int(k) - 1 for k in re.findall(r"\.(\d+)", name))
        places = elements.setdefault(variable, {}).setdefault(match["part"] or "", {})
        if places.setdefault(index, column) != column:
            raise _bad_header(f"it has {name!r} twice")
    variables = {}
    for variable, parts in elements.items():
        arrays = {part: _arrange(variable, places) for part, places in parts.items()}
        if set(arrays) == {""}:
            variables[variable] = arrays[""]
        elif set(arrays) == {"real", "imag"} and arrays["real"].shape == arrays["imag"].shape:
            variables[variable] = np.asarray(arrays["real"] + 1j * arrays["imag"])
        else:
            raise _bad_header(f"a part of {variable!r} is missing")
    return variables


def _arrange(variable: str, places: dict[tuple[int, ...], int]) -> np.ndarray:
    shape = [max(axis) + 1 for axis in zip(*places, strict=False)]
    size = math.prod(shape)
    if size != len(places) or any(len(index) != len(shape) or -1 in index for index in places):
        raise _bad_header(
            f"by its indices {variable!r} has {size:,} elements, and the columns hold "
            f"{len(places):,}"
        )
    return np.array([places[index] for index in sorted(places)]).reshape(shape)


def _gather(rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    if numbers.dtype.kind != "c":
        first = int(numbers.flat[0])
        if numbers.ndim == 1 and (np.diff(numbers) == 1).all():  # A vector needs no copy.
            return rows[:, first : first + len(numbers)]
        return rows.take(numbers.astype(np.int64), axis=1)
    parts = np.stack([numbers.real, numbers.imag], axis=-1)
    return _gather(rows, parts).view(complex)[..., 0]
