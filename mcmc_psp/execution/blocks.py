"""Reducing a chain that is too long to hold, block by block.

Each block is first reduced to a few draws, which share out the block's weight. The result is then
chosen among those. The blocks are the same in memory, from a file and on Dask, so that all three
choose the same draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp._utils.parallel import serial, spans
from mcmc_psp._utils.progress import Advance, portion, silent
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.reading import is_dask, read_rows
from mcmc_psp.execution.task import Task, reduce_matrix
from mcmc_psp.preprocess.valid_draws import padding_rows, require_enough, row_weights
from mcmc_psp.reduction.run import Outcome, Reduction
from mcmc_psp.reduction.subset.search import MOST_CANDIDATES, require_room

BLOCK_VALUES = 2**23
LEAST_BLOCK_ROWS = 2**14
_MOST_BLOCKS_HELD = 4  # A chain of up to this many blocks is simply reduced whole.


@dataclass(frozen=True)
class _BlockSummary:
    """The weighted draws that stand for one block."""

    rows: Integers
    values: np.ndarray
    weights: Floats
    nonfinite: Mask


def needs_blocks(reduction: Reduction, task: Task) -> bool:
    """Whether the chain is long, and n so much smaller that the summaries would save memory."""
    if reduction.target is not None:  # A correction has already read every draw.
        return False
    return task.draws.layout.count > max(_MOST_BLOCKS_HELD * _block_rows(task), 32 * reduction.n)


def reduce_by_blocks(reduction: Reduction, task: Task, advance: Advance) -> Outcome:
    """Summarise each block, here or as a Dask task, and reduce the summaries."""
    n, layout, width, size = reduction.n, task.draws.layout, task.columns.width, _block_rows(task)
    require_room(size, width, n, reduction.effort, 16 * size * width)
    # The summaries together offer at least 16 candidates for each draw of the result.
    per_block = max(1024, min(n, size // 32), 16 * n * size // layout.count)
    require_memory(
        (layout.count // size + 1) * per_block * (24 * width + 128),
        f"Reducing {layout.count:,} draws of {width:,} parameters by blocks",
        f"Select by fewer variables ({option('var_names')}), or thin a part of the chain at a "
        "time.",
    )
    of_block = replace(reduction, n=per_block, method="draws", chain_starts=None)
    of_block = replace(of_block, ties=None, distinct=False)
    keep = None if task.keep is None else task.keep.values
    kept_rows = np.empty(0, np.int64) if keep is None or reduction.gives_points else keep
    blocks, inputs = spans(layout.count, size), task.inputs()

    def arguments(span: slice) -> tuple[Any, ...]:
        rows = np.arange(span.start, span.stop)
        arrays = [_as_argument(read_rows(variable, layout, rows)) for variable in inputs]
        weights = None if task.draws.weights is None else arrays.pop()
        kept = kept_rows[(kept_rows >= span.start) & (kept_rows < span.stop)]
        return of_block, task.columns, arrays, weights, span.start, kept

    if any(map(is_dask, inputs)):
        import dask

        tasks = [dask.delayed(_on_worker)(*arguments(span)) for span in blocks]
        summaries = dask.compute(*tasks)
    else:
        share = portion(advance, 1 / len(blocks))
        summaries = tuple(_summarise(share, *arguments(span)) for span in blocks)
    return _merge(reduction, task, summaries, keep)


def _block_rows(task: Task) -> int:
    return max(LEAST_BLOCK_ROWS, BLOCK_VALUES // task.columns.width)


def _as_argument(array: Any) -> Any:
    """A block's values for its task.

    Dask would optimise each block's graph on its own, and so compute a chunk of the source again
    for every block that is cut from it. Left as they are, the graphs share their chunks.
    """
    if isinstance(array, np.ndarray):
        return array
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def _on_worker(*arguments: Any) -> _BlockSummary:
    with serial():
        return _summarise(silent, *arguments)


def _summarise(
    advance: Advance,
    reduction: Reduction,
    columns: Columns,
    arrays: Sequence[np.ndarray],
    weights: np.ndarray | None,
    first_row: int,
    kept: Integers,
) -> _BlockSummary:
    matrix = columns.join(arrays)
    mass = row_weights(~padding_rows(matrix), weights)
    rows, nonfinite = np.flatnonzero(mass), np.zeros(matrix.shape[1], bool)
    masses = mass[rows]
    if len(rows) > (n := reduction.n + len(kept)):
        of_block = replace(reduction.spawn(first_row), n=n)
        outcome = of_block.run(matrix, advance, weights, np.unique(kept) - first_row)
        rows, repeats = np.unique(outcome.result, return_counts=True)
        masses, nonfinite = repeats * (mass.sum() / n), outcome.nonfinite
    return _BlockSummary(first_row + rows, matrix[rows], masses, nonfinite)


def _merge(
    reduction: Reduction, task: Task, summaries: Sequence[_BlockSummary], keep: np.ndarray | None
) -> Outcome:
    if reduction.ties is not None:
        summaries = [*summaries, _tied_candidates(reduction, reduction.ties, task, keep)]
    rows = np.hstack([summary.rows for summary in summaries])
    require_enough(reduction.n, len(rows), task.draws.weights is not None)
    values = np.vstack([summary.values for summary in summaries])
    weights = np.hstack([summary.weights for summary in summaries])
    # The draw that held a NaN may be in no summary, but its column must still be left out.
    nonfinite = np.any([summary.nonfinite for summary in summaries], axis=0)
    if reduction.gives_points:
        values = np.where(nonfinite, np.inf, values)
        return reduce_matrix(reduction, task.columns, values, silent, weights, keep)
    final = replace(reduction, column_weights=task.columns.weights() * ~nonfinite)
    first = 0  # The candidates start here, and are sorted from here on.
    if reduction.ties is not None:
        first = len(rows) - len(summaries[-1].rows)
        final = replace(final, ties=np.arange(first, len(rows)).reshape(len(reduction.ties), -1))
    elif reduction.chain_starts is not None:
        final = replace(final, chain_starts=np.searchsorted(rows, reduction.chain_starts))
    kept = None if keep is None else first + rows[first:].searchsorted(keep)
    outcome = final.run(values, silent, weights, kept)
    return Outcome(rows[outcome.result], outcome.nonfinite | nonfinite, outcome.informed)


def _tied_candidates(
    reduction: Reduction, ties: Integers, task: Task, keep: np.ndarray | None
) -> _BlockSummary:
    """Random draw numbers of every chain, as the summaries seldom hold a number in all of them.

    Their weights are negligible, so that they can be chosen but do not change the target.
    """
    chains, length = ties.shape
    wanted = max(MOST_CANDIDATES, 8 * reduction.n) // chains + 1
    numbers = reduction.spawn(ties.size).rng().choice(length, min(wanted, length), replace=False)
    rows = ties[:, np.union1d(numbers, numbers if keep is None else keep % length)].ravel()
    matrix, weights = task.read(rows)
    mass = row_weights(~padding_rows(matrix), weights)
    return _BlockSummary(rows, matrix, 1e-12 * mass, np.zeros(matrix.shape[1], bool))
