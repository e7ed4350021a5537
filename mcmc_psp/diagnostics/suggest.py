"""``suggest_n``: how many draws are enough."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import Seed
from mcmc_psp._utils.progress import progress, silent
from mcmc_psp.adapters.columns import VarNames
from mcmc_psp.adapters.layout import SampleDims
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.diagnostics.compare import check_functionals
from mcmc_psp.diagnostics.full_chain import FullChain
from mcmc_psp.diagnostics.inputs import Functionals, open_full
from mcmc_psp.diagnostics.measurements import PROBES, finite_columns, only_columns
from mcmc_psp.diagnostics.statistics import Statistics, family_errors, measure, ratio
from mcmc_psp.kernels import recipe
from mcmc_psp.reduction.run import Reduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_SIZE = 16


class Suggestion(int):
    """A number of draws. ``curve`` has the errors, in MCSEs, at each size that was tried."""

    curve: pd.DataFrame
    precision: float

    def plot(self) -> Figure:
        """Error against n, for `thin_psp` and for stride thinning."""
        from mcmc_psp.diagnostics.plots import error_against_n

        return error_against_n(self.curve, int(self), _allowed_error(self.precision))


def _allowed_error(precision: float) -> float:
    return float(np.sqrt(1 / precision - 1))


def suggest_n(
    data: Any,
    precision: float = 0.9,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    functionals: Functionals = None,
    weights: Any = None,
    group: str = "posterior",
    sample_dims: SampleDims = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
    chain: Hashable | None = None,
    draw: Hashable | None = None,
    statistics: Any = None,
) -> Suggestion:
    """About the fewest draws with which `thin_psp` keeps a share of the full chain's precision.

    The draws are thinned at doubling sizes, until every family of `compare` keeps that share.

    Parameters
    ----------
    data
        The full draws, of any type that `compare` takes.
    precision : float
        The share to keep, ``mcse**2 / (mcse**2 + error**2)``, between 0 and 1.
    var_names, filter_vars, functionals, weights, group, sample_dims
        As in `compare`.
    effort, random_seed, progressbar, chain, draw, statistics
        As in `thin_psp`.

    Returns
    -------
    int
        A multiple of the number of chains. Its method ``plot()`` draws error against n, and its
        attribute ``curve`` holds those figures.

    Examples
    --------
    >>> chains = np.random.default_rng(0).normal(size=(4, 250, 2))
    >>> n = suggest_n(chains, precision=0.5)
    >>> n % 4, n < 500
    (0, True)
    """
    if not isinstance(precision, numbers.Real) or not 0 < float(precision) < 1:
        raise ValueError(f"precision={precision!r} is not between 0 and 1. Try precision=0.9.")
    check_functionals(functionals)
    reduction = Reduction.checked(_FIRST_SIZE, "draws", None, effort, random_seed)
    source, _ = open_full(
        data,
        var_names,
        filter_vars,
        group,
        sample_dims,
        weights,
        stated=Stated(chain, draw, statistics),
    )
    draws = source.read(functionals, "full")
    draws = only_columns(draws, finite_columns(draws))
    full = FullChain(draws.values, draws.weights, draws.chain, draws.parameters)
    statistics = Statistics(full, draws.labels, None, PROBES)

    sizes = np.bincount(draws.owners)[draws.owners]
    reduction = replace(reduction, column_weights=sizes**recipe.VARIABLE_SIZE_EXPONENT)
    starts, lengths = np.unique(draws.chain, return_index=True, return_counts=True)[1:]
    chains = 1 if full.weighted else len(starts)
    most, allowed = len(draws.values), _allowed_error(precision)
    errors: dict[int, tuple[float, float]] = {}
    n = min(most, chains * -(-_FIRST_SIZE // chains))
    with progress(progressbar, "Trying sizes") as advance:
        while True:
            even = chains > 1 and n % chains == 0 and n // chains <= lengths.min()
            trial = replace(reduction, n=n, chain_starts=starts if even else None)
            matrix = draws.values[:, : draws.parameters]
            rows = trial.run(matrix, silent, draws.weights if full.weighted else None).result
            errors[n] = _weakest_family(measure(statistics, draws.values[rows]))
            advance(n / most / 2)
            if errors[n][0] <= allowed or n == most:
                break
            n = min(2 * n, most)

    curve = pd.DataFrame(errors, index=["error", "stride_error"]).T.rename_axis("n")
    suggestion = Suggestion(min(most, chains * int(np.ceil(_crossing(curve, allowed) / chains))))
    suggestion.curve, suggestion.precision = curve, precision
    return suggestion


def _weakest_family(measured: pd.DataFrame) -> tuple[float, float]:
    # A discrete quantile with an MCSE of 0 can be missed by a whole step at any n short of all.
    squares = family_errors(measured[measured["mcse"] > 0])
    reduced, stride = (
        float(
            np.sqrt(ratio(squares[name].to_numpy(), squares["mcse"].to_numpy(), 0).max(initial=0))
        )
        for name in ("error", "stride_error")
    )
    return reduced, stride


def _crossing(curve: pd.DataFrame, allowed: float) -> float:
    """Where the error comes down to the allowed, between the last two sizes."""
    sizes, errors = curve.index.to_numpy()[-2:], curve["error"].to_numpy()[-2:]
    if len(sizes) == 1 or errors[1] > allowed:
        return float(sizes[-1])
    # A random subset's squared error is linear in 1 / n, and thin_psp's falls faster. So a line
    # in 1 / n overstates the error between the two sizes, and errs toward more draws.
    return float(1 / np.interp(allowed**2, errors[::-1] ** 2, 1 / sizes[::-1]))
