"""When an error bar deserves less trust, and what the user is then told."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.stats import hypergeom

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.results.events import Chances, is_beyond_runs
from mcmc_psp.uq.results.labelling import RunRecord
from mcmc_psp.uq.results.output_groups import MIN_EXPLAINED, Means, OutputGroups, QuantileErrors
from mcmc_psp.uq.results.standard_errors import Z_95
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.surrogate.chain import Chain

MIN_RUNS = 16  # With fewer runs, a standard error is itself too uncertain.
FEW_RUNS = 5  # An event that fewer runs saw is rare.
MAX_KURTOSIS = 7  # Runs with a higher kurtosis have a heavy tail. Normal ones have 3.
MAX_IMBALANCE = 5  # Runs with a higher `Chain.imbalance` are lopsided. A random sample has 1.
MAX_REMOTE_SHARE = 0.003  # If more of the chain is remote from the runs, it gets a warning.
WELL_EXPLAINED = 0.7  # Sensitivities get a warning if they divide less of the variance than this.
MIN_CURVE_LENGTH = 8  # Along an axis of this length, equal values at either end get no warning.
CLUSTER_P_VALUE = 0.05  # Failed runs count as clustered at this level of significance.

_MORE_RUNS = (
    "Make more runs, and pass tail= if you have not. If your function returns a yes or a no, "
    "return the number behind it."
)


def _chain_remedy(groups: OutputGroups) -> str:
    """What would lower the chain's own error."""
    if any(part.chain.fault is not None for part in groups.parts):
        return "Use a chain that has converged"
    return "Sample for longer"


def _names(labels: list[str], mask: Mask) -> str:
    return listing([labels[j] for j in np.flatnonzero(mask)], most=4)


def mean_cautions(
    values: Floats,
    means: Means,
    labels: list[str],
    is_event: Mask,
    groups: OutputGroups,
    is_explained: Mask,
) -> list[str]:
    """The reasons for which the standard errors of these means may not be trusted.

    ``values`` are those of ``groups``, or say whether each of them passed a limit. An event
    that ``is_explained`` has a warning already, which says why its chance is rough.
    """
    runs, is_infinite, lines = np.sum(~np.isnan(values), axis=0), np.isinf(values).any(axis=0), []
    # An output that no run has, as on a map's masked land, is plainly NaN in the answer.
    too_few = (runs > 0) & ~is_infinite & ((runs < MIN_RUNS) | np.isnan(means.mean))
    if too_few.any():
        lines.append(
            "There are too few distinct runs for a reliable standard error of "
            f"{_names(labels, too_few)}. Make at least {MIN_RUNS}."
        )
    if is_infinite.any():
        lines.append(
            f"Some runs are infinite in {_names(labels, is_infinite)}, so the mean and sd are not "
            "finite. Chances and quantiles count those runs. If infinity marks a failed run, "
            "return NaN instead."
        )
    lines += _rare_events(values, means, labels, is_event & ~is_explained, _chain_remedy(groups))
    # Where the chain's own error is the larger, an unreliable thinning error matters little.
    matters = ~is_event & (means.thinning_se > means.chain_se)
    if (heavy := matters & (_kurtosis(values[groups.is_representative]) > MAX_KURTOSIS)).any():
        lines.append(
            f"The runs show a heavy tail in {_names(labels, heavy)}. Draws that were not run may "
            "move the mean by more than its standard error. Make more runs, or use quantiles or a "
            "logarithm."
        )
    return lines


def _kurtosis(values: Floats) -> Floats:
    """Of the finite values in each column; 0 if they are all equal."""
    is_finite = np.isfinite(values)
    counts, filled = is_finite.sum(0), np.where(is_finite, values, 0.0)
    centred = is_finite * (filled - filled.sum(0) / counts.clip(1))
    squares = (centred / np.abs(centred).max(0).clip(1e-300)) ** 2
    return np.asarray(counts * np.sum(squares**2, axis=0) / squares.sum(0).clip(1) ** 2)


def _rare_events(
    values: Floats, means: Means, labels: list[str], is_event: Mask, of_chain: str
) -> list[str]:
    """A line for each reason why the interval of a chance reaches 0 or 1, with its remedy."""
    runs, totals = np.sum(~np.isnan(values), axis=0), np.sum(values == 1, axis=0)
    rarer = np.minimum(means.mean, 1 - means.mean)
    rough = is_event & (2 * means.se > rarer)
    by_runs = rough & (means.thinning_se > means.chain_se)
    is_seen = np.minimum(totals, runs - totals) >= FEW_RUNS
    unreached = rough & ~by_runs & (rarer == 0)
    if_unreached = (
        "By the surrogate, no draw of the chain crosses the limit either, and more runs can only "
        f"find a cliff that it missed. If the limit can be crossed at all, {of_chain.lower()}."
    )
    lines = [
        f"{_how_few(totals[which], runs[which])} runs saw the event in {_names(labels, which)}, "
        f"so its chance is rough, and the standard error is only a bound. {remedy}"
        for which, remedy in ((by_runs & ~is_seen, _MORE_RUNS), (unreached, if_unreached))
        if which.any()
    ]
    if (by_runs & is_seen).any():
        names = _names(labels, by_runs & is_seen)
        lines.append(
            f"The surrogate is too uncertain near the limit of {names}, so the chance is rough. "
            "Make more runs. If that output is the worst of several, return each of those, and "
            "ask with joint=."
        )
    if (by_chain := rough & ~by_runs & ~unreached).any():
        lines.append(
            f"The chain has too few draws on one side of the event in {_names(labels, by_chain)}, "
            "so the chance and its standard error are rough, and the rarer side may be many times "
            f"likelier. More runs cannot help: {of_chain.lower()}."
        )
    return lines


