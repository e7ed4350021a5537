"""The rounds of ``propagate``: run, fit, and decide whether to go on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Integers, Mask
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.execute import Runs
from mcmc_psp.uq.runs.planning import Planner
from mcmc_psp.uq.surrogate.focusing import SIDES, focused_runs

EVEN_SHARE = 0.6  # With ``tail=``, this share of the runs is spread evenly over the chain.
MIN_EVEN_RUNS = 16  # Fewer would give no reliable error bar.
TAIL_ROUNDS = 3  # The other runs come in this many rounds, each of which learns from the last.
MIN_TAIL_ROUNDS = 2  # This many rounds follow the first, before a tolerance can end the study.
MAX_FOCUSED_OUTPUTS = 32  # About this many outputs of a field choose the tail's runs, for speed.


def run_rounds(
    planner: Planner, runs: Runs, tail: str | None, report: Callable[[int, str], None]
) -> tuple[Integers, OutputGroups]:
    """The sorted rows that were run, and their answer."""
    rows, is_even, groups, status = np.empty(0, np.int64), np.empty(0, bool), None, ""
    waiting, tolerance = list(planner.stored.rounds), planner.tolerance
    rounds_done = 0
    runs.load([row for stored in waiting for row in stored["rows"]][: planner.n])

    def show() -> None:
        report(len(runs.table), status)

    while True:
        plan = waiting.pop(0) if waiting else _plan_round(planner, tail, rows, is_even, groups)
        new = np.array(plan["rows"][: planner.n - len(rows)], np.int64)
        runs.run(new, show)
        rounds_done += 1
        rows = np.hstack([rows, new])
        is_even = np.hstack([is_even, [not plan.get("tail")] * len(new)])
        order = np.argsort(rows, kind="stable")
        rows, is_even, is_last = rows[order], is_even[order], len(rows) == planner.n
        if waiting and not is_last and all(row in runs.table for row in waiting[0]["rows"]):
            continue  # Runs that are stored cost nothing, so they are all used.
        values = runs.table.matrix(rows.tolist())
        slices = [(planner.chain, rows, np.arange(values.shape[1]))]
        # Screening alone plans the next even round, and that needs no kriging.
        kriging = is_last or tolerance is not None or tail is not None
        outputs = runs.table.outputs()
        groups = OutputGroups(values, outputs, slices, is_representative=is_even, kriging=kriging)
        if not groups.known.any():
            return rows, groups  # The function fails everywhere, and further runs would too.
        thinning, chain_error = _relative_errors(groups, None if tolerance is None else tail)
        status = f"error {np.hypot(thinning, chain_error):.3f} sd"
        show()
        # Even runs alone may look precise and still have missed a cliff in the tail.
        tail_is_due = tail is not None and rounds_done <= MIN_TAIL_ROUNDS
        if is_last or (tolerance is not None and thinning < tolerance and not tail_is_due):
            break
    if tail is not None and is_even.all() and len(rows) < len(planner.chain.rows):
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


def _plan_round(
    planner: Planner, tail: str | None, rows: Integers, is_even: Mask, groups: OutputGroups | None
) -> dict[str, Any]:
    """Choose the next round and store it. ``is_even`` marks the rows that were spread evenly."""
    even, focused = int(is_even.sum()), int((~is_even).sum())
    n = most_even = planner.n - focused
    if tail is not None:
        most_even = min(n, max(math.ceil(EVEN_SHARE * planner.n), MIN_EVEN_RUNS))
        if groups is not None and (count := _tail_size(planner, even, focused, most_even)):
            if len(new := _focused_rows(groups, tail, planner, rows, count)):
                planner.stored.add_round(planner.n, new.tolist(), False, tail)
                return planner.stored.rounds[-1]
            # The surrogate cannot find the tail yet, but may after one more even round.
            most_even = min(n, even + count)
    width = planner.chain.valid.sample.matrix.shape[1]
    relevance = None if groups is None else groups.relevance(width)
    # The even runs are always a part of the best n, so that they can go on to be all of it.
    planner.next_round(rows[is_even], relevance, n, planner.next_size(even, most_even))
    return planner.stored.rounds[-1]


def _tail_size(planner: Planner, even: int, focused: int, most_even: int) -> int:
    """How many runs the tail should get now; 0 if it is the turn of even ones."""
    left, ratio = planner.n - even - focused, 1 / EVEN_SHARE - 1
    size = math.ceil(ratio * even / TAIL_ROUNDS)
    if even >= most_even:
        return min(size, left)
    # A study that may stop at its tolerance cannot leave the tail until the end.
    return min(size, left) if planner.tolerance is not None and focused < ratio * even else 0


def _focused_rows(
    groups: OutputGroups, tail: str, planner: Planner, rows: Integers, count: int
) -> Integers:
    chain, fits = planner.chain, []
    step = math.ceil(groups.values.shape[1] / MAX_FOCUSED_OUTPUTS)
    variables = groups.variables
    # Each variable's first output is among them, or a long field would hide a number beside it.
    watched = (np.arange(len(variables)) % step == 0) | (np.diff(variables, prepend=-1) != 0)
    with single_threaded_blas():
        for part in groups.parts:
            if watched[part.columns].any():
                fits.append(part.surrogate.fit(np.flatnonzero(watched[part.columns])))
        return chain.rows[focused_runs(chain, fits, tail, chain.positions(rows), count)]


def _relative_errors(groups: OutputGroups, tail: str | None) -> tuple[float, float]:
    """The largest standard error of the thinning and of the chain, in sds of the runs.

    With a ``tail``, the first also covers the quantile at 1% or 99%.
    """
    means, sds = groups.finite_means, np.full(groups.values.shape[1], np.nan)
    for part in groups.parts:
        sds[part.columns] = part.values[part.is_representative].std(0)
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
