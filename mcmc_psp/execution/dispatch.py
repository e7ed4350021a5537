"""From labelled draws to rows or points: jointly or variable by variable, and by which route."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option, option_name
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.adapters.inputs.correction_data import LabelledCorrectionData
from mcmc_psp.adapters.names import group_by_variable
from mcmc_psp.adapters.outputs.provenance import kept_points
from mcmc_psp.adapters.outputs.record import CORRECTED, VARIABLE, PreviousResult
from mcmc_psp.adapters.outputs.take import COLUMN, KEPT, has_draws
from mcmc_psp.correction.choice import fit_correction
from mcmc_psp.execution.blocks import LEAST_BLOCK_ROWS, needs_blocks, reduce_by_blocks
from mcmc_psp.execution.slices import reduce_slices, seed_key
from mcmc_psp.execution.task import Notes, Task, reduce_matrix, refuse_points, toward
from mcmc_psp.reduction.run import Outcome, Reduction
from mcmc_psp.reduction.subset.search import require_room


def choose_rows(
    reduction: Reduction,
    task: Task,
    per_variable: bool,
    kept: xr.DataArray | None,
    notes: Notes,
    advance: Advance,
) -> xr.DataArray:
    """The chosen rows: a set for each slice, and for each variable if so asked."""
    dataset, selected = task.draws.numbers, task.columns.names
    if kept is not None:
        _check_kept(kept, task, per_variable)
    coords = {dim: dataset[dim].variable for dim in task.draws.by if dim in dataset.coords}
    if not per_variable:
        task = replace(task, keep=None if kept is None else kept.variable)
        return _reduce(reduction, task, notes, advance).assign_coords(coords)

    names = [name for name in dataset if has_draws(dataset.variables[name], task.draws.layout)]
    variables = group_by_variable(names)
    each: dict[Hashable, xr.Variable] = {}
    share = portion(advance, 1 / len(variables))
    for variable, elements in variables.items():
        # A variable that var_names leaves out gets no columns, and so evenly spaced draws.
        used = [name for name in elements if name in selected]
        subtask = Task.of(task.draws, used)
        if used:
            subtask = replace(task, columns=subtask.columns, values=None)
        subtask = replace(subtask, keep=_kept_of(kept, elements))
        stream = reduction.spawn(seed_key(str(variable)))
        rows = _reduce(stream, subtask, notes if used else Notes(), share, alone=True)
        each |= dict.fromkeys(elements, rows.variable)
        if CORRECTED in rows.coords:
            coords[CORRECTED] = rows[CORRECTED].variable
    coords[VARIABLE] = xr.Variable(VARIABLE, [str(name) for name in names])
    return xr.DataArray(xr.Variable.concat([each[name] for name in names], VARIABLE), coords)


def place_points(
    reduction: Reduction,
    task: Task,
    per_variable: bool,
    previous: PreviousResult | None,
    notes: Notes,
    advance: Advance,
) -> dict[Hashable, xr.Variable]:
    """The free points of each selected variable, with ``KEPT`` in place of the draws."""
    dataset, selected = task.draws.numbers, task.columns.names
    discrete = [name for name in selected if dataset.variables[name].dtype.kind in "biu"]
    refuse_points(reduction, discrete, "is discrete")
    sets = group_by_variable(selected) if per_variable else {None: selected}
    points, share = {}, portion(advance, 1 / len(sets))
    for variable, names in sets.items():
        columns = replace(task.draws, names=names).columns
        keep = None if previous is None else kept_points(previous, task.draws, columns)
        subtask = replace(task, columns=columns, keep=keep)
        stream = reduction.spawn(seed_key(str(variable))) if per_variable else reduction
        arrays = columns.split(_reduce(stream, subtask, notes, share, alone=per_variable).data)
        for part in columns.variables:
            points[part.name] = xr.Variable((*task.draws.by, KEPT, *part.dims), arrays[part.name])
    return points


def _reduce(
    reduction: Reduction, task: Task, notes: Notes, advance: Advance, alone: bool = False
) -> xr.DataArray:
    """Reduce by slices, by blocks or whole. ``alone`` says that this is one variable of several."""
    count, columns = task.draws.layout.count, task.columns
    # This is the least that any route needs. It comes first, because with a huge number of
    # columns even their weights would not fit in memory.
    require_room(min(count, LEAST_BLOCK_ROWS), columns.width, reduction.n, "fast")
    reduction = replace(reduction, column_weights=columns.weights())
    if task.draws.by:
        return reduce_slices(reduction, task, notes, advance)
    route = reduce_by_blocks if needs_blocks(reduction, task) else _reduce_whole
    outcome = route(reduction, task, advance)
    if alone or reduction.n == count:
        # A constant variable loses nothing by evenly spaced draws, nor does a chain kept whole.
        outcome = replace(outcome, informed=True)
    elif not outcome.informed and outcome.nonfinite.any():
        raise ValueError(
            f"There is nothing to steer by in {task.draws.where}: "
            f"{listing(map(repr, columns.owners(outcome.nonfinite)))} hold NaN or infinity, "
            "and nothing else varies. Drop those draws, or name others in "
            f"{option_name('var_names')}."
        )
    notes.add(outcome, columns, task.draws.where)
    return xr.DataArray(outcome.result, dims=(KEPT, COLUMN)[: outcome.result.ndim])


def _check_kept(rows: xr.DataArray, task: Task, per_variable: bool) -> None:
    expected = {*task.draws.by, VARIABLE} if per_variable else set(task.draws.by)
    if surplus := set(rows.dims[:-1]) - expected:
        shown = ["variable" if dim == VARIABLE else dim for dim in surplus]
        raise ValueError(
            f"keep has its own draws along {listing(shown)}. Pass the same {option('by')} and "
            f"{option('per_variable')} that made it."
        )
    selected = set(map(str, task.columns.names))
    if VARIABLE in rows.dims and (new := selected - {*rows[VARIABLE].values}):
        raise ValueError(f"keep has no draws for {listing(new)}. Pass a result of these data.")


def _kept_of(kept: xr.DataArray | None, elements: list[Hashable]) -> xr.Variable | None:
    """The kept rows of one variable, whose elements may be separate columns."""
    if kept is None or VARIABLE not in kept.dims:
        return None if kept is None else kept.variable
    known = [str(name) for name in elements if str(name) in kept[VARIABLE]]
    rows = [kept.sel({VARIABLE: name}).variable for name in known]
    if not all(other.equals(rows[0]) for other in rows):
        raise ValueError(
            f"keep has different draws for {listing(known)}, which are elements of one variable. "
            "Thin again without keep."
        )
    return rows[0] if rows else None


def _reduce_whole(reduction: Reduction, task: Task, advance: Advance) -> Outcome:
    """Read every draw of the columns, and reduce them."""
    matrix, weights = _read(reduction, task)
    keep = None if task.keep is None else task.keep.values
    return reduce_matrix(reduction, task.columns, matrix, advance, weights, keep)


def with_corrected_target(
    reduction: Reduction, task: Task, data: LabelledCorrectionData | None, advance: Advance
) -> tuple[Reduction, Task]:
    """The reduction toward the corrected target, if the data for one pass their test.

    The task comes back with the matrix that this has read. Slices are corrected later, one by one,
    so there it comes back with the data.
    """
    if data is None:
        return reduction, task
    if task.draws.by:
        return replace(reduction, correction=data.kind), replace(task, correction_data=data)
    values = _read(reduction, task)
    correction = fit_correction(data.read(task.draws.layout), values[0], advance)
    return toward(correction, reduction), replace(task, values=values)


def _read(reduction: Reduction, task: Task) -> tuple[np.ndarray, np.ndarray | None]:
    if task.values is not None:
        return task.values
    count, width = task.draws.layout.count, task.columns.width
    require_room(count, width, reduction.n, reduction.effort, 16 * count * width)
    return task.read()
