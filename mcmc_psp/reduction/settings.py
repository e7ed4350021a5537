"""The options that every reducer shares, checked once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.checks import Seed, check_option, check_seed
from mcmc_psp.kernels.spin import SpInKernel, check_kernel

EFFORTS = {"fast": 0.25, "balanced": 1.0, "thorough": 8.0}
"""How many iterations each effort makes, against the default."""


@dataclass(frozen=True)
class Settings:
    """The kernel, the effort and the seed of one reduction."""

    kernel: SpInKernel
    effort: str
    seed: int
    branch: tuple[int, ...] = ()

    @classmethod
    def checked(cls, kernel: object, effort: str, random_seed: Seed) -> Settings:
        """Settings from a user's arguments."""
        check_option("effort", effort, EFFORTS)
        return cls(check_kernel(kernel), effort, check_seed(random_seed))

    def spawn(self, key: int) -> Settings:
        """The same settings with an independent random stream, named by ``key``."""
        return replace(self, branch=(*self.branch, key))

    def rng(self) -> np.random.Generator:
        """A new generator at the start of this stream."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.branch))

    def iterations(self, usual: int) -> int:
        """The usual count, scaled by the effort."""
        return max(1, round(usual * EFFORTS[self.effort]))
