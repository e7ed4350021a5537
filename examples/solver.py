"""An epidemic's peak, with its error bar, from 60 runs of an ODE solver in place of 4,000."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

from mcmc_psp import Estimate, propagate


def made_up_posterior() -> xr.Dataset:
    """Correlated rates of infection and recovery, which stand for the result of a fit."""
    logs = np.random.default_rng(0).multivariate_normal(
        np.log([0.3, 0.1, 1e-3]), [[0.01, 0.005, 0], [0.005, 0.01, 0], [0, 0, 0.1]], (4, 1000)
    )
    names = "infection", "recovery", "first_share"
    return xr.Dataset({k: (("chain", "draw"), np.exp(logs[..., j])) for j, k in enumerate(names)})


def peak_share(draw: xr.Dataset) -> float:
    """The greatest share of people who are ill at once, in the SIR model."""
    infection, recovery, first = (draw[k].item() for k in ("infection", "recovery", "first_share"))

    def rates(_: float, state: np.ndarray) -> list[float]:
        susceptible, ill = state
        return [-infection * susceptible * ill, (infection * susceptible - recovery) * ill]

    days = np.linspace(0, 200, 2001)
    return float(solve_ivp(rates, (0, 200), [1 - first, first], t_eval=days, rtol=1e-8).y[1].max())


def main() -> Estimate:
    """Print the mean peak, an interval, and the chance that the peak passes a third."""
    peak = propagate(peak_share, made_up_posterior(), n=60)
    print(peak, end="\n\n")
    print(
        "90% of the posterior lies between {:.3f} and {:.3f}.".format(*peak.quantile([0.05, 0.95]))
    )
    chance = peak.probability(above=1 / 3)
    print(f"The chance of passing a third is {chance.mean:.3f} +- {chance.se:.3f}.")
    return peak


if __name__ == "__main__":
    main()
