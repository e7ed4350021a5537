"""The rounds of a study: fit what has been run, decide whether to go on, and plan the next."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.uq.results.events import Chances, Event
from mcmc_psp.uq.results.fitted_runs import Block
from mcmc_psp.uq.results.kinds import could_be_cancellation
from mcmc_psp.uq.results.labelling import aimed_limits
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.checkpoint import OUTSKIRTS, Checkpoint
from mcmc_psp.uq.runs.planning import Lessons, Planner, planned_rows
from mcmc_psp.uq.surrogate.focusing import SIDES
from mcmc_psp.uq.surrogate.pairs import PAIRS

MIN_TAIL_ROUNDS = 2  # This many rounds follow the first, before a tolerance can end the study.
MAX_WATCHED_OUTPUTS = 32  # About this many outputs of a field aim the runs, for speed.
# New runs contradict the old if nearly all of at least a few lie far from the old runs' surrogate:
# by several of its predictive sds, and by a share of the output's sd that would matter.
MIN_OLD_RUNS = 8
MIN_NEW_RUNS = 4
CONTRADICTING_SHARE = 0.85
FAR_IN_PREDICTIVE_SDS = 3
FAR_IN_OUTPUT_SDS = 0.03


class Rounds:
    """The state of a study follows from its stored plan and runs alone, so any process finds it.

    ``status`` has the error after the last round, for a progress bar.
    """

    def __init__(self, planner: Planner, stored: Checkpoint, limit: Any) -> None:
        self._limit = limit
        self._planner, self._stored, self.n, self.status = planner, stored, planner.n, ""
        self._last_fit: tuple[tuple[int, bytes, bool], OutputGroups] | None = None

    def rows(self) -> Integers:
        """Those that have been planned. With weights, a row can stand several times."""
        return planned_rows(self._stored.rounds, self.n)[0]

    def due(self) -> list[int]:
        """The planned rows that have not been run, each once."""
        return [row for row in dict.fromkeys(self.rows().tolist()) if row not in self._stored.table]

    def plan(self) -> bool:
        """Store the next rounds, once none is due. False if the study has ended."""
        planner, stored, lessons = self._planner, self._stored, None
        if stored.rounds:
            # The plain surrogate alone plans the next round, unless that may go to a tail.
            is_last = len(self.rows()) == self.n
            _, groups = self.fit(
                is_last or planner.tolerance is not None or planner.tail is not None
            )
            if self._has_ended(groups):
                return False
            with single_threaded_blas():
                lessons = _lessons(groups, planner.chain.width, self._limits(groups))
        stored.add_rounds(planner.next_rounds(stored.rounds, lessons))
        return True

    def _limits(self, groups: OutputGroups) -> Floats | None:
        """Those that the tail's runs are aimed at, in the terms of the surrogate."""
        if self._limit is None:
            return None
        limits = aimed_limits(self._stored.table.outputs(), self._limit)
        return groups.kinds.finite_limits(limits, limits)[0]

    def _has_ended(self, groups: OutputGroups) -> bool:
        if not groups.known.any():
            return True  # The function fails everywhere, and further runs would too.
        tolerance, (thinning, chain_error) = self._planner.tolerance, self._errors(groups)
        self.status = f"error {np.hypot(thinning, chain_error):.3f} sd"
        # Even runs alone may look precise and still have missed a cliff in the tail.
        count = sum(planned.tail != OUTSKIRTS for planned in self._stored.rounds)
        tail_is_due = self._planner.tail is not None and count <= MIN_TAIL_ROUNDS
        is_precise = tolerance is not None and thinning < tolerance and not tail_is_due
        return is_precise or len(self.rows()) == self.n

    def _errors(self, groups: OutputGroups) -> tuple[float, float]:
        planner = self._planner
        return _relative_errors(groups, None if planner.tolerance is None else planner.tail)

    def fit(self, kriging: bool = True) -> tuple[Integers, OutputGroups]:
        """The sorted rows that have been run, and their answer."""
        rows, is_even = self._finished()
        request = self._stored.table.changes, rows.tobytes(), kriging
        if self._last_fit is None or self._last_fit[0] != request:
            self._last_fit = request, self._groups(rows, is_even, kriging)
        return rows, self._last_fit[1]

    def _finished(self) -> tuple[Integers, Mask]:
        rows, is_even = planned_rows(self._stored.rounds, self.n)
        order = [k for k in np.argsort(rows, kind="stable") if rows[k] in self._stored.table]
        return rows[order], is_even[order]

    def _groups(self, rows: Integers, is_even: Mask, kriging: bool) -> OutputGroups:
        values, outputs = self._stored.table.matrix(rows.tolist()), self._stored.table.outputs()
        slices = [
            (self._planner.chain_with_runs(self._stored.rounds), rows, np.arange(values.shape[1]))
        ]
        return OutputGroups(values, outputs, slices, is_representative=is_even, kriging=kriging)

    def has_aimed_at_tail(self) -> bool:
        """Whether any round went to a tail of the outputs."""
        return any(planned.tail not in (None, OUTSKIRTS) for planned in self._stored.rounds)

    def check_agreement(self, new_rows: list[int]) -> bool:
        """Warn if these runs contradict the others. False if there are too few to tell."""
        rows, is_even = self._finished()
        is_new, table = np.isin(rows, new_rows), self._stored.table
        if is_new.sum() < MIN_NEW_RUNS or np.sum(~is_new) < MIN_OLD_RUNS:
            return False
        old, new = self._groups(rows[~is_new], is_even[~is_new], True), rows[is_new]
        # Aimed runs seek surprises, so they are judged only if too few of the new ones are even.
        if np.sum(is_new & is_even) >= MIN_NEW_RUNS:
            new = rows[is_new & is_even]
        chain, values = (
            self._planner.chain_with_runs(self._stored.rounds),
            table.matrix(new.tolist()),
        )
        means, sds = old.predictions_at(chain.points(chain.positions(new)))
        allowed = np.maximum(FAR_IN_PREDICTIVE_SDS * sds, FAR_IN_OUTPUT_SDS * _spreads(old))
        allowed[:, old.kinds.is_constant] = np.inf  # They may only now have begun to vary.
        is_far = np.isfinite(values) & (np.abs(values - means) > allowed)
        if (changed := is_far.mean(0) >= CONTRADICTING_SHARE).any():
            names = listing(np.array(table.outputs().labels())[changed].tolist(), most=4)
            warn(
                PrecisionWarning,
                f"The new runs contradict the earlier ones in {names}: nearly all of them lie far "
                "from what those predict. If the function has changed, the answer is a blend of "
                "two functions. Then start again, with another checkpoint.",
            )
        return True

    def warn_of_shortfalls(self) -> None:
        """Say what a study that has ended did not achieve."""
        planner, (rows, groups) = self._planner, self.fit()
        if self.due() or not groups.known.any() or not self._has_ended(groups):
            return
        tolerance, (thinning, chain_error) = planner.tolerance, self._errors(groups)
        if planner.tail and not self.has_aimed_at_tail() and len(rows) < len(planner.chain.rows):
            warn(
                PrecisionWarning,
                "No run was aimed at the tail, so a rare way to fail may have been missed. Either "
                f"the {len(rows)} runs were used up by the even rounds, or the surrogate explains "
                "too little to find a tail. Raise n; with a checkpoint no run is repeated.",
            )
        if tolerance is not None and not thinning < tolerance:
            warn(
                PrecisionWarning,
                f"After {len(self._stored.table)} runs the thinning's error is {thinning:.3g} "
                f"posterior sds, above tolerance={tolerance}. Raise n; with a checkpoint no run "
                "is repeated.",
            )
        elif tolerance is not None and chain_error > tolerance:
            warn(
                PrecisionWarning,
                f"The chain's own error, {chain_error:.3g} posterior sds, has become the limit, "
                f"and is above tolerance={tolerance}. More runs cannot lower it: sample for "
                "longer, or pass model= or log_density=.",
            )


