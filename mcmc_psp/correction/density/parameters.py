"""Which columns are parameters. The others are derived from them, and have no density."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import silent
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.correction.density import tuning
from mcmc_psp.correction.density.densities import Densities, Distinct, UnusableDensityError
from mcmc_psp.correction.density.fitting import centred_values, fit_stand_in
from mcmc_psp.preprocess.whiten import Whitening

_ROUNDING = 1e-5  # A relation that holds to this share of an sd is exact.


def parameter_columns(
    densities: Densities, distinct: Distinct, segment: Integers, rng: np.random.Generator
) -> Integers:
    """The columns that the density is a function of, if there are enough draws for so many."""
    count = len(distinct.rows)
    _require_draws(count, tuning.FEWEST_DRAWS)
    if len(np.unique(distinct.fold)) < tuning.FOLDS:
        raise UnusableDensityError(
            "The chains are too short to be cut into stretches. "
            "Pass (chain, draw), not (draw, chain)"
        )
    some = slice(None, None, math.ceil(count / tuning.SEARCH_DRAWS))
    points, values = densities.points[distinct.rows[some]], densities.values[distinct.rows[some]]
    is_density = (points == values[:, None]).all(axis=0)
    finite = np.isfinite(densities.points).all(axis=0)
    columns = np.flatnonzero(finite & (points != points[0]).any(axis=0) & ~is_density)
    if not len(columns):
        raise UnusableDensityError("No finite column varies, so there is no density to learn")
    if densities.named is not None:
        named = densities.named[columns] | ~densities.named[columns].any()
        parameters, guessed = _find_parameters(
            points[:, columns], values, segment[some], named, rng
        )
        _refuse_twins(points, columns[parameters], columns[guessed], densities.names)
        if len(guessed):
            warn(
                InputWarning,
                f"{listing(repr(densities.names[j]) for j in columns[guessed])} may be derived "
                f"from {listing(repr(densities.names[j]) for j in columns[parameters])}, and the "
                "log density is taken to be that of the latter. If the sampler moved others, the "
                "result is biased. To settle it, name the parameters in var_names.",
            )
        columns = columns[parameters]
    _require_few(len(columns))
    _require_draws(count, tuning.DRAWS_PER_COEFFICIENT * (len(columns) + 2) * (len(columns) + 1))
    return columns


def _refuse_twins(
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


def _require_draws(count: int, needed: int) -> None:
    if count < needed:
        raise UnusableDensityError(
            f"{count:,} distinct draws are too few to learn this density from; it takes {needed:,}"
        )


def _require_few(width: int) -> None:
    """Refuse more parameters than a stand-in can be fitted to."""
    if width > tuning.MOST_PARAMETERS:
        raise UnusableDensityError(
            f"There are more than {tuning.MOST_PARAMETERS} parameters, which is too many to learn "
            "the density from. If some columns are derived, name the others in var_names"
        )


def _find_parameters(
    points: Floats, values: Floats, segment: Integers, named: Mask, rng: np.random.Generator
) -> tuple[Integers, Integers]:
    """The columns that are parameters, and those that were only guessed to be derived.

    A column is in doubt if the parameters before it predict it, or if the user did not name it.
    That may also be a parameter on a thin ridge. It is one if the density falls off that ridge.
    """
    order = np.hstack([np.flatnonzero(named), np.flatnonzero(~named)])
    parameters: list[int] = []
    unsure = np.flatnonzero(named)
    while len(unsure):
        parameters.append(int(unsure[0]))
        _require_few(len(parameters))
        unsure = unsure[1:]
        unexplained = _residuals(points[:, parameters], points[:, unsure]).std(0)
        unsure = unsure[unexplained > tuning.DERIVED_RESIDUAL]

    doubtful = np.array([column for column in order if column not in parameters], np.int64)
    if len(doubtful):
        z = Whitening.of(points[:, parameters])(points[:, parameters])
        values = centred_values(values, segment, len(parameters))
        fit, _ = fit_stand_in(z, values, segment, tuning.ROUGH_STEPS, rng, silent)
        errors = values - fit(z) - fit.constants[segment]
    while len(doubtful):
        offsets = np.abs(_residuals(points[:, parameters], points[:, doubtful]))
        drops = np.array([_drop(offset, errors) for offset in offsets.T])
        if not (real := np.flatnonzero(drops > tuning.LEAST_DROP)).size:
            break
        parameters.append(int(doubtful[real[0]]))
        _require_few(len(parameters))
        errors = errors - _by_rank(offsets[:, real[0]], errors)
        doubtful = np.delete(doubtful, real[0])

    # Of columns that are linear in one another, any may be left out: the density stays the same.
    linear = _least_squares_residuals(_standard(points[:, parameters]), points[:, doubtful])
    guessed = doubtful[(linear.std(0) > _ROUNDING) & named[doubtful]]
    return np.sort(parameters), guessed


def _standard(points: Floats) -> Floats:
    return np.asarray((points - points.mean(0)) / points.std(0).clip(1e-300))


def _residuals(known: Floats, columns: Floats) -> Floats:
    """What a polynomial in the known columns leaves of each other one, or of its logarithm."""
    z = Whitening.of(known)(known)
    margins = _standard(np.log(known - known.min(0) + known.std(0)))
    terms = [_standard(known), z, margins, margins**2, margins**3]
    first, second = np.triu_indices(z.shape[1])
    if len(first) <= min(tuning.MOST_PRODUCTS, len(z) // 10):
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
    """In sds of each column."""
    terms, columns = _standard(terms), _standard(columns)
    products = terms.T @ terms + 1e-11 * len(terms) * np.eye(terms.shape[1])
    return np.asarray(
        columns - terms @ linalg.cho_solve(linalg.cho_factor(products), terms.T @ columns)
    )


def _drop(offsets: Floats, errors: Floats) -> float:
    """How much lower the log density is far from a ridge than near it; 1.3 if it is normal."""
    if offsets.std() < _ROUNDING:
        return 0
    near, far = np.quantile(offsets, [0.4, 0.8])
    return float(np.median(errors[offsets <= near]) - np.median(errors[offsets >= far]))


def _by_rank(offsets: Floats, errors: Floats) -> Floats:
    """The part of the errors that the offsets explain, by the medians of neighbours in rank."""
    groups = np.array_split(np.argsort(offsets), 40)
    return np.interp(
        offsets, [np.median(offsets[g]) for g in groups], [np.median(errors[g]) for g in groups]
    )
