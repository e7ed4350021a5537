"""One reduction of one matrix, by any method: the single way into the reducers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import check_size
from mcmc_psp._utils.progress import Advance
from mcmc_psp.preprocess.valid_draws import Survey, survey
from mcmc_psp.reduction.points.algorithms import (
    Placer,
    place_at_once,
    place_by_herding,
    place_in_turn,
    place_points,
    place_support_points,
)
from mcmc_psp.reduction.settings import Settings
from mcmc_psp.reduction.subset.search import choose_rows

PLACERS: dict[str, Placer] = {
    "mm": place_at_once,
    "mm_seq": place_in_turn,
    "support_points": place_support_points,
    "herding": place_by_herding,
}


class UnevenChainsError(ValueError):
    """The chains cannot give equally many draws each."""


@dataclass(frozen=True)
class Outcome:
    """Sorted rows or free points, with what the user should hear about."""

    result: np.ndarray
    nonfinite: Mask
    steered: bool


@dataclass(frozen=True)
class Job:
    """What to do with a matrix. ``starts`` are the chains' first rows, if chains are kept."""

    n: int
    settings: Settings
    method: str = "draws"
    shares: Floats | None = None
    starts: Integers | None = None

    def run(
        self,
        matrix: np.ndarray,
        advance: Advance,
        weights: np.ndarray | None = None,
        keep: np.ndarray | None = None,
    ) -> Outcome:
        """Reduce the matrix. ``keep`` holds rows, or points if the method gives points."""
        if keep is not None and len(keep) > self.n:
            raise ValueError(
                f"keep holds {len(keep)} draws, more than n={self.n}. n is the total, with the "
                f"kept draws: ask for at least {len(keep)}."
            )
        found = survey(matrix, weights, self.shares)
        if weights is None:
            check_size(self.n, len(found.sample), " that are not padding (NaN throughout)")
        if self.method != "draws":
            import scipy.optimize  # noqa: F401  # its BLAS must be loaded before it can be limited
        with single_threaded_blas():
            if self.method == "draws":
                result: np.ndarray = self._rows(found, advance, keep)
            else:
                kept = np.empty((0, matrix.shape[1])) if keep is None else keep
                placer = PLACERS[self.method]
                result = place_points(placer, found, self.n, self.settings, advance, kept)
        return Outcome(result, found.nonfinite, len(found.sample.columns) > 0)

    def _rows(self, found: Survey, advance: Advance, keep: Integers | None) -> Integers:
        rows = found.sample.rows
        keep = np.empty(0, np.int64) if keep is None else keep
        kept = np.minimum(np.searchsorted(rows, keep), len(rows) - 1)
        if (rows[kept] != keep).any():
            raise ValueError(
                "keep holds draws that are padding or have zero weight here. Pass a result that "
                "was made from the same draws and weights."
            )
        if not found.weighted and len(np.unique(keep)) < len(keep):
            raise ValueError("keep holds a draw twice, which only weights allow. Pass each once.")
        chain, chains = None, 1
        if self.starts is not None:
            chain, chains = np.searchsorted(self.starts, rows, "right") - 1, len(self.starts)
            _check_quotas(chain, kept, chains, self.n // chains)
        return choose_rows(
            found,
            self.n,
            self.settings,
            advance,
            kept=kept,
            shares=self.shares,
            chain=chain,
            chains=chains,
        )


def _check_quotas(chain: Integers, kept: Integers, chains: int, quota: int) -> None:
    remedy = "Pass combined=True to get one chain."
    if (shortest := np.bincount(chain, minlength=chains).min()) < quota:
        raise UnevenChainsError(
            f"Each chain must give {quota} draws, but the shortest has {shortest}. {remedy}"
        )
    if (most := np.bincount(chain[kept], minlength=chains).max()) > quota:
        raise UnevenChainsError(
            f"Each chain must give {quota} draws, but keep has {most} from one of them. {remedy}"
        )
