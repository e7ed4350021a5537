"""Stage 5: making sure that q and the chain describe the same posterior.

q biases the result if it has mass where the chain could never go. A smooth q runs on through a
constraint such as ``a < b``, so linear constraints are sought and q is cut off at them. Other empty
regions are refused. So is a q whose means differ from the chain's by more than Monte Carlo error,
which shows that the stored values are not the density that the sampler followed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri, softmax

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.parallel import spans
from mcmc_psp.correction.density.densities import FOLDS, DistinctDraws, UnusableDensityError
from mcmc_psp.correction.density.integration import Integral, ScoredPoints, pilot_nodes
from mcmc_psp.correction.density.overdispersion import error_inflation
from mcmc_psp.preprocess.resampling import systematic_sample

# Smaller levels would let slightly wrong densities do more harm.
_REFUSAL_LEVEL = 0.001  # The probability that a test refuses the right density.
_SHRINKAGE_LEVEL = 0.03  # The probability that it makes the right correction only in part.
_DEGREES = 25  # The degrees of freedom of a variance from correlated batches.
_MAX_SCORE = 2  # Normal scores are clipped here, so that a far tail cannot dominate a test.


def typical_standard_error(integral: Integral, draws: DistinctDraws) -> float:
    """The Monte Carlo error of a parameter's mean normal score: the median over the parameters."""
    scores = integral.draws.scores.clip(-_MAX_SCORE, _MAX_SCORE)
    error = float(np.median(draws.standard_errors(scores)))
    # A hole in the posterior looks like clumps. So only a known Markov chain is allowed its clumps.
    return error * error_inflation(integral, draws) if draws.has_rejections else error


def full_shift(integral: Integral, draws: DistinctDraws) -> float:
    """How far the whole correction would move a parameter's mean normal score, at most."""
    corrected = integral.node_weights() @ integral.nodes.scores
    return float(np.abs(corrected - draws.weights @ integral.draws.scores).max())


def trusted_share(integral: Integral, draws: DistinctDraws, names: Sequence[str]) -> float:
    """The share of the correction that is safe to make. Refuse the density of another posterior.

    With the right density, the control variate ``r (g - E_q[g])`` has mean 0 for each test
    function g. Its t statistics are judged one by one, and together.
    """
    weights = integral.node_weights()
    pilot = pilot_nodes(weights)
    sorted_log_q = np.sort(integral.nodes.log_q[pilot])
    at_draws = _test_functions(integral.draws, sorted_log_q)
    at_nodes = _test_functions(integral.nodes, sorted_log_q)
    variates = integral.ratios[:, None] * (at_draws - weights @ at_nodes)
    errors = draws.standard_errors(variates) * error_inflation(integral, draws)
    # A chain that has missed a tail also understates its error. So, as in a score test, the sd of
    # each function is at least that under q.
    chain_sds = np.sqrt(draws.weights @ (at_draws - draws.weights @ at_draws) ** 2).clip(1e-300)
    errors *= np.maximum(at_nodes[pilot].std(0) / chain_sds, 1)
    t = np.asarray(draws.weights @ variates / errors)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.nan_to_num(np.corrcoef(at_nodes[pilot].T)))

    sizes, means = np.abs(t).clip(max=999), slice(len(names))
    limit = stats.t.isf(_REFUSAL_LEVEL / (2 * len(t)), _DEGREES)  # Bonferroni's bound.
    # A missing prior shifts the means and little else, so they are also judged alone.
    share = min(_shrinkage(t, correlations), _shrinkage(t[means], correlations[means, means]))
    if sizes.max() <= limit and share > 0:
        return share
    if sizes[-1] > max(limit / 2, sizes[means].max()):
        raise UnusableDensityError(
            f"The log density is {'flatter' if t[-1] > 0 else 'steeper'} than the chain's (by "
            f"{sizes[-1]:.0f} standard errors). The likely cause is that it is tempered, is "
            "multiplied by a factor or lacks the prior; or a curved constraint; or a derived "
            "column in var_names; or a burn-in that was not dropped"
        )
    name = names[int(sizes[:-1].argmax()) % len(names)]
    raise UnusableDensityError(
        f"The chain does not follow the log density, most of all in {name!r} (by "
        f"{sizes.max():.0f} standard errors). The likely cause is a likelihood without its prior, "
        "the density of another scale such as the logarithms, a derived column that var_names "
        "does not leave out, or a chain that has not converged"
    )


