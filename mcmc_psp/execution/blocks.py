"""Reducing all the draws together: at once if they are few, or else block by block.

Each block of a long chain is first reduced to a few draws, weighted by the block's mass. The
same blocks are used in memory, from a file and on Dask, so that all three choose the same draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import check_size, check_weights
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import serial, spans
from mcmc_psp._utils.progress import Advance, portion, silent
from mcmc_psp.adapters.reading import is_dask, read_all, read_rows
from mcmc_psp.execution.plan import Plan, Reducer
from mcmc_psp.preprocess.valid_draws import padding_rows
from mcmc_psp.reduction.run import Job, Outcome
from mcmc_psp.reduction.subset.search import require_room

BLOCK_VALUES = 2**23
LEAST_BLOCK_ROWS = 2**14
_BLOCKS_AT_ONCE = 4  # so many blocks are still read and reduced as one


@dataclass(frozen=True)
class _Digest:
    """The draws that stand for one block."""

    rows: Integers
    values: np.ndarray
    masses: Floats
    nonfinite: Mask


def reduce_together(plan: Plan, advance: Advance) -> Outcome:
    """The rows or points for a plan without slices."""
    reducer = plan.reducer
    job, count, width = reducer.job, plan.layout.count, reducer.columns.width
    keep = None if plan.keep is None else plan.keep.values
    size = max(LEAST_BLOCK_ROWS, BLOCK_VALUES // width)
    if count > _BLOCKS_AT_ONCE * size and count > 32 * job.n:
        require_room(size, width, job.n, job.settings.effort, 16 * size * width)
        return _reduce_by_blocks(plan, size, keep, advance)

    require_room(count, width, job.n, job.settings.effort, 16 * count * width)
    variables = plan.inputs
    if any(map(is_dask, variables)):
        import dask

        variables = list(dask.compute(*variables))
    matrix, weights = _unpack(reducer, [read_all(v, plan.layout) for v in variables])
    return reducer(matrix, advance, weights, keep)


def _unpack(reducer: Reducer, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    fields = len(reducer.columns.fields)
    return reducer.columns.join(arrays[:fields]), arrays[fields] if len(arrays) > fields else None


def _reduce_by_blocks(plan: Plan, size: int, keep: np.ndarray | None, advance: Advance) -> Outcome:
    reducer = plan.reducer
    job, layout = reducer.job, plan.layout
    per_block = max(1024, min(job.n, size // 32), 16 * job.n * size // layout.count)
    require_memory(
        (layout.count // size + 1) * per_block * (24 * reducer.columns.width + 128),
        f"Reducing {layout.count:,} draws of {reducer.columns.width:,} parameters by blocks",
        "Steer by fewer variables (var_names=), or thin a part of the chain at a time.",
    )
    blocks = spans(layout.count, size)
    kept = keep if keep is not None and job.method == "draws" else np.empty(0, np.int64)

    def arguments(span: slice) -> tuple[Any, ...]:
        rows = np.arange(span.start, span.stop)
        arrays = [read_rows(variable, layout, rows) for variable in plan.inputs]
        return (
            arrays,
            reducer,
            span.start,
            per_block,
            kept[(kept >= span.start) & (kept < span.stop)],
        )

    if any(map(is_dask, plan.inputs)):
        import dask

        tasks = [dask.delayed(_digest_on_worker)(*arguments(span)) for span in blocks]
        digests = dask.compute(*tasks)
    else:
        share = portion(advance, 1 / len(blocks))
        digests = tuple(_digest(share, *arguments(span)) for span in blocks)
    return _merge(plan, digests, keep)


def _digest_on_worker(*arguments: Any) -> _Digest:
    with serial():
        return _digest(silent, *arguments)


def _digest(
    advance: Advance,
    arrays: Sequence[np.ndarray],
    reducer: Reducer,
    first: int,
    n: int,
    kept: Integers,
) -> _Digest:
    matrix, weights = _unpack(reducer, arrays)
    present = ~padding_rows(matrix)
    mass = present.astype(float)
    if weights is not None:
        mass = check_weights(np.where(present, weights, 0), len(matrix))
    rows, nonfinite = np.flatnonzero(mass), np.zeros(matrix.shape[1], bool)
    masses = mass[rows]
    if len(rows) > (n := n + len(kept)):
        job = Job(n, reducer.job.settings.spawn(first), shares=reducer.job.shares)
        outcome = job.run(matrix, advance, weights, np.unique(kept) - first)
        rows, repeats = np.unique(outcome.result, return_counts=True)
        masses, nonfinite = repeats * (mass.sum() / n), outcome.nonfinite
    return _Digest(first + rows, matrix[rows], masses, nonfinite)


def _merge(plan: Plan, digests: Sequence[_Digest], keep: np.ndarray | None) -> Outcome:
    job = plan.reducer.job
    rows = np.hstack([digest.rows for digest in digests])
    if plan.weights is None:
        check_size(job.n, len(rows), " that are not padding (NaN throughout)")
    elif not len(rows):
        raise ValueError("The weights are all zero. Give at least one draw a positive weight.")
    values = np.vstack([digest.values for digest in digests])
    masses = np.hstack([digest.masses for digest in digests])
    nonfinite = np.any([digest.nonfinite for digest in digests], axis=0)
    starts = None if job.starts is None else np.searchsorted(rows, job.starts)
    if job.method != "draws":
        values = np.where(nonfinite, np.inf, values)
        return plan.reducer(values, silent, masses, keep)
    final = replace(job, starts=starts, shares=plan.reducer.columns.shares() * ~nonfinite)
    outcome = final.run(values, silent, masses, None if keep is None else rows.searchsorted(keep))
    return Outcome(rows[outcome.result], outcome.nonfinite | nonfinite, outcome.steered)
