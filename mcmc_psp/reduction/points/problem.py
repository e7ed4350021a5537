"""What the algorithms for free points share, and how each refines its points."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.progress import Advance
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from mcmc_psp.kernels.spin import (
    SpInKernel,
    default_rate,
    for_columns,
    has_closed_form,
    reference_omegas,
    sample_omegas,
)
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.preprocess.whiten import whitening_matrix
from mcmc_psp.reduction.effort import iterations
from mcmc_psp.reduction.points.joint import JointTerms
from mcmc_psp.reduction.points.mm import iterate, mm_step, objective, polish, polish_preconditioned

MM_BATCH_ROWS = 1024  # The draws that one MM step resamples. Fewer give noisier steps.
MM_PRIOR_DRAWS = 32  # The same for draws of the kernel's prior.
# L-BFGS sees at most the larger of these numbers of draws. More cost time and change little.
REFERENCE_ROWS = 2**15
REFERENCE_ROWS_PER_POINT = 8
# The distance term of the default kernel sees the larger of these. More cost time.
DISTANCE_ROWS = 4096
DISTANCE_VALUES = 2**18  # Rows times columns.
START_JITTER = 1e-3  # The sd of the noise on standardised starting points, so that none coincide.
NEGLIGIBLE_KERNEL = 1e-4  # A draw of the prior with a smaller mean kernel gives no direction.


class Problem:
    """Standardised draws, the box around them, and a kernel; if ``blended``, with `JointTerms`."""

    def __init__(
        self,
        valid: ValidDraws,
        n: int,
        kernel: SpInKernel,
        effort: str,
        rng: np.random.Generator,
        blended: bool,
    ) -> None:
        self.sample, self.effort, self.rng = valid.sample, effort, rng
        self.standardize = valid.standardizer()
        columns = self.sample.columns
        self.width = len(columns)
        self.kernel = for_columns(kernel, columns, len(valid.low))
        self.closed_form = has_closed_form(self.kernel)
        low, high = self.standardize(np.array([valid.low[columns], valid.high[columns]]))
        self.box = low, high
        resolved = SpInKernel(lam=default_rate(n)) if blended else self.kernel
        self.spin = CompiledKernel.spin(resolved, self.width, float(np.max(high - low)))
        rows, weights = self._reference(reference_size(n))
        self.reference = WeightedSample.of(rows, weights)
        self.joint: JointTerms | None = None
        if blended:
            whitening = whitening_matrix(self.sample, self.standardize, np.ones(self.width), rng)
            most = max(DISTANCE_ROWS, 2 * n, DISTANCE_VALUES // self.width)
            if most < len(rows):
                rows, weights = self._reference(most)
            self.joint = JointTerms(whitening, rows, weights, self.standardize.kurtosis)

    def _reference(self, most: int) -> tuple[Floats, Floats]:
        """All the draws; or, if they are too many, a sample moved to their mean and variance."""
        if len(self.sample) <= most:
            return self.standardize(self.sample.values(slice(None))), self.sample.weights
        rows = self.resample(most)
        # The clip keeps a heavy tail, whose far draws the sample missed, from stretching the rest.
        return (rows - rows.mean(0)) / np.clip(rows.std(0), 0.9, 1.1), np.full(most, 1 / most)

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
        jitter = START_JITTER * self.rng.normal(size=rows.shape)
        if self.joint is not None:
            jitter = self.joint.along_ridges(jitter)
        return np.clip(rows + jitter, *self.box)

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
        also resamples its prior, and L-BFGS works on one sample of the prior and of the draws.
        """
        steps, evaluations = (iterations(count, self.effort) for count in budget)
        sampled = baseline is None and not self.closed_form
        exact = baseline or self.spin
        n, tick = len(points) + len(fixed), 1 / (steps + evaluations)
        held = WeightedSample.of(fixed, 1.0)

        def step(at: Floats) -> Floats:
            advance(tick)
            kernel = exact
            if sampled:
                kernel = self.sampled_kernel(MM_PRIOR_DRAWS)
                # A few draws of a sparse prior can give a column no weight, and so no curvature.
                # Its step would then have no bound, so the whole prior's curvature is a floor.
                bound = np.maximum(kernel.curvature_bound, exact.curvature_bound)
                kernel = replace(kernel, curvature_bound=bound)
            batch = self.batch(max(MM_BATCH_ROWS, len(at)))
            return mm_step(kernel, at, held, n, batch, self.box)

        points, final, data = iterate(step, points, steps, self.box), exact, self.reference
        if sampled:
            if not len(omegas := self._informative_omegas):
                return points
            final = CompiledKernel.gaussians(self.rng.permutation(omegas)[: 2 * MM_PRIOR_DRAWS])
            data = self.batch(2 * max(MM_BATCH_ROWS, len(points)))
            evaluations = -(-evaluations // 3)

        def evaluate(at: Floats) -> tuple[float, Floats]:
            advance(3 * tick if sampled else tick)
            return objective(final, at, held, n, data)[:2]

        return polish(evaluate, points, evaluations, self.box)

    @cached_property
    def _informative_omegas(self) -> Floats:
        """The draws of the prior under which two draws have a kernel that is not negligible."""
        omegas = reference_omegas(self.kernel, self.width)
        # For independent standard normal draws, the kernel's mean is prod(1 + 4 omega) ** -0.5.
        return omegas[-np.log1p(4 * omegas).sum(axis=1) / 2 > np.log(NEGLIGIBLE_KERNEL)]

    def refine_blended(
        self,
        joint: JointTerms,
        points: Floats,
        fixed: Floats,
        budget: int,
        advance: Advance,
        spin: bool = True,
    ) -> Floats:
        """L-BFGS on the default kernel, or without ``spin`` on its joint terms alone."""
        evaluations, n = iterations(budget, self.effort), len(points) + len(fixed)
        held, placed = WeightedSample.of(fixed, 1.0), joint.placed(fixed)

        def evaluate(at: Floats) -> tuple[float, Floats]:
            advance(1 / evaluations)
            value, gradient = joint(at, placed, n)
            if not spin:
                return value, gradient
            margins, slope, _ = objective(self.spin, at, held, n, self.reference)
            return value + margins, gradient + slope

        return polish_preconditioned(evaluate, points, evaluations, self.box, joint.along_ridges)


def reference_size(n: int) -> int:
    """The most draws that L-BFGS sees."""
    return max(REFERENCE_ROWS_PER_POINT * n, REFERENCE_ROWS)