def _test_functions(sample: ScoredPoints, sorted_log_q: Floats) -> Floats:
    """Each parameter's normal score, then their squares, then the normal score of log q."""
    ranks = np.searchsorted(sorted_log_q, sample.log_q)
    log_q_score = ndtri((ranks + 0.5) / (len(sorted_log_q) + 1)).clip(-_MAX_SCORE, _MAX_SCORE)
    scores = sample.scores.clip(-_MAX_SCORE, _MAX_SCORE)
    return np.column_stack([scores, scores**2, log_q_score])


def _shrinkage(t: Floats, correlations: Floats) -> float:
    """An F test of the t statistics: 1 if their mean square is usual, and 0 if beyond chance.

    In between, a small fault looks like bad luck. If the excess were all bias, the best share of
    the correction would be 1 over the mean square. So the share falls linearly from 1, to that
    value at the mean square that is refused.
    """
    degrees = len(t) ** 2 / max(np.sum(correlations**2), 1)  # Correlated tests count as fewer.
    usual, limit = stats.f.isf([_SHRINKAGE_LEVEL, _REFUSAL_LEVEL], degrees, _DEGREES * degrees)
    return float(np.interp(np.mean(t**2), [usual, limit], [1, 1 / limit], right=0))


# Stray mass is harmless below these multiples of the chain's standard error. A mass m at 2 sds
# moves a variance by about 4 m, and lower limits would take chance gaps for constraints.
_HARMLESS_BEYOND_PLANE = 0.15
_HARMLESS_IN_EMPTY_CELLS = 0.3
_MAX_PLANES = 12  # A constraint that this many planes do not cut off is taken to be curved.
_SEARCH_NODES = 4000  # The search for a plane uses a sample of this many nodes.
_RANDOM_STARTS = 8  # It starts from this many random directions, besides the likely ones.
_SMOOTHING = np.geomspace(0.6, 0.03, 60)  # How far the plane is blurred at each step, in sds.
_DRAWS_PER_CELL = 20  # The mean number of distinct draws in a cell of two parameters' grid.
_MAX_CELLS_PER_SIDE = 32


def cut_at_constraints(
    integral: Integral, draws: DistinctDraws, rng: np.random.Generator
) -> tuple[Integral, bool]:
    """q without its mass beyond linear constraints, and whether only a harmless mass is left."""
    for _ in range(_MAX_PLANES):
        nodes, weights = integral.nodes.points, integral.node_weights()
        beyond = _beyond_best_plane(nodes, weights, integral.draws.points, draws.fold, rng)
        if weights[beyond].sum() < _HARMLESS_BEYOND_PLANE * typical_standard_error(integral, draws):
            return integral, True
        if beyond.all():
            break
        integral = integral.restricted_to(~beyond)
    return integral, False


def _beyond_best_plane(
    nodes: Floats, weights: Floats, draws: Floats, fold: Integers, rng: np.random.Generator
) -> Mask:
    """The nodes beyond the plane that has the most mass, and no draw, on its far side.

    A plane that is fitted to some draws can always be squeezed past them. So it is fitted to half
    of the chain, and then moved out until all the draws are inside.
    """
    sample = nodes[systematic_sample(weights, _SEARCH_NODES)]
    half = draws[fold % 2 == 0]
    half = half[:: math.ceil(len(half) / (2 * _SEARCH_NODES))]
    simple = _simple_normals(draws.shape[1])
    simple = simple[:, np.argsort(-_mass_beyond(simple, sample, half), kind="stable")[:4]]
    normals = np.hstack([simple, _fitted_normals(sample, half, simple, rng)])
    best = normals[:, _mass_beyond(normals, sample, draws).argmax()]
    return np.asarray(nodes @ best > (draws @ best).max())


