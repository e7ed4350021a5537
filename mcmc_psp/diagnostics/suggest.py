"""``suggest_n``: how many draws are enough."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import Seed, check_option
from mcmc_psp._utils.progress import Advance, progress, silent
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.draws import ReadOptions, open_draws
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.diagnostics.margins import FullChain
from mcmc_psp.diagnostics.matrix import (
    DrawMatrix,
    Functionals,
    check_functionals,
    finite_part,
    read_matrix,
)
from mcmc_psp.diagnostics.measurements import PROBES
from mcmc_psp.diagnostics.statistics import (
    PROBE_FAMILIES,
    Statistics,
    family_errors,
    measure,
    ratio,
)
from mcmc_psp.kernels import recipe
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.reduction.run import Reduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAMILIES = "mean", "sd", "quantile", "interval", "correlation", "functional", *PROBE_FAMILIES
_FIRST_SIZE, _CHEAP_SIZE, _LAST_STEP, _MOST_TRIES = 16, 1000, 4096, 12
_NEAR = 1.5  # Within this factor of a size that was tried, the error is predicted well enough.
_CAUTION = 0.7  # The error of a single run is noisy, so the advice aims at this share of it.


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
    families: str | Sequence[str] | None = None,
) -> Suggestion:
    """About the fewest draws with which `thin_psp` keeps a share of the full chain's precision.

    The draws are thinned at a few sizes, to find where every family of `compare` keeps that share.

    Parameters
    ----------
    data
        The full draws, of any type that `thin_psp` takes.
    precision : float
        The share to keep, ``mcse**2 / (mcse**2 + error**2)``, between 0 and 1.
    var_names, filter_vars, functionals, weights, group, sample_dims
        As in `compare`.
    effort, random_seed, progressbar, chain, draw, statistics
        As in `thin_psp`.
    families : str or list of str, optional
        Size only for these, among ``"mean"``, ``"sd"``, ``"quantile"``, ``"interval"``,
        ``"correlation"``, ``"functional"``, ``"bump"``, ``"projection"`` and
        ``"joint_probability"``. By default all count, and the least precise one decides.

    Returns
    -------
    int
        A multiple of the number of chains. Its method ``plot()`` draws error against n, and its
        attribute ``curve`` holds those figures.

    References
    ----------
    A. Vehtari and others (2021). Rank-normalization, folding, and localization: an improved R-hat
    for assessing convergence of MCMC. https://doi.org/10.1214/20-BA1221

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
    wanted = _check_families(families, functionals)
    reduction = Reduction.checked(_FIRST_SIZE, "draws", None, effort, random_seed)
    stated = Stated(chain, draw, statistics)
    options = ReadOptions(var_names, filter_vars, group, sample_dims, weights, stated)
    draws, _ = finite_part(read_matrix(open_draws(data, options, "full"), functionals, "full"))
    with progress(progressbar, "Trying sizes") as advance, single_threaded_blas():
        return _search(draws, reduction, precision, wanted, advance)


