"""The paper's emulator: an independent Gaussian process at each time step.

The forces of a step are standardised over the runs. They have mean ``eta``, variance ``sigma2``
and correlation ``exp(-sum(((c - c') / tau)**2))``, with the priors::

    log(tau) ~ Normal(LOG_TAU_MEAN, LOG_TAU_SD)    sigma2 ~ InverseGamma(SHAPE, SCALE)
    eta ~ Normal(0, sqrt(sigma2))
"""

from __future__ import annotations

from dataclasses import dataclass

import numba
import numpy as np
import xarray as xr

from mcmc_psp import Prediction

LOG_TAU_MEAN, LOG_TAU_SD = 0.5, 0.6
SHAPE, SCALE = 2.0, 1.0
NUGGET = 1e-8
LANES = 64

compiled = numba.njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")


@compiled
def _exp_of_minus(x: float) -> float:
    """exp(-x) to about 1e-13, as a polynomial: a loop that calls libm is not vectorised."""
    t = -min(x, 60.0) / 256
    value = 1.0
    for k in (1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1.0):
        value = 1 + value * (t * k)
    for _ in range(8):
        value *= value
    return value


@compiled
def factorize(points: np.ndarray, precision: np.ndarray, work: np.ndarray, runs: int) -> None:
    """Cholesky-factor ``LANES`` correlation matrices at once, one for each column of ``precision``.

    ``work`` is (rows, runs, LANES). Its first ``runs`` rows become the factor L. The other rows of
    ``points`` are new inputs, whose correlations r become ``inv(L) @ r``; so do the vectors that
    the caller has put in the rows past those.
    """
    total = np.empty(LANES)
    for j in range(runs):
        for i in range(j, len(work)):
            if i < len(points):
                total[:] = 0
                for d in range(points.shape[1]):
                    square = (points[i, d] - points[j, d]) ** 2
                    for lane in range(LANES):
                        total[lane] += square * precision[d, lane]
                for lane in range(LANES):
                    total[lane] = _exp_of_minus(total[lane]) + NUGGET * (i == j)
            else:
                for lane in range(LANES):
                    total[lane] = work[i, j, lane]
            for k in range(j):
                for lane in range(LANES):
                    total[lane] -= work[i, k, lane] * work[j, k, lane]
            if i == j:
                for lane in range(LANES):
                    work[j, j, lane] = np.sqrt(total[lane])
            else:
                for lane in range(LANES):
                    work[i, j, lane] = total[lane] / work[j, j, lane]


@compiled
def _krige(points: np.ndarray, response: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """For each row of tau: r' R^-1 y, r' R^-1 1 and r' R^-1 r, at the last of the points."""
    runs = len(response)
    forms = np.zeros((len(tau), 3))
    work, precision = np.empty((runs + 3, runs, LANES)), np.ones((tau.shape[1], LANES))
    for first in range(0, len(tau), LANES):
        count = min(LANES, len(tau) - first)
        for lane in range(count):
            for d in range(tau.shape[1]):
                precision[d, lane] = tau[first + lane, d] ** -2
        for j in range(runs):
            work[runs + 1, j], work[runs + 2, j] = response[j], 1.0
        factorize(points, precision, work, runs)
        for form, row in enumerate((runs + 1, runs + 2, runs)):
            for j in range(runs):
                for lane in range(count):
                    forms[first + lane, form] += work[runs, j, lane] * work[row, j, lane]
    return forms


@dataclass(frozen=True)
class Emulator:
    """(runs, 6) inputs in the unit cube, and the (runs, steps) forces simulated there."""

    design: np.ndarray
    forces: np.ndarray

    def response(self, step: int) -> np.ndarray:
        """The standardised forces of one time step."""
        forces = self.forces[:, step]
        return (forces - forces.mean()) / forces.std()

    def predict(self, posterior: xr.Dataset, new_input: np.ndarray) -> xr.Dataset:
        """The closed-form ``prediction`` (N) and ``variance`` (N squared) of each draw and step."""
        dims = "time", "chain", "draw"
        points = np.vstack([self.design, new_input])
        eta, sigma2 = (posterior[name].transpose(*dims).values for name in ("eta", "sigma2"))
        prediction, variance = np.empty((2, *eta.shape))
        for t, step in enumerate(posterior["time"].values):
            tau = posterior["tau"][{"time": t}].transpose(*dims[1:], "input").values
            tau = tau.reshape(-1, tau.shape[-1])
            moved = np.append(True, (tau[1:] != tau[:-1]).any(axis=1))  # Metropolis repeats itself
            forms = _krige(points, self.response(step), tau[moved])[np.cumsum(moved) - 1]
            with_response, with_ones, with_itself = forms.T.reshape(3, *eta.shape[1:])
            forces = self.forces[:, step]
            prediction[t] = forces.mean() + forces.std() * (
                with_response + eta[t] * (1 - with_ones)
            )
            variance[t] = forces.var() * sigma2[t] * np.maximum(1 - with_itself, 0)
        variables = {"prediction": (dims, prediction), "variance": (dims, variance)}
        return xr.Dataset(variables, {"time": posterior["time"]})


def band(predicted: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The centre and half-width of a 95% band, from the moments of the mixture of draws."""
    prediction = Prediction.from_normal(predicted["prediction"], predicted["variance"] ** 0.5)
    return prediction.mean["prediction"], 1.96 * prediction.sd["prediction"]
