"""Stage 2: which columns are parameters. The others are derived from them, and have no density."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import silent
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.correction.density.approximation import ROUGH_STEPS, centred_values, fit_approximation
from mcmc_psp.correction.density.bad_draws import where_and_remedy
from mcmc_psp.correction.density.densities import (
    MIN_DISTINCT_DRAWS,
    Densities,
    DistinctDraws,
    UnusableDensityError,
    require_draws,
)
from mcmc_psp.preprocess.standardize import z_scores
from mcmc_psp.preprocess.whiten import Whitening

# The fit's time grows as the fourth power of this, and a sticky chain gains little beyond it.
_MAX_PARAMETERS = 50
_DRAWS_PER_COEFFICIENT = 2  # Distinct draws needed for each linear coefficient of the fit.
_SEARCH_DRAWS = 2500  # The search for derived columns uses at most this many draws.
_MIN_FINITE_SHARE = 0.75  # A column with more empty cells is not taken for a parameter.
_MAX_PRODUCTS = 250  # Its regressions include the products of pairs only if they are this few.
_MIN_RESIDUAL_SD = 0.3  # A column may be derived if others predict it to this share of its sd.
_MIN_DROP = 0.5  # It is a parameter after all if the log density drops this much off the relation.
_ROUNDING = 1e-5  # A relation that holds to this share of an sd is exact.


def parameter_columns(
    densities: Densities, draws: DistinctDraws, rng: np.random.Generator
) -> Integers:
    """The columns that the density is a function of, if there are enough draws to fit it."""
    count = len(draws.rows)
    finite = np.isfinite(densities.points)
    # A column with a few empty cells may be a parameter, so the search includes it.
    searched = finite.mean(axis=0) > _MIN_FINITE_SHARE
    some = np.flatnonzero(finite[draws.rows][:, searched].all(axis=1))
    if len(some) < count / 2:
        searched, some = finite.all(axis=0), np.arange(count)
    some = some[:: math.ceil(len(some) / _SEARCH_DRAWS)]
    points, values = densities.points[draws.rows[some]], densities.values[draws.rows[some]]
    is_density = (points == values[:, None]).all(axis=0)
    columns = np.flatnonzero(searched & (points != points[0]).any(axis=0) & ~is_density)
    if not len(columns):
        raise UnusableDensityError("No finite column varies, so there is no density to learn")
    if densities.named is not None:
        named = (densities.named & finite.all(axis=0))[columns]
        is_stated = densities.named_are_parameters and named.any()
        parameters, guessed = _find_parameters(
            points[:, columns], values, draws.segment[some], named | ~named.any(), rng
        )
        parameters, guessed = columns[parameters], columns[guessed]
        _refuse_transforms(points, parameters, guessed, densities.names)
        columns = np.union1d(parameters, guessed) if is_stated else parameters
        if len(guessed) and not is_stated:
            warn(
                InputWarning,
                f"{listing(repr(densities.names[j]) for j in guessed)} may be derived "
                f"from {listing(repr(densities.names[j]) for j in parameters)}, and the "
                "log density is taken to be that of the latter. If the sampler moved others, the "
                "result is biased. To settle it, name the parameters in var_names.",
            )
    if len(incomplete := columns[~finite.all(axis=0)[columns]]):
        raise UnusableDensityError(
            f"The parameter {densities.names[incomplete[0]]!r} is empty, NaN or infinite "
            + where_and_remedy(densities, ~finite[:, columns].all(axis=1))
        )
    _check_parameter_count(len(columns))
    require_draws(count, draws_needed(len(columns)))
    return columns


def draws_needed(width: int) -> int:
    """The fewest distinct draws from which a density of so many parameters can be learnt."""
    return max(MIN_DISTINCT_DRAWS, _DRAWS_PER_COEFFICIENT * (width + 2) * (width + 1))


def _refuse_transforms(
    points: Floats, parameters: Integers, guessed: Integers, names: Sequence[str]
) -> None:
    """Refuse to choose between a quantity and, say, its logarithm. Either may have been sampled."""
    for column in guessed:
        steps = np.diff(points[np.argsort(points[:, column])][:, parameters], axis=0)
        # Rounding can swap neighbours, but takes back only a tiny part of the whole way.
        monotone = np.abs(steps.sum(0)) > 0.999 * np.abs(steps).sum(0)
        if monotone.any():
            raise UnusableDensityError(
                f"{names[parameters[monotone.argmax()]]!r} and {names[column]!r} are functions of "
                "each other, and the log density can belong to only one of them. Name the "
                "parameters that were sampled in var_names"
            )


def _check_parameter_count(width: int) -> None:
    if width > _MAX_PARAMETERS:
        raise UnusableDensityError(
            f"There are more than {_MAX_PARAMETERS} parameters, which is too many to learn "
            "the density from. If some columns are derived, name the others in var_names"
        )


def _find_parameters(
    points: Floats, values: Floats, segment: Integers, named: Mask, rng: np.random.Generator
) -> tuple[Integers, Integers]:
    """The columns that are parameters, and those that were only guessed to be derived.

    A column is suspect if the parameters before it predict it, or if the user did not name it. But
    a parameter on a thin ridge is predictable too. The two are told apart by the log density, which
    falls as a parameter leaves its predicted value, and does not depend on a derived column.
    """
    order = np.hstack([np.flatnonzero(named), np.flatnonzero(~named)])
    parameters: list[int] = []
    remaining = np.flatnonzero(named)
    while len(remaining):
        parameters.append(int(remaining[0]))
        _check_parameter_count(len(parameters))
        remaining = remaining[1:]
        unexplained = _polynomial_residuals(points[:, parameters], points[:, remaining]).std(0)
        remaining = remaining[unexplained > _MIN_RESIDUAL_SD]

    suspects = np.array([column for column in order if column not in parameters], np.int64)
    if len(suspects):
        z = Whitening.of(points[:, parameters])(points[:, parameters])
        values = centred_values(values, segment, len(parameters))
        fit, _ = fit_approximation(z, values, segment, ROUGH_STEPS, rng, silent)
        errors = values - fit(z) - fit.constants[segment]
    while len(suspects):
        offsets = np.abs(_polynomial_residuals(points[:, parameters], points[:, suspects]))
        drops = np.array([_drop_off_ridge(offset, errors) for offset in offsets.T])
        if not (drops > _MIN_DROP).any():
            break
        first = np.argmax(drops > _MIN_DROP)
        parameters.append(int(suspects[first]))
        _check_parameter_count(len(parameters))
        errors = errors - _binned_regression(offsets[:, first], errors)
        suspects = np.delete(suspects, first)

    # Of columns that are linear in one another, any may be left out: the density stays the same.
    linear = _least_squares_residuals(z_scores(points[:, parameters]), points[:, suspects])
    guessed = suspects[(linear.std(0) > _ROUNDING) & named[suspects]]
    return np.sort(parameters), guessed


def _polynomial_residuals(known: Floats, columns: Floats) -> Floats:
    """The residuals of each column, or of its logarithm if smaller, given the known columns."""
    z = Whitening.of(known)(known)
    margins = z_scores(np.log(known - known.min(0) + known.std(0)))
    terms = [z_scores(known), z, margins, margins**2, margins**3]
    first, second = np.triu_indices(z.shape[1])
    if len(first) <= min(_MAX_PRODUCTS, len(z) // 10):
        terms.append(z[:, first] * z[:, second])
    positive = (columns > 0).all(axis=0)
    both = _least_squares_residuals(
        np.hstack(terms), np.hstack([columns, np.log(columns[:, positive])])
    )
    plain, logged = np.split(both, [columns.shape[1]], axis=1)
    better = logged.std(0) < plain[:, positive].std(0)
    plain[:, np.flatnonzero(positive)[better]] = logged[:, better]
    return plain


def _least_squares_residuals(terms: Floats, columns: Floats) -> Floats:
    """The residuals of each column's regression on the terms, in sds of that column."""
    terms, columns = z_scores(terms), z_scores(columns)
    products = terms.T @ terms + 1e-11 * len(terms) * np.eye(terms.shape[1])
    return np.asarray(
        columns - terms @ linalg.cho_solve(linalg.cho_factor(products), terms.T @ columns)
    )


def _drop_off_ridge(offsets: Floats, errors: Floats) -> float:
    """How much lower the log density is far from a ridge than near it; 1.3 if it is normal."""
    if offsets.std() < _ROUNDING:
        return 0
    near, far = np.quantile(offsets, [0.4, 0.8])
    return float(np.median(errors[offsets <= near]) - np.median(errors[offsets >= far]))


def _binned_regression(offsets: Floats, errors: Floats) -> Floats:
    """The part of the errors that the offsets explain, by the medians of neighbours in rank."""
    groups = np.array_split(np.argsort(offsets), 40)
    return np.interp(
        offsets, [np.median(offsets[g]) for g in groups], [np.median(errors[g]) for g in groups]
    )
