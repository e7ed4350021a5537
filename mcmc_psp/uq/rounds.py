"""The rounds of ``propagate``: run, fit, and decide whether to go on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.execute import Runs
from mcmc_psp.uq.runs.planning import Planner


def run_rounds(
    planner: Planner, runs: Runs, report: Callable[[int, str], None]
) -> tuple[Integers, OutputGroups]:
    """The sorted rows that were run, and their answer."""
    rows, groups, status = np.empty(0, np.int64), None, ""
    waiting = [np.array(r["rows"], np.int64) for r in planner.stored.rounds]
    runs.load([row for stored in waiting for row in stored.tolist()][: planner.n])
    width, tolerance = planner.chain.valid.sample.matrix.shape[1], planner.tolerance

    def show() -> None:
        report(len(runs.table), status)

    while True:
        if waiting:
            new = waiting.pop(0)[: planner.n - len(rows)]
        else:
            new = planner.next_round(rows, None if groups is None else groups.relevance(width))
        runs.run(new, show)
        rows = np.sort(np.hstack([rows, new]))
        if (
            waiting
            and len(rows) < planner.n
            and all(row in runs.table for row in waiting[0].tolist())
        ):
            continue  # Runs that are stored cost nothing, so they are all used.
        values = runs.table.matrix(rows.tolist())
        slices = [(planner.chain, rows, np.arange(values.shape[1]))]
        groups = OutputGroups(values, runs.table.outputs().events(values), slices)
        if not groups.known.any():
            return rows, groups  # The function fails everywhere, and further runs would too.
        thinning, own = _relative_errors(groups)
        status = f"error {np.hypot(thinning, own):.3f} sd"
        show()
        if len(rows) == planner.n or (tolerance is not None and thinning < tolerance):
            break
    if tolerance is not None and not thinning < tolerance:
        warn(
            PrecisionWarning,
            f"After {len(runs.table)} runs the thinning's error is {thinning:.3g} posterior "
            f"sds, above tolerance={tolerance}. Raise n; with a checkpoint no run is repeated.",
        )
    elif tolerance is not None and own > tolerance:
        warn(
            PrecisionWarning,
            f"The chain's own error, {own:.3g} posterior sds, has become the limit, and is above "
            f"tolerance={tolerance}. More runs cannot lower it: sample for longer, or pass model= "
            "or log_density=.",
        )
    return rows, groups


def _relative_errors(groups: OutputGroups) -> tuple[float, float]:
    """The largest standard error of the thinning and of the chain, in sds of the runs."""
    means, sds = groups.finite_means(), groups.gather(1, lambda _, part: part.values.std(0))[0]
    if np.isnan(sds).all():
        return np.inf, np.inf
    # An output that has not varied yet has no sd to be measured in, and holds up no other.
    varies = (sds > 0) & ~groups.constant
    if not varies.any():
        # If n runs agree, other values have a chance of at most 3 / n, with 95% confidence.
        return 3 / groups.known.sum(0).max(), 0.0
    thinning, own = (np.array(means[1:])[:, varies] / sds[varies]).max(axis=1)
    return float(thinning), float(own)
