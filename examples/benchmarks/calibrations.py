"""Engineering calibrations without gradients: their simulators, samplers and true posteriors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import emcee
import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

Function = Callable[[np.ndarray], np.ndarray]
"""It takes one row of parameters for each draw."""


class Calibration(NamedTuple):
    """A posterior, the parameters that made its data, and the outputs that an engineer wants."""

    log_density: Function
    actual: np.ndarray
    outputs: Function


def _calibration(
    simulate: Function,
    noise: float,
    ranges: Sequence[tuple[float, float, float]],
    outputs: Function,
) -> Calibration:
    """Each range has a parameter's lower bound, its actual value and its upper bound."""
    low, actual, high = np.transpose(ranges)
    exact = simulate(actual[None])[0]
    measured = np.random.default_rng(len(actual)).normal(exact, noise)

    def log_density(x: np.ndarray) -> np.ndarray:
        inside = np.all((low < x) & (x < high), axis=1)
        values = np.full(len(x), -np.inf)
        values[inside] = -0.5 * np.sum(((simulate(x[inside]) - measured) / noise) ** 2, axis=1)
        return values

    return Calibration(log_density, actual, outputs)


def fin() -> Calibration:
    """A cooling fin's base temperature, decay rate and loss at the tip, from 8 thermocouples."""

    def temperature(x: np.ndarray, places: np.ndarray) -> np.ndarray:
        base, decay, tip = x.T[:, :, None]
        rest = decay * (1 - places)
        profile = np.cosh(rest) + tip * np.sinh(rest)
        return base * profile / (np.cosh(decay) + tip * np.sinh(decay))

    def outputs(x: np.ndarray) -> np.ndarray:
        base, decay, tip = x.T
        heat = base * decay * (np.tanh(decay) + tip) / (1 + tip * np.tanh(decay))
        return np.column_stack([heat, temperature(x, np.array([1.0]))])

    ranges = [(40, 60, 80), (0.3, 1.4, 3), (0, 0.2, 1)]
    return _calibration(lambda x: temperature(x, np.linspace(0.1, 0.9, 8)), 1.5, ranges, outputs)


def creep() -> Calibration:
    """A creep curve by theta projection: an elastic strain, a primary stage and a tertiary one."""

    def strain(x: np.ndarray, times: np.ndarray) -> np.ndarray:
        elastic, primary, settling, tertiary, growth = x.T[:, :, None]
        return elastic - primary * np.expm1(-settling * times) + tertiary * np.expm1(growth * times)

    ranges = [(0, 0.2, 0.5), (0.3, 1, 2), (2, 8, 20), (0.02, 0.1, 0.3), (1.5, 3, 5)]
    times, later = np.linspace(0, 1, 20), np.array([0.5, 1.1, 1.3])
    return _calibration(lambda x: strain(x, times), 0.05, ranges, lambda x: strain(x, later))


def battery() -> Calibration:
    """A cell's impedance spectrum: a resistor, two RC pairs, diffusion and an inductance."""
    angular = np.logspace(-1.5, 3, 14)

    def impedance(x: np.ndarray) -> np.ndarray:
        series, fast, fast_time, slow, slow_time, diffusion, inductance = x.T[:, :, None]
        s = 1j * angular
        pairs = fast / (1 + s * fast_time) + slow / (1 + s * slow_time)
        total = series + pairs + diffusion / np.sqrt(s) + s * inductance / 1000
        return np.hstack([total.real, total.imag])

    def sag(x: np.ndarray) -> np.ndarray:
        series, fast, fast_time, slow, slow_time, diffusion, _ = x.T[:, :, None]
        times = np.array([0.01, 0.3, 10])
        pairs = -fast * np.expm1(-times / fast_time) - slow * np.expm1(-times / slow_time)
        return series + pairs + 2 * diffusion * np.sqrt(times / np.pi)

    ranges = [(10, 20, 30), (1, 6, 15), (0.002, 0.02, 0.08), (2, 10, 20), (0.1, 0.4, 2)]
    return _calibration(impedance, 0.7, [*ranges, (0, 1, 3), (0, 0.5, 3)], sag)


def board() -> Calibration:
    """Eight chips' powers, the reach of their heat, and the air's temperature, from 24 sensors."""
    chips = np.array([(across, up) for across in range(4) for up in range(2)])
    sensors = np.array([(a, u) for a in range(-1, 5) for u in (-0.8, 0, 1, 1.8)])

    def temperature(x: np.ndarray, places: np.ndarray) -> np.ndarray:
        powers, reach, air = x[:, :8], x[:, 8:9], x[:, 9:]
        total = np.repeat(air, len(places), axis=1)
        for chip, power in zip(chips, powers.T, strict=True):
            total += power[:, None] / (1 + np.sum((places - chip) ** 2, axis=1) / reach**2)
        return total

    powers = [(0.0, power, 30.0) for power in (12, 3, 20, 8, 1, 15, 6, 10)]
    ranges = [*powers, (0.3, 0.7, 1.5), (15, 25, 35)]
    return _calibration(
        lambda x: temperature(x, sensors), 0.4, ranges, lambda x: temperature(x, chips[[0, 2, 5]])
    )


