"""One reduction of one matrix, by any method. Every public function comes through here."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import Seed, check_option, check_seed, check_size
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import Advance
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn
from mcmc_psp.kernels.spin import SpInKernel, check_kernel
from mcmc_psp.preprocess.valid_draws import ValidDraws, find_valid_draws, require_enough
from mcmc_psp.reduction.effort import EFFORTS
from mcmc_psp.reduction.points.algorithms import place_points
from mcmc_psp.reduction.subset.quotas import allocate, allocate_tied, check_weights_followed
from mcmc_psp.reduction.subset.search import choose_counts


@dataclass(frozen=True)
class Outcome:
    """Sorted row numbers or free points, with what the user may need to be told.

    ``nonfinite`` marks the columns that were left out for NaN or infinity. ``informed`` is False if
    no usable column was left, so that the rows are merely evenly spaced.
    """

    result: np.ndarray
    nonfinite: Mask
    informed: bool


@dataclass(frozen=True)
class Reduction:
    """How to reduce a matrix. It holds no draws, so it is cheap to send to a worker.

    Attributes
    ----------
    n, method, kernel, effort, seed
        As the user gave them, checked.
    spawn_key
        Names an independent random stream under the seed, such as that of one slice.
    column_weights
        How much each column counts; equally if None. See `find_valid_draws` for a weight of 0.
    chain_starts
        Each chain's first row, if each must give equally many draws.
    ties
        Rows as (chain, draw number), if every chain must give the same draw numbers.
    distinct
        Whether to refuse weights that would make a draw repeat.
    target
        A weight for each row from a correction, which the chosen rows then follow.
    correction, correction_share
        The kind of that correction, which is empty if there is none; and how much of it was made.
    """

    n: int
    method: str
    kernel: SpInKernel
    effort: str
    seed: int
    spawn_key: tuple[int, ...] = ()
    column_weights: Floats | None = None
    chain_starts: Integers | None = None
    ties: Integers | None = None
    distinct: bool = False
    target: Floats | None = None
    correction: str = ""
    correction_share: float = 0.0

    @classmethod
    def checked(
        cls, n: int, method: str, kernel: object, effort: str, random_seed: Seed
    ) -> Reduction:
        """A reduction from a user's arguments."""
        check_option("effort", effort, EFFORTS)
        return cls(check_size(n), method, check_kernel(kernel), effort, check_seed(random_seed))

    @property
    def gives_points(self) -> bool:
        """Whether the result is free points, and not row numbers."""
        return self.method != "draws"

    def spawn(self, key: int) -> Reduction:
        """The same reduction with an independent random stream, named by ``key``."""
        return replace(self, spawn_key=(*self.spawn_key, key))

    def rng(self) -> np.random.Generator:
        """A new generator at the start of this reduction's stream."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.spawn_key))

    def run(
        self,
        matrix: np.ndarray,
        advance: Advance,
        weights: np.ndarray | None = None,
        keep: np.ndarray | None = None,
    ) -> Outcome:
        """Reduce the matrix. ``keep`` holds row numbers, or points if the method gives points."""
        return self.run_valid(find_valid_draws(matrix, weights, self.column_weights), advance, keep)

    def run_valid(self, valid: ValidDraws, advance: Advance, keep: np.ndarray | None) -> Outcome:
        """`run`, for a caller that has already found the valid draws."""
        if keep is not None and len(keep) > self.n:
            raise ValueError(
                f"keep holds {len(keep)} draws, more than n={self.n}. n is the total, with the "
                f"kept draws: ask for at least {len(keep)}."
            )
        require_enough(self.n, len(valid.sample), valid.weighted)
        if self.gives_points:
            # SciPy brings its own BLAS, which must be loaded before its threads can be limited.
            import scipy.optimize  # noqa: F401
        with single_threaded_blas():
            result = (self._points if self.gives_points else self._rows)(valid, keep, advance)
        return Outcome(result, valid.nonfinite, len(valid.sample.columns) > 0)

    def _points(self, valid: ValidDraws, keep: np.ndarray | None, advance: Advance) -> np.ndarray:
        kept = np.empty((0, len(valid.low))) if keep is None else keep
        options = self.kernel, self.effort, self.rng()
        return place_points(self.method, valid, self.n, kept, *options, advance)

    def _rows(self, valid: ValidDraws, keep: np.ndarray | None, advance: Advance) -> np.ndarray:
        sample, kept, members = valid.sample, _among(valid, keep), None
        if self.distinct:
            _refuse_repeats(self.n, sample.weights, kept)
        if self.ties is not None:
            allocation, members = allocate_tied(self.n, valid, self.ties, kept)
        else:
            starts = np.zeros(1, np.int64) if self.chain_starts is None else self.chain_starts
            chain = np.searchsorted(starts, sample.rows, "right") - 1
            allocation = allocate(self.n, sample.weights, kept, chain, len(starts))
        weights = np.ones(len(valid.low)) if self.column_weights is None else self.column_weights
        options = weights[sample.columns], self.kernel, self.effort, self.rng()
        target = None if self.target is None else self.target[sample.rows]
        counts = choose_counts(valid, allocation, *options, advance, members, target)
        if members is not None:
            check_weights_followed(valid, members, np.flatnonzero(counts))
        if target is not None and self.correction == "log_density" and not len(kept):
            _warn_if_target_missed(valid, counts, target)
        return np.repeat(sample.rows, counts)


_NOTABLE_MISS = 0.1  # In sds. With few draws a larger miss is chance, and the limit is raised.


def _warn_if_target_missed(valid: ValidDraws, counts: Integers, target: Floats) -> None:
    """The chains' quotas, or a lack of draws in one mode, can undo a large correction."""
    sample, n = valid.sample, counts.sum()
    gaps = np.array([counts / n - target, sample.weights - target]) @ sample.values(slice(None))
    miss = np.max(np.abs(gaps).min(axis=0) / valid.standardizer().sd, initial=0)
    if miss > max(_NOTABLE_MISS, 2 / np.sqrt(n)):
        warn(
            CorrectionWarning,
            f"The kept draws follow only a part of the correction: a mean is {miss:.2f} sds off. "
            "The likely cause is a mode that has fewer draws than it deserves. Ask for fewer "
            f"draws, and let the chains give unequal shares, without {option('labels', 'source')} "
            f"or {option('combined', False)}.",
        )


def _refuse_repeats(n: int, weights: Floats, kept: Integers) -> None:
    most = int(1 / weights.max() + 1e-6)
    if n > most:
        raise ValueError(
            f"{option('labels', 'source')} cannot repeat a draw, but the heaviest one's weight "
            f"calls for {n * weights.max():.3g} copies. Ask for at most {most} draws, or use "
            f"{option('labels', 'new')}."
        )
    if len(np.unique(kept)) < len(kept):
        raise ValueError(
            f"{option('labels', 'source')} cannot repeat a draw, as keep does. "
            f"Use {option('labels', 'new')}."
        )


def _among(valid: ValidDraws, keep: Integers | None) -> Integers:
    """The positions of kept rows among the valid draws."""
    rows = valid.sample.rows
    keep = np.empty(0, np.int64) if keep is None else keep
    positions = np.minimum(np.searchsorted(rows, keep), len(rows) - 1)
    if (rows[positions] != keep).any():
        raise ValueError(
            "keep holds draws that are padding or have zero weight here. Pass a result that "
            "was made from the same draws and weights."
        )
    if not valid.weighted and len(np.unique(keep)) < len(keep):
        raise ValueError("keep holds a draw twice, which only weights allow. Pass each once.")
    return positions