def _simple_normals(width: int) -> Floats:
    """As columns: the sum and the difference of each pair of columns, and the sum of all."""
    axes = np.eye(width)
    normals = [
        axes[i] + sign * axes[j] for i, j in combinations(range(width), 2) for sign in (1, -1)
    ]
    stacked = np.column_stack([*normals, np.ones(width)])
    return np.hstack([stacked, -stacked])


def _mass_beyond(normals: Floats, sample: Floats, draws: Floats) -> Floats:
    masses = []
    for columns in spans(normals.shape[1], 128):
        part = normals[:, columns]
        edges = np.max([(draws[rows] @ part).max(0) for rows in spans(len(draws), 4096)], axis=0)
        masses.append(np.mean(sample @ part > edges, axis=0))
    return np.hstack(masses)


def _fitted_normals(
    sample: Floats, draws: Floats, starts: Floats, rng: np.random.Generator
) -> Floats:
    """Gradient ascent on the mass beyond each plane, with the plane's edge smoothed."""
    centre = sample.mean(0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    root = np.sqrt(variances.clip(1e-14))
    sample, draws = (
        ((points - centre) @ axes / root).astype(np.float32) for points in (sample, draws)
    )
    random = rng.normal(size=(len(root), _RANDOM_STARTS))
    normals = np.column_stack(
        [root[:, None] * (axes.T @ starts), -draws.mean(0), draws.mean(0), random]
    )
    for blur in _SMOOTHING.tolist():
        normals = (normals / np.linalg.norm(normals, axis=0).clip(1e-30)).astype(np.float32)
        # The plane rests on the outermost draws, which a soft maximum of their heights picks out.
        heights = normals.T @ draws.T
        touching = softmax(np.maximum((heights - heights.max(1)[:, None]) / blur, -30), axis=1)
        above = (normals.T @ sample.T - np.sum(touching * heights, axis=1, keepdims=True)) / blur
        beyond = expit(above.clip(-30, 30))
        near = beyond * (1 - beyond) + 1e-20
        gradient = (near @ sample) / near.sum(1, keepdims=True) - touching @ draws
        normals = normals + blur * gradient.T
    return np.asarray(axes @ (normals / root[:, None]))


def check_support(
    integral: Integral, draws: DistinctDraws, names: Sequence[str], stray_mass_is_small: bool
) -> None:
    """Refuse a q that still has mass where the chain never goes, after `cut_at_constraints`."""
    mass, pair = _emptiest_pair(integral, draws.fold)
    harmless = _HARMLESS_IN_EMPTY_CELLS * typical_standard_error(integral, draws)
    if mass > harmless or not stray_mass_is_small:
        where = listing(repr(names[j]) for j in pair) if stray_mass_is_small else "its parameters"
        raise UnusableDensityError(
            f"The chain avoids a region where the log density would be high, in {where}. The "
            "likely cause is a curved constraint, or a column that is derived from others"
        )


def _emptiest_pair(integral: Integral, fold: Integers) -> tuple[float, tuple[int, int]]:
    """The most mass of q in empty cells of a grid over two parameters, and those parameters.

    This finds curved constraints. Some cells are empty by chance, so their expected mass is taken
    off: each fold shows how much lies in cells that the other folds missed (Good, 1953).
    """
    side = int(np.clip(np.sqrt(len(fold) / _DRAWS_PER_CELL), 2, _MAX_CELLS_PER_SIDE))
    sample = systematic_sample(integral.node_weights(), 4 * _SEARCH_NODES)
    node_bins, draw_bins = (
        (ndtr(scores.T) * side).astype(np.int64).clip(max=side - 1)
        for scores in (integral.nodes.scores[sample], integral.draws.scores)
    )
    excesses = [(0.0, (0, 0))]
    for i, j in combinations(range(len(draw_bins)), 2):
        mass = np.bincount(node_bins[i] * side + node_bins[j], minlength=side**2) / len(sample)
        cells = (fold * side + draw_bins[i]) * side + draw_bins[j]
        shares = np.bincount(cells, minlength=FOLDS * side**2).reshape(FOLDS, -1) / len(fold)
        missed_by_others = shares == shares.sum(0)
        excesses.append((float(np.sum(missed_by_others * (mass / FOLDS - shares))), (i, j)))
    return max(excesses)