def _how_few(seen: Floats, runs: Floats) -> str:
    """The start of a sentence about the runs that saw a rare event, or a nearly certain one."""
    total, missed = int(runs.max()), runs - seen
    if (seen <= missed).all():
        most = "Only" if np.ptp(seen) == 0 else "At most"
        return f"{most} {int(seen.max())} of the {total}" if seen.any() else f"None of the {total}"
    if (missed < seen).all():
        return f"All but {int(missed.max())} of the {total}" if missed.any() else f"All {total}"
    return f"Either very few or nearly all of the {total}"


MAX_BEYOND_RUNS = 0.9  # Runs on a limit leave about half of the failures further out than all.
MAX_CHANGED_BEYOND_RUNS = 0.05  # Of all the mass of inputs that were changed after the runs.
MIN_LEADING_DRAWS = (
    5  # If fewer independent draws carry half of a chance, the chain's tail decides.
)


def input_cautions(
    chances: Chances, seen: Floats, labels: list[str], groups: OutputGroups
) -> tuple[list[str], Mask]:
    """Why chances over random inputs are rough, and which are. ``seen`` is 1 or 0 by run."""
    if chances.pairs is None:
        return [], np.zeros(len(labels), bool)
    summary, lines = chances.summary, []
    is_unseen = ~(seen == (summary.means.mean <= 0.5)).any(axis=0)
    beyond = (is_unseen & (summary.means.se > 0)) | (summary.beyond_runs > MAX_BEYOND_RUNS)
    if chances.instead is not None and groups.parts:
        pairs = chances.sample(1)
        beyond |= pairs.weights @ is_beyond_runs(groups.parts[0], pairs) > MAX_CHANGED_BEYOND_RUNS
    if beyond.any():
        lines.append(
            f"The chance in {_names(labels, beyond)} is decided beyond the range of the runs, "
            "where the surrogate extrapolates, so it may be off by more than its standard error. "
            "Make more runs, with tail= and limit=, and with inputs that reach that far. If the "
            "output is clipped at the limit, return it unclipped."
        )
    if (few := summary.leading_draws < MIN_LEADING_DRAWS).any():
        lines.append(
            f"A few draws of the chain carry most of the chance in {_names(labels, few)}, so the "
            "posterior's own tail decides it, and it may be many times larger. More runs cannot "
            f"help: {_chain_remedy(groups).lower()}."
        )
    return lines, beyond | few


def quantile_cautions(levels: Floats, errors: QuantileErrors, record: RunRecord) -> list[str]:
    """A line if a quantile's interval reaches the end of its distribution."""
    # A quantile without any error lies on a value that many runs share, such as a bound.
    beyond = (Z_95 * np.hypot(*errors.level_errors) > np.minimum(levels, 1 - levels)[:, None]) & (
        errors.se != 0
    )
    of_runs = np.greater(*errors.level_errors)
    if record.inputs:  # The inputs can be followed further out than any run has been.
        quantiles, values = record.groups.quantiles(levels), record.groups.values
        unseen = (quantiles > np.fmax.reduce(values)) | (quantiles < np.fmin.reduce(values))
        beyond, of_runs = beyond | (unseen & (errors.se != 0)), of_runs | unseen
    if not beyond.any():
        return []
    labels, remedy = record.outputs.labels(), _chain_remedy(record.groups)
    if of_runs[beyond].any():
        remedy = "Make more runs, and pass tail= if you have not"
    return [
        f"The quantile at {listing(f'{q:g}' for q in levels[beyond.any(axis=1)])} of "
        f"{_names(labels, beyond.any(axis=0))} is further out than the runs and the chain can "
        f"support. It may be off by more than its standard error. {remedy}."
    ]


def sensitivity_cautions(explained: Floats, labels: list[str]) -> list[str]:
    """A line if the surrogate misses much of an output."""
    if not (little := explained < WELL_EXPLAINED).any():
        return []
    return [
        f"The surrogate explains as little as {explained[little].min():.0%} of the variance of "
        f"{_names(labels, little)}. The sensitivities divide only that part, and are NaN if it is "
        f"below {MIN_EXPLAINED:.0%}. The function may be noisy or rough. If it is not, "
        "make more runs."
    ]


