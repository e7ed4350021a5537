"""A folder in which each finished run is stored at once. The manual describes its format."""

from __future__ import annotations

import io
import json
import os
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from mcmc_psp.uq.runs.output_labels import Outputs

FORMAT_VERSION = 1
_INDEX, _UNFINISHED = "checkpoint.json", ".partial"


class Checkpoint:
    """The plan and the runs so far. With no folder, nothing is stored.

    ``identity`` describes the draws and the options; a folder made for others is refused.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, identity: dict[str, Any]) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._identity = identity
        self.rounds: list[dict[str, Any]] = []
        if self._folder is None:
            return
        if (self._folder / _INDEX).exists():
            self.rounds = self._read_index(self._folder / _INDEX)
        elif self._folder.is_file() or any(p.suffix != _UNFINISHED for p in self._folder.glob("*")):
            raise ValueError(
                f"{self._folder} exists, and is not a checkpoint. Name a new or an empty folder."
            )
        self._folder.mkdir(parents=True, exist_ok=True)

    def _read_index(self, path: Path) -> list[dict[str, Any]]:
        try:
            index = json.loads(path.read_text())
            version, stored, rounds = (
                index["format_version"],
                index.get("identity"),
                index.get("rounds"),
            )
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Restore it, or name another folder.") from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version}, and this version of mcmc-psp reads format "
                f"{FORMAT_VERSION}. Upgrade mcmc-psp."
            )
        if changed := [key for key, value in self._identity.items() if stored.get(key) != value]:
            raise ValueError(
                f"The checkpoint {path.parent} was made with other {' and '.join(changed)}. Repeat "
                "the call as it was, or name another folder."
            )
        return list(rounds)

    def add_round(self, n: int, rows: list[int], adapted: bool) -> None:
        """Store the rows that are to be run next, before any of them is."""
        self.rounds.append({"n": n, "rows": rows, "adapted": adapted})
        index = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "rounds": self.rounds,
        }
        self._write(_INDEX, json.dumps(index).encode())

    def save(self, row: int, run: Outputs) -> None:
        """Store one run's values, with their names and labels."""
        if self._folder is None:
            return
        arrays: dict[str, Any] = {}
        description: dict[str, Any] = {"kind": run.kind, "variables": []}
        for name, variable in run.template.variables.items():
            values = variable.values
            arrays[str(len(arrays))] = values.astype(str) if values.dtype == object else values
            is_label = name in run.template.coords
            description["variables"].append(
                {"name": name, "dims": variable.dims, "label": is_label}
            )
        buffer = io.BytesIO()
        np.savez(buffer, description=np.array(json.dumps(description, default=str)), **arrays)
        self._write(f"run-{row}.npz", buffer.getvalue())

    def load(self, row: int) -> Outputs | None:
        """A stored run; None if it has not finished."""
        if self._folder is None or not (path := self._folder / f"run-{row}.npz").exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as file:
                description = json.loads(file["description"].item())
                values: dict[Any, Any] = {}
                labels: dict[Any, Any] = {}
                for k, entry in enumerate(description["variables"]):
                    home = labels if entry["label"] else values
                    home[entry["name"]] = tuple(entry["dims"]), file[str(k)]
            return Outputs(xr.Dataset(values, labels), description["kind"])
        except (ValueError, KeyError, EOFError, BadZipFile) as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it to repeat that run."
            ) from None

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