def _search(
    draws: DrawMatrix, reduction: Reduction, precision: float, wanted: list[str], advance: Advance
) -> Suggestion:
    full = FullChain(draws.values, draws.weights, draws.chain, draws.parameters)
    described = Statistics(full, draws.labels, None, PROBES)
    if not described.rows["family"].isin(wanted).any():
        raise ValueError(f"These draws have no statistic in families={wanted}. Name others.")

    sizes = np.bincount(draws.owners)[draws.owners].astype(float)
    reduction = replace(reduction, column_weights=sizes**recipe.VARIABLE_SIZE_EXPONENT)
    starts, lengths = np.unique(draws.chain, return_index=True, return_counts=True)[1:]
    chains = 1 if full.weighted else len(starts)
    most, allowed = len(draws.values), _allowed_error(precision)
    weights = draws.weights if full.weighted else None
    valid = find_valid_draws(draws.values[:, : draws.parameters], weights, reduction.column_weights)
    count = np.inf if full.weighted else most  # No number of weighted draws is free of error.
    errors: dict[int, tuple[float, float]] = {}

    def round_up(size: float) -> int:
        return min(most, chains * int(np.ceil(size / chains)))

    n: int | None = round_up(_FIRST_SIZE)
    while n is not None:
        even = chains > 1 and n % chains == 0 and n // chains <= lengths.min()
        trial = replace(reduction, n=n, chain_starts=starts if even else None)
        kept = draws.values[trial.run_valid(valid, silent, None).result]
        measured = measure(described, kept, described.rows)
        errors[n] = _weakest_family(measured[measured["family"].isin(wanted)])
        advance(0.5 ** len(errors))
        curve = pd.DataFrame(errors, index=["error", "stride_error"]).T.sort_index()
        crossing = _crossing(curve["error"], allowed, count)
        n = _next_size(curve["error"], allowed, round_up(crossing), round_up, count)

    suggestion = Suggestion(round_up(crossing))
    suggestion.curve, suggestion.precision = curve.rename_axis("n"), precision
    return suggestion


def _check_families(families: str | Sequence[str] | None, functionals: Functionals) -> list[str]:
    names = FAMILIES if families is None else [families] if isinstance(families, str) else families
    for name in names:
        check_option("families", name, FAMILIES)
    if not set(names) - ({"functional"} if not functionals else set()):
        raise ValueError("families names nothing to size for. Name one, or pass functionals.")
    return [*names]


def _weakest_family(measured: pd.DataFrame) -> tuple[float, float]:
    # A discrete quantile with an MCSE of 0 can be missed by a whole step at any n short of all.
    squares = family_errors(measured[measured["mcse"] > 0])
    errors, mcse = squares[["error", "stride_error"]].to_numpy(), squares[["mcse"]].to_numpy()
    reduced, stride = np.sqrt(ratio(errors, mcse, 0).max(axis=0, initial=0))
    return float(reduced), float(stride)


def _crossing(errors: pd.Series, allowed: float, count: float) -> float:
    """Where the error comes down to the allowed, beyond the largest size that fell short.

    A random subset's squared error is a multiple of ``1 / n - 1 / count``. For `thin_psp` that
    multiple falls slowly with n. It is interpolated between the sizes that were tried, and held
    beyond them, which errs toward more draws.
    """
    short = errors.index[errors > allowed]
    tried = errors[errors.index < count]
    if not len(short) or not len(tried):
        return float(errors.index[0])
    multiples = (tried**2 / (1 / tried.index - 1 / count)).clip(lower=1e-300)
    later = errors.index[errors.index > short[-1]]
    sizes = np.geomspace(short[-1], later[0] if len(later) else min(count, 1e9), 1000)
    expected = np.exp(np.interp(np.log(sizes), np.log(tried.index), np.log(multiples)))
    enough = expected * (1 / sizes - 1 / count) <= allowed**2 * _CAUTION
    return float(sizes[enough.argmax() if enough.any() else -1])


def _next_size(
    errors: pd.Series, allowed: float, wanted: int, round_up: Callable[[float], int], count: float
) -> int | None:
    """The next size to try; None once a size was enough, and one was near the ``wanted`` size.

    Small sizes are cheap, so they rise in steps. A large one is tried only where it is expected.
    Beyond half of the draws a trial is slow and would hardly change the advice, so none is made.
    """
    largest, enough = errors.index[-1], errors.iloc[-1] <= allowed
    near = np.abs(np.log(errors.index / wanted)).min() < np.log(_NEAR)
    if not enough and largest < _CHEAP_SIZE:
        size = min(wanted, round_up(4 * largest))
    elif wanted > max(count / 2, _CHEAP_SIZE):
        size = round_up(count if largest >= _LAST_STEP else _LAST_STEP)
    else:
        size = wanted
    return None if (enough and near) or size in errors or len(errors) == _MOST_TRIES else size
