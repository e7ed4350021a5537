"""When an error bar deserves less trust, and what the user is then told."""

from __future__ import annotations

from functools import partial

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.means import Means
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.output_labels import Outputs

_MORE_RUNS = (
    "Make more runs, with tail=; and if your function returns a yes or a no, return the number "
    "behind it."
)
_LONGER_CHAIN = (
    "By the surrogate, no draw of the chain crosses the limit either. More runs can only find a "
    "cliff that it missed; if your function has none, sample for longer."
)


def _names(labels: list[str], mask: Mask) -> str:
    return listing([labels[j] for j in np.flatnonzero(mask)], most=4)


def cautions(
    values: Floats, means: Means, labels: list[str], binary: Mask, groups: OutputGroups
) -> list[str]:
    """The reasons for which these standard errors may not be trusted.

    ``values`` are those of ``groups``, or say whether each of them passed a limit.
    """
    of = partial(_names, labels)

    finite, lines = ~np.isnan(values), []
    runs = finite.sum(0)
    # An output that no run has, as on a map's masked land, is plainly NaN in the answer.
    wanted = (runs > 0) | ~runs.any()
    infinite = np.isinf(values).any(axis=0)
    if (
        few := wanted
        & runs.any()
        & ~infinite
        & ((runs < tuning.FEWEST_RUNS) | np.isnan(means.mean))
    ).any():
        lines.append(
            f"There are too few distinct runs for a reliable standard error of {of(few)}. Make at "
            f"least {tuning.FEWEST_RUNS}."
        )
    if infinite.any():
        lines.append(
            f"Some runs are infinite in {of(infinite)}, so the mean and sd are not finite. Chances "
            "and quantiles count those runs. If infinity marks a failed run, return NaN instead."
        )
    filled = np.where(np.isfinite(values), values, 0.0)
    seen = np.minimum(filled.sum(0), runs - filled.sum(0))
    # Where the chain's own error is the larger, a doubt about the thinning's matters little.
    matters = means.thinning_se > means.chain_se / 2
    rarer, se = np.minimum(means.mean, 1 - means.mean), np.hypot(*means[1:])
    rough = (matters & (4 * means.thinning_se > rarer)) | ((rarer == 0) & (se != 0))
    rare = binary & (runs > 0) & (seen < tuning.FEW_EVENTS) & rough
    unreached = rare & (seen == 0) & (rarer == 0) & ~groups.events & ~groups.constant
    for which, remedy in (rare & ~unreached, _MORE_RUNS), (unreached, _LONGER_CHAIN):
        if which.any():
            lines.append(
                f"{_how_few(filled.sum(0)[which], runs[which])} runs saw the event in {of(which)}, "
                f"so its chance is rough, and the standard error is only a bound. {remedy}"
            )
    unsupported = (~matters & (2 * se > rarer)) | ((rarer > 0) & (rarer < groups.least_chances))
    if (thin := binary & ~rare & unsupported).any():
        lines.append(
            f"The chain has too few draws on one side of the event in {of(thin)}, so the chance "
            "and its standard error are rough, and the rarer side may be many times likelier. "
            "More runs cannot help: sample for longer."
        )
    squares = (
        finite * (filled - filled.sum(0) / runs.clip(1)) / np.ptp(filled, axis=0).clip(1e-300)
    ) ** 2
    kurtosis = runs * np.sum(squares**2, axis=0) / (squares.sum(0) ** 2).clip(1e-300)
    if (heavy := ~binary & matters & (kurtosis > tuning.HEAVY_KURTOSIS)).any():
        lines.append(
            f"The runs show a heavy tail in {of(heavy)}. Draws that were not run may move the mean "
            "by more than its standard error. Make more runs, or use quantiles or a logarithm."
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


def quantile_cautions(
    levels: Floats, errors: Floats, groups: OutputGroups, labels: list[str]
) -> list[str]:
    """A line if a quantile's interval reaches the end of its distribution.

    ``errors`` has the two standard errors of each (level, output).
    """
    reach = np.maximum(1.96 * np.hypot(*errors), groups.least_chances)
    beyond = ~groups.constant & (reach > np.minimum(levels, 1 - levels)[:, None])
    if not beyond.any():
        return []
    remedy = "Sample for longer"
    if (errors[0] > errors[1])[beyond].any():
        remedy = "Make more runs, with tail="
    return [
        f"The quantile at {listing(f'{q:g}' for q in levels[beyond.any(axis=1)])} of "
        f"{_names(labels, beyond.any(axis=0))} is further out than the runs and the chain can "
        f"support. It may be off by more than its standard error. {remedy}."
    ]


def sensitivity_cautions(explained: Floats, labels: list[str]) -> list[str]:
    """A line if the surrogate misses much of an output."""
    if not (little := explained < tuning.LITTLE_EXPLAINED).any():
        return []
    return [
        f"The surrogate explains as little as {explained[little].min():.0%} of the variance of "
        f"{_names(labels, little)}. The sensitivities divide only that part, and are NaN if it is "
        f"below {tuning.NOTHING_EXPLAINED:.0%}. The function may be noisy or rough. If it is not, "
        "make more runs."
    ]


def study_cautions(groups: OutputGroups, outputs: Outputs) -> list[str]:
    """The reasons to doubt every answer from these runs."""
    lines = []
    equal = groups.constant & ~_fixed_edges(groups.constant, outputs) & (len(groups.values) > 1)
    # A yes or a no that never came has a warning, and a wider bar, of its own.
    if (equal := equal & ~groups.events).any():
        labels, count = outputs.labels(), len(groups.values)
        names = _names(labels, equal)
        lines.append(
            f"All {count} runs gave the same value of {names}. That is no proof that it is "
            f"constant: it may differ, by any amount, on up to {min(3 / count, 1):.1%} of the "
            "posterior. If it can, return the number behind it, such as the margin to damage, or "
            "make more runs."
        )
    if (absent := _absent_variables(groups.known, outputs)).any():
        lines.append(
            f"No run gave a value of {_names(outputs.labels(), absent)}. If that is a fault, mend "
            "the function; with a checkpoint, then pass retry=True."
        )
    if max((part.imbalance for _, part in groups.parts), default=0) > tuning.LOPSIDED:
        lines.append(
            "The runs do not cover the chain evenly, so the surrogate must extrapolate. The bar "
            "was widened, and may still be too narrow. Add runs from the rest of the chain."
        )
    return lines


def _absent_variables(known: Mask, outputs: Outputs) -> Mask:
    """The columns of each variable that is missing everywhere, unless all of them are."""
    absent = outputs.whole_variables(~known.any(axis=0))
    return absent & ~absent.all()


def _fixed_edges(constant: Mask, outputs: Outputs) -> Mask:
    """The ends of curves and the borders of fields that vary inside. Those are often prescribed."""
    edges = []
    for own in outputs.columns.split(constant, cast=False).values():
        inside = np.zeros(own.shape, bool)
        inside[
            tuple(
                slice(1, -1) if size >= tuning.SHORTEST_CURVE else slice(None) for size in own.shape
            )
        ] = True
        edges.append((~inside & ~own.all()).ravel())
    return np.hstack(edges)
