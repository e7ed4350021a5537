"""A folder in which each finished run is stored at once. The manual describes its format."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.runs.run_files import read_run, run_to_bytes

FORMAT_VERSION = 2
_INDEX, _UNFINISHED = "checkpoint.json", ".partial"
# These attributes say when and by what a chain was made. They change if it is sampled again.
_HISTORY = re.compile(r"created_at|sampling_time|history|sample_dims|.*_(version|library|language)")


OUTSKIRTS = "outskirts"


class Round(NamedTuple):
    """Some rows of the draws, to be run together.

    ``tail`` is what they were aimed at: a tail's name, `OUTSKIRTS`, or None for even ones. Those
    are a part of the best set of ``n``, which was ``adapted`` if few parameters mattered.
    """

    n: int
    rows: list[int]
    adapted: bool
    tail: str | None = None


class Checkpoint:
    """The plan and the runs so far. With no folder, nothing is stored.

    ``identity`` describes the draws and the options; a folder made for others is refused. Files
    that are not the checkpoint's own are left alone.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, identity: dict[str, Any]) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._identity = identity
        self.rounds: list[Round] = []
        self._begun_in_format_1 = self._has_plain_arrays = self._index_is_current = False
        if self._folder is None:
            return
        if (self._folder / _INDEX).exists():
            self._read_index(self._folder / _INDEX)
        elif self._folder.is_file() or any(self._folder.glob("run-[0-9]*.npz")):
            raise ValueError(
                f"{self._folder} is not a checkpoint: it is a file, or holds runs without their "
                f"{_INDEX}. Restore that, or name a new folder."
            )
        self._folder.mkdir(parents=True, exist_ok=True)

    def _read_index(self, path: Path) -> None:
        try:
            index = json.loads(path.read_text())
            version = int(index["format_version"])
            if version <= FORMAT_VERSION:
                stored, self.rounds = dict(index["identity"]), [Round(**r) for r in index["rounds"]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Restore it, or name another folder.") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version}, and this version of mcmc-psp reads up to format "
                f"{FORMAT_VERSION}. Upgrade mcmc-psp."
            )
        self._begun_in_format_1 = version == 1 or index.get("begun_in_format_1", False)
        if changed := _differences(stored, self._identity):
            raise ValueError(
                f"The checkpoint {path.parent} was made with other {' and other '.join(changed)}. "
                "Repeat the call as it was, or name another folder. If you have only sampled for "
                "longer, repeat it with the shorter chain, and pass its .draws and .values to "
                "estimate with the longer one."
            )

    def add_rounds(self, rounds: list[Round]) -> None:
        """Store the rows that are to be run next, before any of them is."""
        self.rounds += rounds
        self._write_index()

    def _write_index(self) -> None:
        index = {
            "format_version": FORMAT_VERSION,
            "begun_in_format_1": self._begun_in_format_1,
            "identity": self._identity,
            "rounds": [planned._asdict() for planned in self.rounds],
        }
        self._write(_INDEX, json.dumps(index).encode())
        self._index_is_current = True

    def save(self, row: int, run: Outputs | str) -> None:
        """Store one run's values, or its exception. Values that it had before are set aside."""
        if self._folder is None:
            return
        if not self._index_is_current:  # An older version must not misread the new runs.
            self._write_index()
        values, failure = self._folder / f"run-{row}.npz", self._folder / f"failed-{row}.txt"
        if values.exists():
            self._write(f"replaced-{row}.npz", values.read_bytes())
        if isinstance(run, str):
            self._write(failure.name, run.encode(errors="replace"))
            values.unlink(missing_ok=True)
        else:
            self._write(values.name, run_to_bytes(run))
            failure.unlink(missing_ok=True)

    def load(self, row: int) -> Outputs | str | None:
        """A stored run, or its exception; None if it has not finished."""
        if self._folder is None:
            return None
        values, failure = self._folder / f"run-{row}.npz", self._folder / f"failed-{row}.txt"
        if not values.exists():
            return failure.read_text("utf-8", "replace") if failure.exists() else None
        try:
            run = read_run(values)
        except (ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
            raise ValueError(
                f"{values} is damaged ({error}). Delete it to repeat that run."
            ) from None
        self._has_plain_arrays |= run.kind == "array" and not run.is_lone_nan
        return run

    def as_earlier_runs(self, run: Outputs) -> Outputs:
        """A new run, without the labels that format 1 did not keep of the earlier ones."""
        if self._begun_in_format_1 and self._has_plain_arrays and run.kind == "DataFrame":
            return Outputs.of(np.asarray(next(iter(run.template.values()))))
        return run

    def _write(self, name: str, content: bytes) -> None:
        """Whole or not at all, so that neither a kill nor a full disk harms what is stored."""
        if self._folder is None:
            return
        unfinished = self._folder / f"{name}{_UNFINISHED}"
        try:
            with unfinished.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(self._folder / name)
        except OSError as error:
            unfinished.unlink(missing_ok=True)
            raise OSError(
                f"{self._folder / name} could not be written ({error.strerror}). The runs that are "
                "stored are safe: make room, and repeat the call."
            ) from error


def _differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What keeps the stored runs from serving this call."""
    changed = [key for key in now if key != "given" and then.get(key) != now[key]]
    if "given" not in then:  # Format 1 knows only the draws that were used for the selection.
        return changed
    names = then["given"] | now["given"]
    differing = [name for name in names if then["given"].get(name) != now["given"].get(name)]
    if "var_names" in changed:
        # It does not matter which variables chose a draw, if the function was given the same.
        changed = [key for key in changed if key not in ("var_names", "draws")]
    if differing and not changed:
        return [f"values of {listing(differing)}"]
    return changed


def digest(array: np.ndarray, dtype: str) -> str:
    """The SHA-256 hash of an array's values, cast to this type."""
    return hashlib.sha256(np.ascontiguousarray(array, dtype).data).hexdigest()


def given_digests(dataset: xr.Dataset, layout: Layout) -> dict[str, str]:
    """Hashes of all that the function is given, by which a checkpoint recognises its study.

    There is one for each variable and coordinate, and one for the attributes. Writing the draws to
    a file and reading them again changes none.
    """
    digests = {"the attributes": _of_attributes(dataset.attrs)}
    for name, variable in dataset.variables.items():
        if name in dataset.dims and np.array_equal(variable.values, np.arange(variable.size)):
            continue  # The labels 0, 1, 2, ... are the same as no labels.
        per_draw = set(layout.dims) <= set(variable.dims)
        values = read_all(variable, layout) if per_draw else variable.values
        if values.dtype.kind in "biufc":
            content = digest(values, "<c16" if values.dtype.kind == "c" else "<f8")
        else:
            dated = values.dtype.kind in "mM"
            items = values.astype(f"{values.dtype.kind}8[ns]") if dated else values
            content = _of_text([str(item) for item in items.ravel()])
        digests[repr(name)] = _of_text([content, values.shape, _of_attributes(variable.attrs)])
    return digests


def _of_attributes(attrs: Mapping[Any, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        # The text of some objects holds their address, which differs in every process.
        return re.sub(r" at 0x\w+", "", str(list(value) if isinstance(value, tuple) else value))

    return _of_text(
        sorted((str(k), plain(v)) for k, v in attrs.items() if not _HISTORY.fullmatch(str(k)))
    )


def _of_text(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
