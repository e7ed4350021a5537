"""Points that need not be draws: Mak and Joseph's Algorithms 1 and 2, and their two baselines."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels import recipe
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from mcmc_psp.kernels.spin import SpInKernel, for_columns, is_fixed, is_gamma_product, sample_omegas
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.reduction.points.mm import (
    iterate,
    mm_step,
    moment_penalty,
    objective,
    polish,
    power_sums,
)


class Problem:
    """What the four algorithms share: standardised draws, the box around them, and a kernel."""

    def __init__(
        self, valid: ValidDraws, n: int, kernel: SpInKernel, effort: str, rng: np.random.Generator
    ) -> None:
        self.sample, self.effort, self.rng = valid.sample, effort, rng
        self.standardize = valid.standardizer()
        columns = self.sample.columns
        self.width = len(columns)
        self.kernel = for_columns(kernel, columns, len(valid.low))
        self.closed_form = is_gamma_product(self.kernel) or is_fixed(self.kernel)
        low, high = self.standardize(np.array([valid.low[columns], valid.high[columns]]))
        self.box = low, high
        self.spin = CompiledKernel.spin(self.kernel, self.width, float(np.max(high - low)))
        self.reference = self._reference(_reference_size(n))

    def _reference(self, most: int) -> WeightedSample:
        """All the draws; or, if they are too many, a sample moved to their mean and variance."""
        if len(self.sample) <= most:
            rows = self.standardize(self.sample.values(slice(None)))
            return WeightedSample.of(rows, self.sample.weights)
        rows = self.resample(most)
        # The clip keeps a heavy tail, whose far draws the sample missed, from stretching the rest.
        return WeightedSample.of((rows - rows.mean(0)) / np.clip(rows.std(0), 0.9, 1.1), 1 / most)

    def resample(self, count: int) -> Floats:
        """At most ``count`` standardised draws that count equally."""
        return self.standardize(self.sample.values(self.sample.resample(count, self.rng)))

    def batch(self, count: int) -> WeightedSample:
        """`resample`, as a distribution."""
        rows = self.resample(count)
        return WeightedSample.of(rows, 1 / len(rows))

    def start(self, count: int) -> Floats:
        """Random draws, moved a little so that no two coincide."""
        rows = self.resample(count)
        return np.clip(rows + recipe.START_JITTER * self.rng.normal(size=rows.shape), *self.box)

    def sampled_kernel(self, count: int) -> CompiledKernel:
        """The SpIn kernel, averaged over new draws of its prior."""
        return CompiledKernel.gaussians(sample_omegas(self.kernel, count, self.width, self.rng))

    def refine(
        self,
        baseline: CompiledKernel | None,
        points: Floats,
        fixed: Floats,
        budget: tuple[int, int],
        advance: Advance,
    ) -> Floats:
        """Take MM steps on resampled draws, then run L-BFGS; ``budget`` has a count for each.

        The kernel is a baseline's, or else the SpIn kernel. If that has no closed form, each step
        also resamples its prior, and further MM steps take the place of L-BFGS.
        """
        steps, evaluations = (recipe.iterations(count, self.effort) for count in budget)
        sampled = baseline is None and not self.closed_form
        exact = baseline or self.spin
        n, tick = len(points) + len(fixed), 1 / (steps + evaluations)
        held, held_sums = WeightedSample.of(fixed, 1.0), power_sums(fixed)

        def step(at: Floats) -> Floats:
            advance(tick)
            kernel = exact
            if sampled:
                kernel = self.sampled_kernel(recipe.MM_PRIOR_DRAWS)
                # A few draws of a sparse prior can give a column no weight, and so no curvature.
                # Its step would then have no bound, so the whole prior's curvature is the least.
                bound = np.maximum(kernel.curvature_bound, exact.curvature_bound)
                kernel = replace(kernel, curvature_bound=bound)
            batch = self.batch(max(recipe.MM_BATCH_ROWS, len(at)))
            return mm_step(kernel, at, held, n, batch, self.box)

        def evaluate(at: Floats) -> tuple[float, Floats]:
            advance(tick)
            value, gradient, _ = objective(exact, at, held, n, self.reference)
            if baseline is None and self.kernel == SpInKernel():
                # Alone, the SpIn kernel moves the outermost points inward, and loses variance.
                penalty, slope = moment_penalty(at, held_sums, n, self.standardize.kurtosis)
                return value + penalty, gradient + slope
            return value, gradient

        if sampled:
            return iterate(step, points, steps + evaluations, self.box)
        return polish(evaluate, iterate(step, points, steps, self.box), evaluations, self.box)


def place_support_points(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Minimise the energy distance. Here the MM step is Mak and Joseph's convex-concave one."""
    distance = CompiledKernel.distance(problem.width, recipe.ENERGY_SOFTENING)
    start = problem.start(count)
    return problem.refine(distance, start, fixed, recipe.SUPPORT_POINT_BUDGET, advance)


def place_at_once(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Algorithm 1: move all points together, from a start at the support points."""
    start = place_support_points(problem, count, fixed, portion(advance, 0.25))
    return problem.refine(None, start, fixed, recipe.ONE_SHOT_BUDGET, portion(advance, 0.75))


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
    kernel, data = baseline or problem.spin, problem.reference
    if baseline is None and not problem.closed_form:
        kernel = problem.sampled_kernel(8 * recipe.MM_PRIOR_DRAWS)
        data = problem.batch(recipe.START_POOL_ROWS)
    pool = problem.start(recipe.START_POOL_ROWS)

    def at_pool(sample: WeightedSample) -> Floats:
        return kernel.mean(pool, sample, gradients=False).values

    to_data, to_points = at_pool(data), at_pool(WeightedSample.of(fixed, 1.0))
    points, share = (
        np.vstack([fixed, np.empty((count, problem.width))]),
        portion(advance, 1 / count),
    )
    for i in range(len(fixed), len(points)):
        start = pool[[np.argmin(to_points / (i + 1) - to_data)]]
        points[i] = problem.refine(baseline, start, points[:i], recipe.SEQUENTIAL_BUDGET, share)
        to_points += at_pool(WeightedSample.of(points[i : i + 1], 1.0))
    return points[len(fixed) :]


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
        (400 * n + 24 * min(len(valid.sample), _reference_size(n))) * width,
        f"Placing {n:,} points in {width:,} dimensions",
        "Ask for fewer points, or use fewer columns.",
    )
    added = np.tile(valid.low, (n - len(kept), 1))  # A constant column keeps this value.
    if len(columns) and len(added):
        problem = Problem(valid, n, kernel, effort, rng)
        scale = problem.standardize
        fixed = scale(np.ascontiguousarray(kept[:, columns]))
        placed = _ALGORITHMS[method](problem, len(added), fixed, advance)
        added[:, columns] = scale.mean + scale.sd * placed
    return np.vstack([kept, np.clip(added, valid.low, valid.high)])


def _reference_size(n: int) -> int:
    return max(recipe.REFERENCE_ROWS_PER_POINT * n, recipe.REFERENCE_ROWS)
