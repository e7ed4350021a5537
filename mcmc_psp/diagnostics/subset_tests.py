"""Whether draws are further from the full chain than a random subset of their size could be.

Each test counts draws or averages ranks, so its p-value holds for any distribution: discrete,
heavy-tailed or with many modes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp.diagnostics.margins import FullChain, Margins
from mcmc_psp.diagnostics.statistics import joint_pairs, paired_columns, products

FALSE_ALARM_RATE = 0.05
_TAIL = np.array([0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4])
_LEVELS = np.hstack([_TAIL, 0.5, 1 - _TAIL[::-1]])
_DIRECTIONS = 8


@dataclass(frozen=True)
class Finding:
    """The least likely result among the tests of one quantity, and the columns it concerns."""

    p_value: float
    tests: int
    text: str
    columns: tuple[int, ...] = ()


def examine(
    full: FullChain,
    reduced: Margins,
    labels: list[str],
    owners: Integers | None,
    effective_size: float,
) -> list[Finding]:
    """Test each margin and functional, each pair's dependence, and the joint spread.

    If the full side has an error of its own, like that of ``effective_size`` independent draws, the
    two variances add. The tests then count the reduced draws as fewer than they are.
    """
    n = len(reduced.values) / (1 + len(reduced.values) / effective_size)
    findings = list(_count_tests(full, reduced, labels, n, name_columns=True))
    if len(full.active) > 1:
        findings += _dependence_test(full, reduced, labels, owners, n)
    if len(full.active) > 1 and owners is None:
        leading = min(full.whitening.shape[1], _DIRECTIONS)
        names = ["the distance from the centre"] + ["a principal component"] * leading
        whitened = (x @ full.whitening for x in (full.standard, full.standardize(reduced.values)))
        of_full, of_reduced = (
            np.column_stack([np.linalg.norm(white, axis=1), white[:, -_DIRECTIONS:]])
            for white in whitened
        )
        derived = FullChain(of_full, full.weights, full.chain, len(names))
        findings += _count_tests(derived, Margins(of_reduced), names, n, name_columns=False)
    return findings


def failures(findings: list[Finding]) -> list[Finding]:
    """The findings that chance does not explain, by Bonferroni's bound, worst first."""
    limit = FALSE_ALARM_RATE / max(1, sum(finding.tests for finding in findings))
    return sorted((f for f in findings if f.p_value < limit), key=lambda f: f.p_value)


def _count_tests(
    full: FullChain, reduced: Margins, labels: list[str], n: float, *, name_columns: bool
) -> Iterator[Finding]:
    """In a random subset, the number of draws below a cut c is about Binomial(n, F(c))."""
    # Each cut is raised a little, so that rounding cannot lift a tied value above it. The first
    # cut lies just below the full draws' range, and catches values that are too low.
    slack = 1e-9 * np.where(full.varies, full.scale, np.abs(full.mean) + 1e-300)
    cuts = np.vstack([full.ordered[:, 0] - 2 * slack, full.quantiles(_LEVELS)]) + slack
    one_draw = full.varies[:, None] / len(full.values)  # A new draw may lie beyond the range.
    expected, below = full.cdf(cuts.T).clip(one_draw, 1 - one_draw), reduced.cdf(cuts.T)
    tails = _at_least(n * below, n, expected), _at_least(n * (1 - below), n, 1 - expected)
    p_values = 2 * np.minimum(*tails)
    for j, (label, worst) in enumerate(zip(labels, p_values.argmin(axis=1), strict=True)):
        text = (
            f"{label}: {below[j, worst]:.1%} of the reduced draws lie below "
            f"{cuts[worst, j]:.4g}, and {expected[j, worst]:.1%} of the full ones"
        )
        yield Finding(float(p_values[j, worst]), len(cuts), text, (j,) if name_columns else ())


def _at_least(count: Floats, n: float, p: Floats) -> Floats:
    """The binomial's upper tail, as an incomplete beta function, which takes fractions too."""
    return np.where(count > 0, betainc(np.maximum(count, 1e-9), n - count + 1, p), 1.0)


@compiled
def centre_ranks(ordered: Floats, order: Integers, levels: Floats, out: Singles) -> None:
    """For each draw, the weight below it less the weight above it, from its sorted column."""
    start = 0
    for stop in range(1, len(ordered) + 1):
        if stop == len(ordered) or ordered[stop] != ordered[start]:
            for i in range(start, stop):
                out[order[i]] = levels[stop] + levels[start] - 1
            start = stop


def _dependence_test(
    full: FullChain, reduced: Margins, labels: list[str], owners: Integers | None, n: float
) -> Iterator[Finding]:
    columns = full.active[paired_columns(len(full.active))]
    allowed = joint_pairs(owners, columns)
    if not allowed.any():
        return

    # Ranks lie between -1 and 1, so single precision is ample, at half the time.
    full_ranks, reduced_ranks = (
        np.empty((len(columns), len(x.values)), np.float32) for x in (full, reduced)
    )

    def rank(span: slice) -> None:
        for k, j in enumerate(columns[span], span.start):
            centre_ranks(full.ordered[j], full.order[j], full.levels[j], full_ranks[k])
        block = columns[span]
        at = reduced.ordered[block]  # A search for sorted values is several times faster.
        ranks = full.cdf(at, block) + full.cdf(at, block, strict=True) - 1
        np.put_along_axis(reduced_ranks[span], reduced.order[block], ranks, 1)

    full.each_block(rank, len(columns))
    roots = np.sqrt(full.weights).astype(np.float32)
    full_ranks *= roots
    expected = products(full_ranks)
    squares = np.square(full_ranks, out=full_ranks)
    squares /= roots.clip(1e-18)
    variances = np.maximum(products(squares) - expected**2, 0)
    gaps = np.abs(products(reduced_ranks) / len(reduced.values) - expected)
    # Bernstein's inequality: a mean of n terms with variance v, each within M of its expectation,
    # is off by t with probability at most 2 exp(-n t**2 / (2 (v + M t / 3))). The terms are
    # products of centred ranks, which lie between -1 and 1.
    exponents = n * gaps**2 / (2 * (variances + (1 + np.abs(expected)) * gaps / 3) + 1e-30)
    a, b = np.unravel_index(np.argmax(exponents * allowed), gaps.shape)
    text = f"the dependence between {labels[columns[a]]} and {labels[columns[b]]} has changed"
    p_value = float(2 * np.exp(-float(exponents[a, b]) * allowed[a, b]))
    yield Finding(p_value, int(allowed.sum()), text, (int(columns[a]), int(columns[b])))