def _spreads(groups: OutputGroups) -> Floats:
    """Each output's sd among the representative runs; NaN if it has no surrogate."""
    sds = np.full(groups.values.shape[1], np.nan)
    for part in groups.parts:
        sds[part.columns] = part.y[part.is_representative].std(0) * part.scale
    return sds


def _lessons(groups: OutputGroups, width: int, limits: Floats | None) -> Lessons:
    """From some of the outputs, for draws with ``width`` columns."""
    step = math.ceil(groups.values.shape[1] / MAX_WATCHED_OUTPUTS)
    variables = groups.variables
    # Each variable's first output is among them, or a long field would hide a number beside it.
    watched = (np.arange(len(variables)) % step == 0) | (np.diff(variables, prepend=-1) != 0)
    pairs = None
    if limits is not None:
        # Those outputs matter whose runs came nearest to their limits.
        gaps = np.fmin.reduce(np.abs(groups.values - limits)) / _spreads(groups).clip(1e-300)
        watched = np.isin(np.arange(len(gaps)), np.argsort(gaps)[:MAX_WATCHED_OUTPUTS])
        chances = Chances(groups, Event.above(limits), None)
        pairs = None if chances.pairs is None else chances.sample(PAIRS)
    fits, surprise = [], dict[int, float]()
    for part in groups.parts:
        if watched[part.columns].any():
            block = Block(part, np.flatnonzero(watched[part.columns]))
            own = None if limits is None else (limits[block.columns] - block.centre) / block.scale
            fits.append((block.fit, own))
            squares = block.residuals**2
            ratios = np.mean(squares / squares.mean(0).clip(1e-300), axis=1)
            for row, ratio in zip(part.chain.rows[part.positions].tolist(), ratios, strict=True):
                surprise[row] = max(surprise.get(row, 0), ratio)
    return Lessons(groups.relevance(width), surprise, fits, pairs)


def _relative_errors(groups: OutputGroups, tail: str | None) -> tuple[float, float]:
    """The largest standard error of the thinning and of the chain, in sds of the runs.

    With a ``tail``, the first also covers the quantile at 1% or 99%.
    """
    means, sds = groups.finite_means, _spreads(groups)
    for part in groups.parts:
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
