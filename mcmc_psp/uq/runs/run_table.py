"""The finished runs, lined up by their labels, and those that do not fit the rest."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.uq.runs.label_matching import OtherLayoutError, is_cut_short
from mcmc_psp.uq.runs.output_labels import Outputs

OWN_LABELS_REMEDY = (
    "Values at different labels cannot be averaged. Interpolate each run to the same times or "
    "places, or return a summary of it, such as its peak"
)


@dataclass
class _LayoutGroup:
    """Runs that have the same labels, each as a row in the order of ``first``."""

    first: Outputs
    rows: dict[int, Floats] = field(default_factory=dict)


class RunTable:
    """Runs by their row in the chain. The study's layout is the commonest of the whole runs.

    ``runs`` has each one as it was returned, and ``errors`` the exception of each that was skipped.
    ``changes`` counts how often the table has changed.
    """

    def __init__(self) -> None:
        self.runs: dict[int, Outputs] = {}
        self.errors: dict[int, str] = {}
        self.changes = 0
        self._groups: list[_LayoutGroup] = []

    def __contains__(self, row: int) -> bool:
        return row in self.runs or row in self.errors

    def __len__(self) -> int:
        return len(self.runs) + len(self.errors)

    def add(self, row: int, run: Outputs | str) -> None:
        """A run's values, or its exception, in place of any that the row had."""
        self.forget(row)
        if isinstance(run, str):
            self.errors[row] = run
            return
        self.runs[row] = run
        if run.is_lone_nan:
            return
        for group in self._groups:
            alike = run.like(group.first)
            try:
                group.rows[row] = group.first.flatten(alike)
            except OtherLayoutError:
                continue
            self.runs[row] = alike
            return
        self._groups.append(_LayoutGroup(run, {row: run.flatten(run)}))

    def copy(self) -> RunTable:
        """A table to which runs can be added without changing this one."""
        table = RunTable()
        table.runs, table.errors = dict(self.runs), dict(self.errors)
        table._groups = [_LayoutGroup(group.first, dict(group.rows)) for group in self._groups]
        return table

    def failures(self) -> dict[int, str]:
        """Why each run that raised, or was laid out unlike the rest, is left out."""
        odd = self.odd_rows(settle=True)
        return self.errors | {row: f"It gave {self.difference(row)}" for row in odd}

    def forget(self, row: int) -> None:
        """Remove a run, if it is there."""
        self.changes += 1
        self.runs.pop(row, None)
        self.errors.pop(row, None)
        for group in self._groups:
            group.rows.pop(row, None)
        self._groups = [group for group in self._groups if group.rows]

    def _usual(self) -> _LayoutGroup:
        """The largest group, of those that are not merely the start of a longer one."""
        whole = [
            group
            for group in self._groups
            if not any(is_cut_short(group.first.template, g.first.template) for g in self._groups)
        ]
        return max(whole, key=lambda group: (len(group.rows), -min(group.rows)))

    def _has_majority(self) -> bool:
        return 2 * len(self._usual().rows) > sum(len(group.rows) for group in self._groups)

    def odd_rows(self, *, settle: bool = False) -> list[int]:
        """The runs that differ from most. Without ``settle``, none until there is a majority."""
        if len(self._groups) < 2 or not (settle or self._has_majority()):
            return []
        usual = self._usual()
        return sorted(row for group in self._groups if group is not usual for row in group.rows)

    def has_no_common_layout(self) -> bool:
        """Whether the layouts are too varied for a few odd runs to explain it."""
        sizes = [len(group.rows) for group in self._groups]
        return len(sizes) >= 3 and sum(sizes) >= 4 and 2 * max(sizes) < sum(sizes)

    def difference(self, row: int) -> str:
        """What an odd run has that the others have not."""
        try:
            self._usual().first.flatten(self.runs[row])
        except OtherLayoutError as error:
            return str(error)
        return ""

    def incomplete_rows(self) -> list[int]:
        """The runs that failed, or lack a whole variable, or a number that another run has."""
        if not self._groups:
            return sorted([*self.runs, *self.errors])
        usual = self._usual().rows
        known = ~np.isnan(list(usual.values())).all(axis=0)
        known |= self._usual().first.whole_variables(~known)
        whole = {row for row, values in usual.items() if not np.isnan(values[known]).any()}
        return sorted({*self.runs, *self.errors} - whole)

    def outputs(self) -> Outputs:
        """The study's layout. It does not depend on the order in which the runs finished."""
        if not self._groups:
            return Outputs.of(np.nan)
        first, *others = (self.runs[row] for row in sorted(self._usual().rows))
        template = first.template.copy()
        template.attrs = _shared([template.attrs, *(run.template.attrs for run in others)])
        for name in template:
            alike = [run.template.variables[name].attrs for run in others if name in run.template]
            template[name].attrs = _shared([template[name].attrs, *alike])
        return replace(first, template=template)

    def matrix(self, rows: Iterable[int]) -> Floats:
        """(rows, outputs) in the order of `outputs`; NaN for a run that failed or is odd."""
        if not self._groups:
            return np.full((len(list(rows)), 1), np.nan)
        usual = self._usual()
        width = usual.first.columns.width
        numbered = replace(
            usual.first, template=usual.first.as_dataset(np.arange(width, dtype=float))
        )
        order = self.runs[min(usual.rows)].flatten(numbered).astype(int)
        return np.array([usual.rows.get(row, np.full(width, np.nan)) for row in rows])[:, order]


def _shared(attributes: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Those that no run contradicts. A run's own duration, say, does not describe the answer."""
    first, *others = attributes
    return {
        key: value
        for key, value in first.items()
        if all(str(other.get(key, value)) == str(value) for other in others)
    }
