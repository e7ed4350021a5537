"""Points that need not be draws: Mak and Joseph's Algorithms 1 and 2, and their two baselines."""

from __future__ import annotations

import itertools

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.reduction.points.joint import JointTerms, PoolTerms
from mcmc_psp.reduction.points.problem import MM_PRIOR_DRAWS, Problem, reference_size

# For the default kernel: how many times L-BFGS evaluates the objective.
START_EVALUATIONS = 30  # To find the start of Algorithm 1.
ONE_SHOT_EVALUATIONS = 150  # For the rest of Algorithm 1.
GROUP_EVALUATIONS = 16  # For each group of Algorithm 2.
# For other kernels: the number of MM steps, and then of evaluations by L-BFGS.
SUPPORT_POINT_BUDGET = 40, 40
ONE_SHOT_BUDGET = 60, 150
SEQUENTIAL_BUDGET = 2, 10  # For each point.

# How many points move together, by the number placed so far. Larger groups end more accurately.
GROUP_SIZES = {0: 25, 500: 50, 1000: 125}
# A sequential point starts at the best of this many draws, since each gap has a local minimum.
START_POOL_ROWS = 4096
# Rounds the peak of the distance kernel, so that a point can leave the draw that it starts on.
ENERGY_SOFTENING = 1e-3


def place_support_points(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Minimise the energy distance. Here the MM step is Mak and Joseph's convex-concave one."""
    distance = CompiledKernel.distance(problem.width, ENERGY_SOFTENING)
    start = problem.start(count)
    return problem.refine(distance, start, fixed, SUPPORT_POINT_BUDGET, advance)


def place_at_once(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Algorithm 1: move all points together, from a start at the support points.

    For the default kernel, those are the support points of the whitened draws.
    """
    if (joint := problem.joint) is not None:
        start, share = problem.start(count), portion(advance, 0.15)
        start = problem.refine_blended(joint, start, fixed, START_EVALUATIONS, share, spin=False)
        return problem.refine_blended(
            joint, start, fixed, ONE_SHOT_EVALUATIONS, portion(advance, 0.85)
        )
    start = place_support_points(problem, count, fixed, portion(advance, 0.25))
    return problem.refine(None, start, fixed, ONE_SHOT_BUDGET, portion(advance, 0.75))


def place_in_turn(
    problem: Problem,
    count: int,
    fixed: Floats,
    advance: Advance,
    baseline: CompiledKernel | None = None,
) -> Floats:
    """Algorithm 2: add one point at a time, starting each at the best of a pool of draws.

    After i points, the next minimises ``sum(k(x, x[j])) / (i + 1) - E k(x, Y)``.
    """
    if problem.joint is not None:
        return _place_in_groups(problem, problem.joint, count, fixed, advance)
    kernel, data = baseline or problem.spin, problem.reference
    if baseline is None and not problem.closed_form:
        kernel = problem.sampled_kernel(8 * MM_PRIOR_DRAWS)
        data = problem.batch(START_POOL_ROWS)
    pool = problem.start(START_POOL_ROWS)
    to_data = kernel.values(pool, data)
    to_points = kernel.values(pool, WeightedSample.of(fixed, 1.0))
    points = np.vstack([fixed, np.empty((count, problem.width))])
    share = portion(advance, 1 / count)
    for i in range(len(fixed), len(points)):
        start = pool[[np.argmin(to_points / (i + 1) - to_data)]]
        points[i] = problem.refine(baseline, start, points[:i], SEQUENTIAL_BUDGET, share)
        to_points += kernel.values(pool, WeightedSample.of(points[i : i + 1], 1.0))
    return points[len(fixed) :]


def _place_in_groups(
    problem: Problem, joint: JointTerms, count: int, fixed: Floats, advance: Advance
) -> Floats:
    """Algorithm 2 for the default kernel: a few points start in turn, and then move together.

    One point cannot correct both the mean and the variance of those before it, but a few can.
    """
    pool = problem.start(START_POOL_ROWS)
    at_pool = PoolTerms(joint, pool)

    def repulsion(points: Floats) -> Floats:
        return problem.spin.values(pool, WeightedSample.of(points, 1.0)) + at_pool.to_points(points)

    to_data = problem.spin.values(pool, problem.reference) + at_pool.to_data
    to_points = repulsion(fixed) + at_pool.to_itself
    points = np.vstack([fixed, np.empty((count, problem.width))])
    for first, stop in itertools.pairwise(_group_edges(len(fixed), len(points))):
        to_starts = to_points.copy()
        for i in range(first, stop):
            points[i] = pool[np.argmin(to_starts / (i + 1) - to_data)]
            to_starts += repulsion(points[i : i + 1])
        share = portion(advance, (stop - first) / count)
        points[first:stop] = problem.refine_blended(
            joint, points[first:stop], points[:first], GROUP_EVALUATIONS, share
        )
        to_points += repulsion(points[first:stop])
    return points[len(fixed) :]


def _group_edges(start: int, n: int) -> list[int]:
    """Where each group begins, and n. No group is under half its usual size, if that can be."""
    edges = [start]
    while edges[-1] < n:
        size = max(size for placed, size in GROUP_SIZES.items() if edges[-1] >= placed)
        end = (edges[-1] + size + size // 2) // size * size
        edges.append(end if end + size // 2 <= n else n)
    return edges


def place_by_herding(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Kernel herding as the paper runs it, with the kernel ``exp(-|x - y|**2)``."""
    gaussian = CompiledKernel.gaussians(np.ones((1, problem.width)))
    return place_in_turn(problem, count, fixed, advance, gaussian)


_ALGORITHMS = {
    "mm": place_at_once,
    "mm_seq": place_in_turn,
    "support_points": place_support_points,
    "herding": place_by_herding,
}


def place_points(
    method: str,
    valid: ValidDraws,
    n: int,
    kept: Floats,
    kernel: SpInKernel,
    effort: str,
    rng: np.random.Generator,
    advance: Advance,
) -> Floats:
    """n points in the draws' units and within their range; the kept ones come first, unmoved."""
    columns, width = valid.sample.columns, len(valid.low)
    require_memory(
        (400 * n + 24 * min(len(valid.sample), reference_size(n))) * width,
        f"Placing {n:,} points in {width:,} dimensions",
        "Ask for fewer points, or use fewer columns.",
    )
    added = np.tile(valid.low, (n - len(kept), 1))  # A constant column keeps this value.
    if len(columns) and len(added):
        blended = method in ("mm", "mm_seq") and kernel == SpInKernel()
        problem = Problem(valid, n, kernel, effort, rng, blended)
        scale = problem.standardize
        fixed = scale(np.ascontiguousarray(kept[:, columns]))
        placed = _ALGORITHMS[method](problem, len(added), fixed, advance)
        added[:, columns] = scale.mean + scale.sd * placed
    return np.vstack([kept, np.clip(added, valid.low, valid.high)])
