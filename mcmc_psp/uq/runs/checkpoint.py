"""A study's plan and runs, and the folder that stores each at once. The manual has its format."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

from mcmc_psp.uq.runs.identity import Identity
from mcmc_psp.uq.runs.locks import exclusive_use
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.runs.run_files import read_run, run_to_bytes
from mcmc_psp.uq.runs.run_table import RunTable

FORMAT_VERSION = 3
_INDEX, _UNFINISHED = "checkpoint.json", ".partial"
_STUDY_LINE = "\nmcmc-psp study: "  # The last line of a failed run's file.
OUTSKIRTS = "outskirts"


class Round(NamedTuple):
    """Some rows of the draws, to be run together.

    ``tail`` is what they were aimed at: a tail's name, `OUTSKIRTS`, or None for even ones. Those
    are a part of the best set of ``n``, which was ``adapted`` if few parameters mattered.
    With random inputs, ``rows`` only numbers the runs. Each then has its row among ``draws``, and
    its values among ``inputs``.
    """

    n: int
    rows: list[int]
    adapted: bool
    tail: str | None = None
    draws: list[int] | None = None
    inputs: list[list[float]] | None = None


class Checkpoint:
    """The plan, and its first n runs as far as they are known. With no folder, none is stored.

    A folder that was made for another ``identity`` is refused. Files that are not the checkpoint's
    own are left alone.

    Attributes
    ----------
    rounds, table
        The plan and the runs. Other processes may add to them, so read them only while `in_use`.
    suspects
        The runs that were under way when a worker died.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, identity: Identity | None, n: int
    ) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._identity, self._n = identity, n
        self.rounds: list[Round] = []
        self.table = RunTable()
        self.suspects: list[int] = []
        self._study = uuid.uuid4().hex  # Each run's file has this, so that no other is loaded.
        self._unmarked: list[int] = []  # But the runs from formats 1 and 2 have none.
        self._earlier_rounds = 0  # Those before the ones that were planned last.
        self._forgotten: set[int] = set()
        self._index_is_current = False
        if self._folder is None or (self._folder / _INDEX).exists():
            return
        if self._folder.is_file() or any(self._folder.glob("run-[0-9]*.npz")):
            raise ValueError(
                f"{self._folder} is not a checkpoint: it is a file, or holds runs without their "
                f"{_INDEX}. Restore that, or name a new folder."
            )
        self._folder.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def in_use(self, *, for_long: bool = False) -> Iterator[None]:
        """Lock the folder, and read what was added to it since the last use."""
        if self._folder is None:
            yield
            return
        with exclusive_use(self._folder, for_long=for_long):
            if (self._folder / _INDEX).exists():
                self._read_index(self._folder)
            for row in [row for planned in self.rounds for row in planned.rows][: self._n]:
                if row not in self.table and row not in self._forgotten:
                    self._load(self._folder, row)
            yield

    def _read_index(self, folder: Path) -> None:
        path = folder / _INDEX
        try:
            index = json.loads(path.read_text())
            version = int(index["format_version"])
            if version <= FORMAT_VERSION:
                stored, rounds = dict(index["identity"]), [Round(**r) for r in index["rounds"]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Restore it, or name another folder.") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version}, and this version of mcmc-psp reads up to format "
                f"{FORMAT_VERSION}. Upgrade mcmc-psp."
            )
        assert self._identity is not None
        if changed := self._identity.differences(stored, version):
            raise ValueError(
                f"The checkpoint {folder} was made with other {' and other '.join(changed)}. "
                "Repeat the call as it was, or name another folder. If you have only sampled for "
                "longer, repeat it with the shorter chain, and pass its .draws and .values to "
                "estimate with the longer one."
            )
        self.rounds, self._index_is_current = rounds, version == FORMAT_VERSION
        self._study, self.suspects = index.get("study", self._study), index.get("suspects", [])
        self._earlier_rounds = index.get("earlier_rounds", 0)
        self._unmarked = index.get("unmarked", [row for r in rounds for row in r.rows])

    def _write_index(self) -> None:
        if self._identity is None:
            return
        index = {
            "format_version": FORMAT_VERSION,
            "study": self._study,
            "identity": self._identity.current,
            "rounds": [planned._asdict() for planned in self.rounds],
            "earlier_rounds": self._earlier_rounds,
            "suspects": self.suspects,
            "unmarked": self._unmarked,
        }
        self._write(_INDEX, json.dumps(index).encode())
        self._index_is_current = True

    def add_rounds(self, rounds: list[Round]) -> None:
        """Store the rows that are to be run next, before any of them is."""
        self._earlier_rounds, self.rounds = len(self.rounds), self.rounds + rounds
        self._write_index()

    def latest_rows(self) -> list[int]:
        """Those of the rounds that were added last."""
        return [row for planned in self.rounds[self._earlier_rounds :] for row in planned.rows]

    def add_suspects(self, rows: list[int]) -> None:
        """Remember that one of these runs may have killed its worker."""
        self.suspects = sorted({*self.suspects, *rows})
        self._write_index()

    def forget_failures(self) -> None:
        """Make the failed runs due again; or all of them, if they have no layout in common."""
        table = self.table
        self._forgotten = set(
            table.runs if table.has_no_common_layout() else table.incomplete_rows()
        )
        for row in self._forgotten:
            table.forget(row)

    def add_run(self, row: int, run: Outputs | str) -> None:
        """Keep one run's values, or its exception. Values that it had before are set aside."""
        self.table.add(row, run)
        if self._folder is None:
            return
        if not self._index_is_current:  # An older version must not misread the new runs.
            self._write_index()
        values, failure = self._folder / f"run-{row}.npz", self._folder / f"failed-{row}.txt"
        if values.exists():
            self._write(f"replaced-{row}.npz", values.read_bytes())
        if isinstance(run, str):
            self._write(failure.name, f"{run}{_STUDY_LINE}{self._study}".encode(errors="replace"))
            values.unlink(missing_ok=True)
        else:
            self._write(values.name, run_to_bytes(self.table.runs[row], self._study))
            failure.unlink(missing_ok=True)

    def _load(self, folder: Path, row: int) -> None:
        """Add a stored run or its exception to the table, if it has finished."""
        run: Outputs | str
        if (path := folder / f"run-{row}.npz").exists():
            try:
                run, study = read_run(path)
            except (ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
                raise ValueError(
                    f"{path} is damaged ({error}). Delete it to repeat that run."
                ) from None
        elif (path := folder / f"failed-{row}.txt").exists():
            run, _, study = path.read_text("utf-8", "replace").partition(_STUDY_LINE)
        else:
            return
        if study != self._study and (study or row not in self._unmarked):
            raise ValueError(
                f"{path} is a run of another study. Move it away, and that run is made "
                "again. Give each study a folder of its own."
            )
        self.table.add(row, run)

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