CALIBRATIONS = fin, creep, battery, board


def _chain(draws: np.ndarray, densities: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"x": (("chain", "draw", "k"), draws), "lp": (("chain", "draw"), densities)})


def ensemble(log_density: Function, starts: np.ndarray, count: int, seed: int) -> xr.Dataset:
    """``count`` draws ``x`` and log densities ``lp`` by emcee, with at most 32 walkers."""
    walkers = min(32, 8 * starts.shape[1])
    sampler = emcee.EnsembleSampler(walkers, starts.shape[1], log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(starts[:walkers], count // walkers)
    return _chain(sampler.get_chain().swapaxes(0, 1), sampler.get_log_prob().T)


def metropolis(log_density: Function, starts: np.ndarray, count: int, seed: int) -> xr.Dataset:
    """The same by four random walks, whose steps are shaped like the cloud of ``starts``."""
    rng, width = np.random.default_rng(seed), starts.shape[1]
    shape = np.cov(starts.T) * 2.38**2 / width
    steps = rng.multivariate_normal(np.zeros(width), shape, (count // 4, 4))
    here, density = starts[:4], log_density(starts[:4])
    draws, densities = [], []
    for step in steps:
        proposed = log_density(here + step)
        accepted = proposed - density > -rng.exponential(size=4)
        here = np.where(accepted[:, None], here + step, here)
        density = np.where(accepted, proposed, density)
        draws.append(here)
        densities.append(density)
    return _chain(np.stack(draws, axis=1), np.stack(densities, axis=1))


SAMPLERS = {"emcee": ensemble, "Metropolis": metropolis}


def importance_sample(model: Calibration, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Independent points, and weights that make them stand for the posterior."""
    rng = np.random.default_rng(0)
    starts = model.actual * rng.normal(1, 0.01, (32, len(model.actual)))
    chain = ensemble(model.log_density, starts, 48_000, 0)
    pilot = chain["x"].values[:, 500::10].reshape(-1, len(model.actual))
    return importance_sample_near(model.log_density, pilot, count, rng)


def importance_sample_near(
    log_density: Function, pilot: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same, from some draws of a chain."""
    # A short chain misses the tails, so two small rounds improve on it.
    for _ in range(2):
        x, weights = _importance_round(log_density, pilot, 40_000, rng)
        flatter = weights**0.7
        pilot = rng.choice(x, 6000, p=flatter / flatter.sum())
    return _importance_round(log_density, pilot, count, rng)


def _importance_round(
    log_density: Function, pilot: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The points come from a mixture of Student's t, shaped like the pilot but with wider tails."""
    mixture = GaussianMixture(8, reg_covar=1e-9, init_params="random_from_data", random_state=0)
    mixture.fit(pilot)
    parts = [
        stats.multivariate_t(mean, covariance, df=6, seed=rng)
        for mean, covariance in zip(mixture.means_, mixture.covariances_, strict=True)
    ]
    points, log_weights = [], []
    for _ in range(count // 20_000):
        sizes = rng.multinomial(20_000, mixture.weights_)
        x = np.vstack([part.rvs(size) for part, size in zip(parts, sizes, strict=True)])
        proposal = logsumexp([part.logpdf(x) for part in parts], 0, mixture.weights_[:, None])
        log_weight = log_density(x) - proposal
        inside = np.isfinite(log_weight)
        points.append(x[inside])
        log_weights.append(log_weight[inside])
    joined = np.concatenate(log_weights)
    return np.vstack(points), np.exp(joined - logsumexp(joined))


class Margins:
    """The columns of a weighted sample, with the methods of SciPy that ``squared_errors`` calls."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self._mean = weights @ values
        squares = (values - self._mean) ** 2
        self._variance = weights @ squares
        self._kurtosis = weights @ squares**2 / self._variance**2 - 3
        self._levels = np.linspace(0, 1, 101)
        self._quantiles = []
        for column in values.T:
            order = np.argsort(column)
            below = np.cumsum(weights[order])
            self._quantiles.append(np.interp(self._levels, below, column[order]))

    def mean(self) -> np.ndarray:
        return self._mean

    def std(self) -> np.ndarray:
        return np.sqrt(self._variance)

    def stats(self, moment: str) -> np.ndarray:
        return {"k": self._kurtosis}[moment]

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(levels, self._levels, q) for q in self._quantiles])

    def cdf(self, cuts: np.ndarray) -> np.ndarray:
        columns = zip(cuts.T, self._quantiles, strict=True)
        return np.column_stack([np.interp(cut, q, self._levels) for cut, q in columns])
