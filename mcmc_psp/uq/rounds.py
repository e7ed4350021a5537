"""The rounds of ``propagate``: run, fit, and decide whether to go on."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.uq.results.fitted_runs import Block
from mcmc_psp.uq.results.kinds import could_be_cancellation
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.checkpoint import OUTSKIRTS, Checkpoint
from mcmc_psp.uq.runs.execute import Runs
from mcmc_psp.uq.runs.planning import Lessons, Planner, planned_rows
from mcmc_psp.uq.surrogate.focusing import SIDES

MIN_TAIL_ROUNDS = 2  # This many rounds follow the first, before a tolerance can end the study.
MAX_WATCHED_OUTPUTS = 32  # About this many outputs of a field aim the runs, for speed.


def run_rounds(
    planner: Planner, stored: Checkpoint, runs: Runs, report: Callable[[int, str], None]
) -> tuple[Integers, OutputGroups]:
    """The sorted rows that were run, and their answer."""
    tolerance, tail, status = planner.tolerance, planner.tail, ""
    runs.load(planned_rows(stored.rounds, planner.n)[0].tolist())
    if not stored.rounds:
        stored.add_rounds(planner.next_rounds([], None))

    def show() -> None:
        report(len(runs.table), status)

    while True:
        rows, is_even = planned_rows(stored.rounds, planner.n)
        runs.run(rows, show)
        order = np.argsort(rows, kind="stable")
        rows, is_even, is_last = rows[order], is_even[order], len(rows) == planner.n
        values = runs.table.matrix(rows.tolist())
        slices = [(planner.chain, rows, np.arange(values.shape[1]))]
        # The plain surrogate alone plans the next round, unless that may go to a tail.
        kriging = is_last or tolerance is not None or tail is not None
        outputs = runs.table.outputs()
        groups = OutputGroups(values, outputs, slices, is_representative=is_even, kriging=kriging)
        if not groups.known.any():
            return rows, groups  # The function fails everywhere, and further runs would too.
        thinning, chain_error = _relative_errors(groups, None if tolerance is None else tail)
        status = f"error {np.hypot(thinning, chain_error):.3f} sd"
        show()
        # Even runs alone may look precise and still have missed a cliff in the tail.
        tails = [planned.tail for planned in stored.rounds if planned.tail != OUTSKIRTS]
        tail_is_due = tail is not None and len(tails) <= MIN_TAIL_ROUNDS
        if is_last or (tolerance is not None and thinning < tolerance and not tail_is_due):
            break
        with single_threaded_blas():
            lessons = _lessons(groups, planner.chain.valid.sample.matrix.shape[1])
        stored.add_rounds(planner.next_rounds(stored.rounds, lessons))
    if tail is not None and not any(tails) and len(rows) < len(planner.chain.rows):
        warn(
            PrecisionWarning,
            "No run was aimed at the tail, so a rare way to fail may have been missed. Either the "
            f"{len(rows)} runs were used up by the even rounds, or the surrogate explains too "
            "little to find a tail. Raise n; with a checkpoint no run is repeated.",
        )
    if tolerance is not None and not thinning < tolerance:
        warn(
            PrecisionWarning,
            f"After {len(runs.table)} runs the thinning's error is {thinning:.3g} posterior "
            f"sds, above tolerance={tolerance}. Raise n; with a checkpoint no run is repeated.",
        )
    elif tolerance is not None and chain_error > tolerance:
        warn(
            PrecisionWarning,
            f"The chain's own error, {chain_error:.3g} posterior sds, has become the limit, and "
            f"is above tolerance={tolerance}. More runs cannot lower it: sample for longer, or "
            "pass model= or log_density=.",
        )
    return rows, groups


def _lessons(groups: OutputGroups, width: int) -> Lessons:
    """From some of the outputs, for draws with ``width`` columns."""
    step = math.ceil(groups.values.shape[1] / MAX_WATCHED_OUTPUTS)
    variables = groups.variables
    # Each variable's first output is among them, or a long field would hide a number beside it.
    watched = (np.arange(len(variables)) % step == 0) | (np.diff(variables, prepend=-1) != 0)
    fits, surprise = [], dict[int, float]()
    for part in groups.parts:
        if watched[part.columns].any():
            block = Block(part, np.flatnonzero(watched[part.columns]))
            fits.append(block.fit)
            squares = block.residuals**2
            ratios = np.mean(squares / squares.mean(0).clip(1e-300), axis=1)
            for row, ratio in zip(part.chain.rows[part.positions].tolist(), ratios, strict=True):
                surprise[row] = max(surprise.get(row, 0), ratio)
    return Lessons(groups.relevance(width), surprise, fits)


def _relative_errors(groups: OutputGroups, tail: str | None) -> tuple[float, float]:
    """The largest standard error of the thinning and of the chain, in sds of the runs.

    With a ``tail``, the first also covers the quantile at 1% or 99%.
    """
    means, sds = groups.finite_means, np.full(groups.values.shape[1], np.nan)
    for part in groups.parts:
        sds[part.columns] = part.y[part.is_representative].std(0) * part.scale
        # Rounding error that no parameter explains would never reach the tolerance.
        if len(tiny := np.flatnonzero(could_be_cancellation(part.values))):
            is_noise = part.surrogate.fit(tiny).unexplained > 0.5
            sds[part.columns[tiny[is_noise]]] = 0
    if np.isnan(sds).all():
        return np.inf, np.inf
    # An output that has not varied yet has no sd to be measured in, and holds up no other.
    varies = (sds > 0) & ~groups.kinds.is_constant
    if not varies.any():
        # If n runs agree, other values have a chance of at most 3 / n, with 95% confidence.
        return 3 / groups.known.sum(0).max(), 0.0
    thinning, chain_error = (np.array(means[1:])[:, varies] / sds[varies]).max(axis=1)
    if tail is not None:
        levels = 0.5 + 0.49 * np.array(SIDES[tail])
        errors = groups.quantile_errors(levels).thinning_se
        thinning = max(thinning, np.max(errors[:, varies] / sds[varies]))
    return float(thinning), float(chain_error)
