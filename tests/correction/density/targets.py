"""Posteriors that can be sampled exactly, and sticky chains on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import gammaln

from mcmc_psp.correction.choice import fit_correction
from mcmc_psp.correction.density.densities import Densities


class Target(NamedTuple):
    log_density: Callable  # of (points, p)
    exact: Callable  # (rng, count) to independent draws
    whole: tuple = ()  # the columns that are counts
    reach: float = 1.7  # the step, in posterior sds over the root of p


def metropolis(target, rng, chains=8, steps=2500, noise=0.0):
    """(chain, draw, p) draws that start from the target itself, and their stored log densities."""
    pilot = target.exact(rng, 2000)
    width, whole = pilot.shape[1], list(target.whole)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(pilot.T))).T * target.reach / np.sqrt(width)
    x = pilot[:chains].copy()
    density = target.log_density(x) + noise * rng.normal(noise, 1, chains)
    draws, densities = np.empty((chains, steps, width)), np.empty((chains, steps))
    for k in range(steps):
        step = rng.normal(size=x.shape) @ root
        step[:, whole] = np.rint(step[:, whole])
        with np.errstate(all="ignore"):
            proposed = target.log_density(x + step) + noise * rng.normal(size=chains)
        moves = np.log(rng.random(chains)) < proposed - density
        x[moves], density[moves] = (x + step)[moves], proposed[moves]
        draws[:, k], densities[:, k] = x, density
    return draws, densities


def densities_of(draws, values, named=None, **options):
    width = draws.shape[-1]
    chain = np.repeat(np.arange(len(draws)), draws.shape[1])
    named = np.ones(width, bool) if named is None else np.array(named)
    names = list("abcdefgh"[:width].ljust(width))
    return Densities(draws.reshape(-1, width), values.ravel(), names, chain, named, **options)


def correct(draws, values, named=None, **options):
    densities = densities_of(draws, values, named, **options)
    return fit_correction(densities, densities.points)


def normal(width):
    return Target(lambda x: -0.5 * np.sum(x**2, axis=1), lambda r, n: r.normal(size=(n, width)))


def within(target, allowed):
    def exact(rng, count):
        draws = target.exact(rng, 12 * count)
        return draws[allowed(draws)][:count]

    return Target(lambda x: np.where(allowed(x), target.log_density(x), -np.inf), exact)


def _bend(x, sign):
    return np.column_stack([x[:, 0], x[:, 1] + sign * 0.6 * x[:, 0] ** 2, x[:, 2:]])


def _two_modes(x):
    near, far = (np.sum((x - centre) ** 2, axis=1) for centre in (0, MODE))
    return np.logaddexp(np.log(0.7) - near / 2, np.log(0.3) - far / 2)


def _with_count(x):
    k = x[:, 0]
    counts = np.where(k >= 0, k * np.log(4) - gammaln(k + 1), -np.inf)
    return counts - 0.5 * np.sum((x[:, 1:] - k[:, None] / 2) ** 2, axis=1)


def _draw_with_count(rng, count):
    k = rng.poisson(4, (count, 1))
    return np.hstack([k, rng.normal(k / 2, size=(count, 2))])


SHAPES, MODE = np.array([2.0, 4, 9]), np.array([5.0, 2, 0])
TARGETS = {
    "skewed": Target(
        lambda x: np.where((x > 0).all(1), np.sum((SHAPES - 1) * np.log(x) - x, axis=1), -np.inf),
        lambda rng, count: rng.gamma(SHAPES, size=(count, 3)),
    ),
    "bounded": within(normal(3), lambda x: (x[:, 0] > 0) & (np.abs(x[:, 1]) < 1)),
    "curved": Target(
        lambda x: normal(3).log_density(_bend(x, -1)),
        lambda rng, count: _bend(rng.normal(size=(count, 3)), 1),
    ),
    "two modes": Target(
        _two_modes, lambda r, n: r.normal(size=(n, 3)) + (r.random((n, 1)) < 0.3) * MODE
    ),
    "heavy tails": Target(
        lambda x: stats.t.logpdf(x, 6).sum(1), lambda rng, count: rng.standard_t(6, (count, 3))
    ),
    "a count": Target(_with_count, _draw_with_count, (0,)),
    "an order": within(normal(4), lambda x: x[:, 0] < x[:, 1] + 0.5),
    "a slanted wall": within(normal(6), lambda x: x @ [0.5, 0.3, -0.6, 0.4, 0.2, 0.3] < 1.7),
    "a hole": within(normal(4), lambda x: np.hypot(x[:, 0] - 0.7, x[:, 1]) > 0.7),
    "a ball": within(normal(4), lambda x: np.sum(x**2, axis=1) < 5),
}


def errors(target, draws, weights=None):
    """Of the means, variances and lower quartiles' chances, in sds of each."""
    truth = target.exact(np.random.default_rng(99), 300_000)
    centre, quartile = truth.mean(0), np.quantile(truth, 0.25, axis=0)

    def functions(x):
        return np.hstack([x, (x - centre) ** 2, x <= quartile])

    exact, found = functions(truth), functions(draws.reshape(-1, truth.shape[1]))
    return (np.average(found, 0, weights) - exact.mean(0)) / exact.std(0)
