"""Points that need not be draws: the paper's Algorithms 1 and 2, and its two baselines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels.kernel_mean import Cloud, Potential
from mcmc_psp.kernels.spin import SpInKernel, for_columns, is_fixed, is_gamma_product, sample_omegas
from mcmc_psp.preprocess.valid_draws import Survey
from mcmc_psp.reduction.points.mm import (
    iterate,
    mm_step,
    moment_penalty,
    objective,
    polish,
    power_sums,
)
from mcmc_psp.reduction.settings import Settings

_RESAMPLE_ROWS = 1024
_RESAMPLE_PRIOR = 32
_POOL_ROWS = 4096
_SOFTENING = 1e-3  # lets a point leave the draw that it starts on


class Problem:
    """Standardised data, their box and a kernel: all that the four algorithms share."""

    def __init__(self, survey: Survey, n: int, settings: Settings) -> None:
        self.sample, self.settings, self.rng = survey.sample, settings, settings.rng()
        self.standardize = survey.standardizer()
        columns = self.sample.columns
        self.width = len(columns)
        self.kernel = for_columns(settings.kernel, columns, len(survey.low))
        self.closed_form = is_gamma_product(self.kernel) or is_fixed(self.kernel)
        low, high = self.standardize(np.array([survey.low[columns], survey.high[columns]]))
        self.box = low, high
        self.spin = Potential.spin(self.kernel, self.width, float(np.max(high - low)))
        self.reference = self._reference(n)

    def _reference(self, n: int) -> Cloud:
        """All of the data; or, if they are far more than n needs, a sample with their moments."""
        most = max(8 * n, 2**15)
        if len(self.sample) <= most:
            rows = self.standardize(self.sample.values(slice(None)))
            return Cloud.of(rows, self.sample.weights)
        rows = self.resample(most)
        return Cloud.of((rows - rows.mean(0)) / np.clip(rows.std(0), 0.9, 1.1), 1 / most)

    def resample(self, count: int) -> Floats:
        """At most ``count`` standardised draws that count equally."""
        return self.standardize(self.sample.values(self.sample.typical_rows(count, self.rng)))

    def start(self, count: int) -> Floats:
        """Random draws, moved a little so that no two coincide."""
        rows = self.resample(count)
        return np.clip(rows + 1e-3 * self.rng.normal(size=rows.shape), *self.box)

    def refine(
        self,
        potential: Potential | None,
        points: Floats,
        fixed: Floats,
        budget: tuple[int, int],
        advance: Advance,
    ) -> Floats:
        """MM steps on resampled data, then a polish on the reference; ``budget`` counts each.

        Without a potential this is the SpIn kernel. If that has no closed form, its prior is
        resampled too, and MM steps take the place of the polish.
        """
        steps, evaluations = map(self.settings.iterations, budget)
        sampled = potential is None and not self.closed_form
        exact = potential or self.spin
        n, held, tick = len(points) + len(fixed), Cloud.of(fixed, 1.0), 1 / (steps + evaluations)

        held_sums = power_sums(fixed)

        def step(at: Floats) -> Floats:
            advance(tick)
            kernel = exact
            if sampled:
                omegas = sample_omegas(self.kernel, _RESAMPLE_PRIOR, self.width, self.rng)
                kernel = Potential.gaussians(omegas)
                # A few sparse weights can miss a column; its step must not then grow unbounded.
                kernel = replace(kernel, curvature=np.maximum(kernel.curvature, exact.curvature))
            batch = self.resample(max(_RESAMPLE_ROWS, len(at)))
            return mm_step(kernel, at, held, n, Cloud.of(batch, 1 / len(batch)), self.box)

        def evaluate(at: Floats) -> tuple[float, Floats]:
            advance(tick)
            value, gradient, _ = objective(exact, at, held, n, self.reference)
            if potential is None and self.kernel == SpInKernel():
                # Alone, the SpIn kernel draws the outermost points inward and loses variance.
                extra, slopes = moment_penalty(at, held_sums, n, self.standardize.kurtosis)
                return value + extra, gradient + slopes
            return value, gradient

        if sampled:
            return iterate(step, points, steps + evaluations, self.box)
        return polish(evaluate, iterate(step, points, steps, self.box), evaluations, self.box)


def place_support_points(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Minimise the energy distance. Here the MM map is Mak and Joseph's convex-concave step."""
    distance = Potential.distance(problem.width, _SOFTENING)
    return problem.refine(distance, problem.start(count), fixed, (40, 40), advance)


def place_at_once(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Algorithm 1: move all points together, from a start at the support points."""
    start = place_support_points(problem, count, fixed, portion(advance, 0.25))
    return problem.refine(None, start, fixed, (60, 150), portion(advance, 0.75))


def place_in_turn(
    problem: Problem,
    count: int,
    fixed: Floats,
    advance: Advance,
    potential: Potential | None = None,
) -> Floats:
    """Algorithm 2: add one point at a time, starting each at the best of a pool of draws."""
    kernel = potential or problem.spin
    data = problem.reference
    if potential is None and not problem.closed_form:
        omegas = sample_omegas(problem.kernel, 8 * _RESAMPLE_PRIOR, problem.width, problem.rng)
        kernel = Potential.gaussians(omegas)
        batch = problem.resample(_POOL_ROWS)
        data = Cloud.of(batch, 1 / len(batch))
    pool = problem.start(_POOL_ROWS)
    pull = kernel.pull(pool, data, slopes=False).values
    push = kernel.pull(pool, Cloud.of(fixed, 1.0), slopes=False).values

    points = np.vstack([fixed, np.empty((count, problem.width))])
    for i in range(len(fixed), len(points)):
        start = pool[[np.argmin(push / (i + 1) - pull)]]
        points[i] = problem.refine(
            potential, start, points[:i], (2, 10), portion(advance, 1 / count)
        )
        push += kernel.pull(pool, Cloud.of(points[i : i + 1], 1.0), slopes=False).values
    return points[len(fixed) :]


def place_by_herding(problem: Problem, count: int, fixed: Floats, advance: Advance) -> Floats:
    """Kernel herding as the paper runs it, with the kernel ``exp(-|x - y|**2)``."""
    gaussian = Potential.gaussians(np.ones((1, problem.width)))
    return place_in_turn(problem, count, fixed, advance, gaussian)


Placer = Callable[[Problem, int, Floats, Advance], Floats]


def place_points(
    placer: Placer, survey: Survey, n: int, settings: Settings, advance: Advance, kept: Floats
) -> Floats:
    """n points in the draws' units and within their range; the kept ones come first, unmoved."""
    columns = survey.sample.columns
    require_memory(
        (400 * n + 24 * min(len(survey.sample), max(8 * n, 2**15))) * len(survey.low),
        f"Placing {n:,} points in {len(survey.low):,} dimensions",
        "Ask for fewer points, or use fewer columns.",
    )
    added = np.tile(survey.low, (n - len(kept), 1))
    if len(columns) and len(added):
        problem = Problem(survey, n, settings)
        scale = problem.standardize
        fixed = scale(np.ascontiguousarray(kept[:, columns]))
        added[:, columns] = scale.mean + scale.sd * placer(problem, len(added), fixed, advance)
    return np.vstack([kept, np.clip(added, survey.low, survey.high)])
