"""Whether the chain and the fitted stand-in describe the same posterior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.special import ndtri

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp.correction.density import tuning
from mcmc_psp.correction.density.densities import Distinct, UnusableDensityError
from mcmc_psp.correction.density.integration import Integration, Sample
from mcmc_psp.correction.density.support import behind_wall, emptiest_pair
from mcmc_psp.preprocess.resampling import systematic_sample

_DEGREES = 25  # The degrees of freedom of a variance from correlated batches.
_MOST_SCORE = 2  # A few draws in a far tail must not rule a test.


def trusted_share(
    found: Integration, distinct: Distinct, names: Sequence[str], rng: np.random.Generator
) -> float:
    """The share of the correction that is safe to make.

    This cuts the mass behind any walls from ``found``. It raises `UnusableDensityError` for the
    density of another posterior.
    """
    scores = found.draws.scores
    chain_error = float(np.median(distinct.standard_errors(scores.clip(-_MOST_SCORE, _MOST_SCORE))))
    walls_are_cut = _cut_at_walls(found, distinct, tuning.HARMLESS_MASS * chain_error, rng)

    weights = found.node_weights()
    pilot = systematic_sample(weights, tuning.FIT_DRAWS)
    heights = np.sort(found.nodes.log_density[pilot])
    at_draws, at_nodes = (_tested(sample, heights) for sample in (found.draws, found.nodes))
    differences = found.ratios[:, None] * (at_draws - weights @ at_nodes)
    gaps = np.asarray(distinct.shares @ differences / distinct.standard_errors(differences))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.nan_to_num(np.corrcoef(at_nodes[pilot].T)))
    share = _judge(gaps, correlations, names)

    mass, pair = emptiest_pair(found.nodes.scores, weights, scores, distinct.fold)
    if mass > tuning.HARMLESS_PAIR_MASS * chain_error or not walls_are_cut:
        where = listing(repr(names[j]) for j in pair) if walls_are_cut else "its parameters"
        raise UnusableDensityError(
            f"The chain avoids a region where the log density would be high, in {where}. The "
            "likely cause is a curved constraint, or a column that is derived from others"
        )
    return share


def _cut_at_walls(
    found: Integration, distinct: Distinct, harmless: float, rng: np.random.Generator
) -> bool:
    """Whether all but a harmless mass behind walls could be cut off."""
    for _ in range(tuning.MOST_WALLS):
        weights = found.node_weights()
        behind = behind_wall(found.nodes.points, weights, found.draws.points, distinct.fold, rng)
        if weights[behind].sum() < harmless:
            return True
        if behind.all():
            break
        found.keep_nodes(~behind)
    return False


def _tested(sample: Sample, heights: Floats) -> Floats:
    """Each parameter's normal score, then their squares, then the score of the log density."""
    ranks = np.searchsorted(heights, sample.log_density)
    height = ndtri((ranks + 0.5) / (len(heights) + 1)).clip(-_MOST_SCORE, _MOST_SCORE)
    scores = sample.scores.clip(-_MOST_SCORE, _MOST_SCORE)
    return np.column_stack([scores, scores**2, height])


def _judge(gaps: Floats, correlations: Floats, names: Sequence[str]) -> float:
    """``gaps`` are the chain's means of `_tested` less the stand-in's, in standard errors.

    With the right density they are only the chain's own error.
    """
    sizes, means = np.abs(gaps).clip(max=999), slice(len(names))
    limit = stats.t.isf(tuning.FALSE_ALARMS / (2 * len(gaps)), _DEGREES)
    # A missing prior shifts the means and little else, so they are also judged alone.
    share = min(_share(gaps, correlations), _share(gaps[means], correlations[means, means]))
    if sizes.max() <= limit and share > 0:
        return share
    if sizes[-1] > max(limit / 2, sizes[means].max()):
        raise UnusableDensityError(
            f"The log density is {'flatter' if gaps[-1] > 0 else 'steeper'} than the chain's (by "
            f"{sizes[-1]:.0f} standard errors). The likely cause is that it is tempered, is "
            "multiplied by a factor or lacks the prior; or a curved constraint; or a burn-in that "
            "was not dropped"
        )
    name = names[int(sizes[:-1].argmax()) % len(names)]
    raise UnusableDensityError(
        f"The chain does not follow the log density, most of all in {name!r} (by "
        f"{sizes.max():.0f} standard errors). The likely cause is a likelihood without its prior, "
        "the density of another scale such as the logarithms, a derived column that var_names "
        "does not leave out, or a chain that has not converged"
    )


def _share(gaps: Floats, correlations: Floats) -> float:
    """1 if the gaps' mean square is usual, 0 if it is beyond chance, and less than 1 between.

    A small fault looks like bad luck. If the excess were all bias, the best share of the correction
    would be 1 over the mean square.
    """
    degrees = len(gaps) ** 2 / max(np.sum(correlations**2), 1)  # Correlated tests count as fewer.
    usual, most = stats.f.isf([tuning.FULL_TRUST, tuning.FALSE_ALARMS], degrees, _DEGREES * degrees)
    return float(np.interp(np.mean(gaps**2), [usual, most], [1, 1 / most], right=0))