def run_cautions(record: RunRecord) -> list[str]:
    """The reasons to distrust every answer from these runs."""
    groups, outputs, lines = record.groups, record.outputs, _failures(record)
    labels, count, kinds = outputs.labels(), len(groups.values), groups.kinds
    # A yes or a no that never came has a warning, and a wider bar, of its own.
    equal = kinds.is_constant & ~kinds.is_yes_or_no & ~_fixed_edges(kinds.is_constant, outputs)
    if count > 1 and equal.any():
        names = _names(labels, equal)
        lines.append(
            f"All {count} runs gave the same value of {names}. That is no proof that it is "
            f"constant: it may differ, by any amount, on up to {min(3 / count, 1):.1%} of the "
            "posterior. If it can, return the number behind it, such as the margin to damage, or "
            "make more runs."
        )
    absent = outputs.whole_variables(~groups.known.any(axis=0))
    if absent.any() and not absent.all():
        lines.append(
            f"No run gave a value of {_names(labels, absent)}. If that is a fault, mend "
            "the function; with a checkpoint, then pass retry=True."
        )
    if any(part.imbalance > MAX_IMBALANCE for part in groups.parts):
        lines.append(
            "The runs do not cover the chain evenly, so the surrogate must extrapolate. The bar "
            "was widened, and may still be too narrow. Add runs from the rest of the chain."
        )
    elif (
        remote := max((part.remote_share for part in groups.parts), default=0)
    ) > MAX_REMOTE_SHARE:
        lines.append(
            f"About {remote:.1%} of the chain lies far from every run, as a small mode or a heavy "
            "tail does. The bar was widened, but the function may do anything there. Add runs "
            "from those draws, as propagate does."
        )
    # Slices may have the same fault, and one line says enough.
    chains = (chain_cautions(part.chain, record.parameters) for part in groups.parts)
    return lines + next(filter(None, chains), [])


def chain_cautions(chain: Chain, parameters: list[str]) -> list[str]:
    """A line if the chain has not converged. ``parameters`` names the columns of its matrix."""
    if chain.fault is None:
        return []
    seen = chain.fault.message.format(parameters[chain.columns[chain.fault.column]])
    return [f"The chain has not converged, so any answer may miss its error bar: {seen}."]


def _fixed_edges(constant: Mask, outputs: Outputs) -> Mask:
    """The ends of curves and the borders of fields that vary inside. Those are often prescribed."""
    edges = []
    for field in outputs.columns.split(constant, cast=False).values():
        interior = [slice(1, -1) if n >= MIN_CURVE_LENGTH else slice(None) for n in field.shape]
        is_edge = np.ones(field.shape, bool)
        is_edge[tuple(interior)] = False
        edges.append((is_edge & ~field.all()).ravel())
    return np.hstack(edges)


def _failures(record: RunRecord) -> list[str]:
    """A line if any run lacks a value that another has: how many, why, and where they lie."""
    values, errors = record.groups.values, map(str, record.about_runs().get("error", []))
    missing = np.isnan(values)
    if not missing.all():
        missing = missing & ~missing.all(axis=0)
    failed = missing.any(axis=1)
    if not failed.any():
        return []
    line = f"{failed.sum()} of {len(values)} runs gave NaN or failed, in "
    line += f"{_names(record.outputs.labels(), missing.any(axis=0))}."
    if raised := Counter(error for error in errors if error):
        line += f" {raised.total()} raised an error, such as {raised.most_common(1)[0][0][:200]!r}."
    if missing.all():
        return [
            f"{line} So there is no answer. Mend the function; with a checkpoint, then pass "
            "retry=True."
        ]
    return [
        f"{line} {_where(failed, record)} The surrogate stands in for them, so the "
        "answer cannot be trusted if the function fails where its values would be unusual. With a "
        "checkpoint, retry=True runs them again."
    ]


def _where(failed: Mask, record: RunRecord) -> str:
    """The one cut, in one parameter, that best parts the failed runs from the rest."""
    count, total = len(failed), int(failed.sum())
    if record.rows is None or not record.groups.parts or total == count:
        return ""
    chain = record.groups.parts[0].chain
    inputs = chain.values(
        chain.positions(record.rows if record.numbers is None else record.numbers)
    )
    parameters = [record.parameters[j] for j in chain.columns]
    best, sizes = (1.0, ""), np.arange(1, count)
    for sign, side in (1, "at most"), (-1, "at least"):
        order = np.argsort(sign * inputs, axis=0, kind="stable")[:-1]
        inside = np.cumsum(failed[order], axis=0)
        expected, spread = sizes * total / count, np.sqrt(sizes * (count - sizes))
        excess = (inside - expected[:, None]) / spread[:, None]
        k, j = np.unravel_index(excess.argmax(), excess.shape)
        p_value = float(hypergeom.sf(inside[k, j] - 1, count, total, sizes[k]))
        text = (
            f"They cluster where {parameters[j]} is {side} {inputs[order[k, j], j]:.4g}: "
            f"{inside[k, j]} of the {sizes[k]} runs there failed."
        )
        best = min(best, (p_value, text))
    # Each parameter has two sides, and each side a few cuts that differ.
    if best[0] * 4 * len(parameters) < CLUSTER_P_VALUE:
        return best[1]
    return "No one parameter sets them apart."
