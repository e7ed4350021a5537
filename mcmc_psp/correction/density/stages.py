"""The steps of the correction by log densities, in order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn
from mcmc_psp.correction.density import agreement, weights
from mcmc_psp.correction.density.approximation import cross_fit
from mcmc_psp.correction.density.bad_draws import check_values, refuse_outliers
from mcmc_psp.correction.density.densities import (
    FOLDS,
    Densities,
    DistinctDraws,
    UnusableDensityError,
)
from mcmc_psp.correction.density.integration import integrate
from mcmc_psp.correction.density.modes import DensityCorrection, find_modes, unexplored_mass
from mcmc_psp.correction.density.parameters import draws_needed, parameter_columns
from mcmc_psp.preprocess.valid_draws import padding_rows

_NOTABLE_SHIFT = 0.1  # A correction that stops this many sds short is told of,
_NOTABLE_SHARE = 0.015  # and so is an error of this size in a mode's share.
_FEWEST_IN_MODE = 40  # A separate group of this many distinct draws is a mode, if too small to fit.
_SMALL_MODE = "Sample for longer, with more walkers or chains in each mode"


def correct_by_densities(
    densities: Densities, others: np.ndarray, advance: Advance
) -> DensityCorrection:
    """The correction. A refusal raises `UnusableDensityError`.

    ``others`` has further quantities of each draw, such as deterministics, that matter to the user.
    """
    rows = np.flatnonzero(~padding_rows(densities.points))
    densities = densities.take(rows)
    check_values(densities)
    try:
        with single_threaded_blas():
            return _correct(densities, others, rows, advance)
    except UnusableDensityError:
        refuse_outliers(densities)  # If there are any, they are the true cause.
        raise


def _correct(
    densities: Densities, others: np.ndarray, rows: Integers, advance: Advance
) -> DensityCorrection:
    rng = np.random.default_rng(0)  # The weights do not depend on the user's seed.

    # 1. Merge the repeats of a draw.
    draws = DistinctDraws.of(densities)

    # 2. Find the columns that p is a function of, and the modes.
    columns = parameter_columns(densities, draws, rng)
    require_memory(
        len(draws.rows) * (4 * weights.MAX_FEATURES + 80 * len(columns)),
        f"Correcting {len(rows):,} draws by their log densities",
        "Leave out log_density=, or pass a stride of the chain.",
    )
    points = densities.points[np.ix_(draws.rows, columns)]
    members = _rows_of_modes(points, draws, densities)
    groups = find_modes(points, _FEWEST_IN_MODE)
    small = [group for group in groups if len(group) < draws_needed(len(columns))]

    share = portion(advance, 1 / len(members))
    try:
        fits = [
            _correct_mode(densities.take(member), columns, others, rows[member], rng, share)
            for member in members
        ]
    except UnusableDensityError as error:
        if not small:
            raise
        raise UnusableDensityError(
            f"A separate mode has only {len(small[0])} distinct draws, which may be too few to "
            f"learn it from. {_SMALL_MODE}. What failed is this: {error}"
        ) from None
    correction = DensityCorrection(len(others), rows, members, [mode for mode, _ in fits])
    by_draw = np.bincount(draws.of_row, correction.weights()[rows])
    _warn_if_partial(
        correction,
        in_small_modes=sum(by_draw[group].sum() for group in small),
        shortfall=correction.probabilities @ [shortfall for _, shortfall in fits],
    )
    return correction


def _warn_if_partial(
    correction: DensityCorrection, *, in_small_modes: float, shortfall: float
) -> None:
    if max(correction.probability_error(), in_small_modes) > _NOTABLE_SHARE:
        warn(
            CorrectionWarning,
            "The shares of the modes may be only partly right, because the chain has explored "
            f"one of them poorly. {_SMALL_MODE}.",
        )
    elif shortfall > _NOTABLE_SHIFT:
        warn(
            CorrectionWarning,
            f"Only {correction.share:.0%} of the correction was made, because the chain and its "
            f"log density agree poorly. The rest would move a mean by {shortfall:.2f} sds. The "
            "likely cause is a chain that mixes slowly, or a density that is noisy or slightly "
            "wrong. Sample for longer.",
        )


def _rows_of_modes(points: Floats, draws: DistinctDraws, densities: Densities) -> list[Integers]:
    modes = find_modes(points, draws_needed(points.shape[1]))
    members = [np.flatnonzero(np.isin(draws.of_row, mode)) for mode in modes]
    if len(members) == 1 or not densities.constant_per_chain:
        return members
    # With a constant for each chain, only a chain that visits all the modes can compare them.
    if not set.intersection(*(set(densities.chain[member]) for member in members)):
        raise UnusableDensityError(
            "The chains stay in separate modes, whose heights the sampler's acceptance ratios "
            "cannot compare. Pass the log density of each draw as log_density="
        )
    return [np.arange(len(densities.chain))]


def _correct_mode(
    densities: Densities,
    columns: Integers,
    others: np.ndarray,
    rows: Integers,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[weights.ModeWeights, float]:
    """The weights, and by how many sds they stop short of the whole correction."""
    columns = columns[np.ptp(densities.points[:, columns], axis=0) > 0]
    names = [densities.names[j] for j in columns]
    densities = replace(densities, points=densities.points[:, columns], names=names)
    draws = DistinctDraws.of(densities)
    if len(np.unique(draws.fold)) < FOLDS:
        raise UnusableDensityError(
            "The chains are too short to be cut into stretches. "
            "Pass (chain, draw), not (draw, chain)"
        )
    points = densities.points[draws.rows]

    # 3. Fit q.
    fit = cross_fit(points, densities.values[draws.rows], draws, rng, portion(advance, 0.63))

    # 4. Find r at each draw, and weighted nodes that give E_q[g] for any g.
    integral = integrate(fit, points, draws, rng)
    advance(0.07)

    # 5. Remove q's mass beyond the posterior's constraints, and test q against the chain.
    integral, stray_mass_is_small = agreement.cut_at_constraints(integral, draws, rng)
    shrinkage = agreement.trusted_share(integral, draws, names)
    agreement.check_support(integral, draws, names, stray_mass_is_small)

    # 6. Estimate the means of the functions g, and find weights that reproduce them.
    mode = weights.calibrated_weights(
        integral, shrinkage, draws, fit.whitening, others, rows, rng, portion(advance, 0.3)
    )
    mode = replace(mode, mass_error=np.hypot(mode.mass_error, unexplored_mass(fit, points, draws)))
    return mode, (1 - mode.share) * agreement.full_shift(integral, draws)
