"""Keeping the stand-in where the chain has been.

Mass of the stand-in that the chain could never visit is the one source of bias. A smooth stand-in
runs on through a constraint such as ``a < b``, so walls are looked for, and the mass behind them is
cut off. Here *nodes* are the points at which the stand-in is integrated.
"""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
from scipy.special import expit, ndtr, softmax

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.correction.density import tuning
from mcmc_psp.preprocess.resampling import systematic_sample


def near_draws(nodes: Floats, draws: Floats, fold: Integers) -> Mask:
    """The whitened nodes that are not much further from the draws than a new draw would be."""
    own = [_distances(draws[fold == k], draws[fold != k]) for k in np.unique(fold)]
    reach = tuning.REACH * np.quantile(np.hstack(own), tuning.REACH_QUANTILE)
    return np.asarray(_distances(nodes, draws) <= reach)


def _distances(points: Floats, draws: Floats) -> Floats:
    """From each point to its nearest draw. A tree would be slower beyond a few parameters."""
    targets = np.vstack([-2 * draws.T, np.sum(draws**2, axis=1)]).astype(np.float32)

    def of_block(rows: slice) -> Floats:
        block = np.column_stack([points[rows], np.ones(rows.stop - rows.start)]).astype(np.float32)
        return (block @ targets).min(axis=1) + np.sum(points[rows] ** 2, axis=1)

    return np.sqrt(np.hstack(list(thread_map(of_block, spans(len(points), 256)))).clip(0))


def behind_wall(
    nodes: Floats, weights: Floats, draws: Floats, fold: Integers, rng: np.random.Generator
) -> Mask:
    """The nodes behind the plane that has the most mass, and no draw, on its far side.

    A plane that is fitted to some draws can always be squeezed past
    them. So it is fitted to half of the chain, and then moved out until all the draws are inside.
    """
    sample = nodes[systematic_sample(weights, tuning.WALL_SAMPLE)]
    half = draws[fold % 2 == 0]
    half = half[:: math.ceil(len(half) / (2 * tuning.WALL_SAMPLE))]
    simple = _simple_normals(draws.shape[1])
    simple = simple[:, np.argsort(-_mass_behind(simple, sample, half), kind="stable")[:4]]
    normals = np.hstack([simple, _fitted_normals(sample, half, simple, rng)])
    best = normals[:, _mass_behind(normals, sample, draws).argmax()]
    return np.asarray(nodes @ best > (draws @ best).max())


def _simple_normals(width: int) -> Floats:
    """As columns: the sum and the difference of each pair of columns, and the sum of all."""
    axes = np.eye(width)
    normals = [
        axes[i] + sign * axes[j] for i, j in combinations(range(width), 2) for sign in (1, -1)
    ]
    stacked = np.column_stack([*normals, np.ones(width)])
    return np.hstack([stacked, -stacked])


def _mass_behind(normals: Floats, sample: Floats, draws: Floats) -> Floats:
    masses = []
    for columns in spans(normals.shape[1], 128):
        part = normals[:, columns]
        edges = np.max([(draws[rows] @ part).max(0) for rows in spans(len(draws), 4096)], axis=0)
        masses.append(np.mean(sample @ part > edges, axis=0))
    return np.hstack(masses)


def _fitted_normals(
    sample: Floats, draws: Floats, starts: Floats, rng: np.random.Generator
) -> Floats:
    """Turn planes towards the mass just behind them, and away from the draws that they touch."""
    centre = sample.mean(0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    root = np.sqrt(variances.clip(1e-14))
    sample, draws = (
        ((points - centre) @ axes / root).astype(np.float32) for points in (sample, draws)
    )
    random = rng.normal(size=(len(root), tuning.WALL_STARTS))
    normals = np.column_stack(
        [root[:, None] * (axes.T @ starts), -draws.mean(0), draws.mean(0), random]
    )
    for softness in np.geomspace(*tuning.WALL_SOFTNESS, tuning.WALL_STEPS).tolist():
        normals = (normals / np.linalg.norm(normals, axis=0).clip(1e-30)).astype(np.float32)
        heights, own = normals.T @ sample.T, normals.T @ draws.T
        touching = softmax(np.maximum((own - own.max(1, keepdims=True)) / softness, -30), axis=1)
        above = (heights - np.sum(touching * own, axis=1, keepdims=True)) / softness
        behind = expit(above.clip(-30, 30))
        near = behind * (1 - behind) + 1e-20
        pull = (near @ sample) / near.sum(1, keepdims=True) - touching @ draws
        normals = normals + softness * pull.T
    return np.asarray(axes @ (normals / root[:, None]))


def emptiest_pair(
    node_scores: Floats, weights: Floats, scores: Floats, fold: Integers
) -> tuple[float, tuple[int, int]]:
    """The most mass in cells of two columns that the chain avoids, and those columns.

    This finds constraints that are no planes. Some cells are empty by chance, and each stretch of
    the chain shows how much mass lies in cells that the other stretches missed (Good, 1953).
    """
    side = int(np.clip(np.sqrt(len(scores) / tuning.DRAWS_PER_CELL), 2, tuning.MOST_CELLS))
    sample = node_scores[systematic_sample(weights, 4 * tuning.WALL_SAMPLE)]
    sample, cells = (
        (ndtr(s.T) * side).astype(np.int64).clip(max=side - 1) for s in (sample, scores)
    )
    found = [(0.0, (0, 0))]
    for i, j in combinations(range(len(cells)), 2):
        mass = np.bincount(sample[i] * side + sample[j], minlength=side**2) / sample.shape[1]
        places = (fold * side + cells[i]) * side + cells[j]
        shares = np.bincount(places, minlength=tuning.FOLDS * side**2).reshape(
            tuning.FOLDS, -1
        ) / len(fold)
        missed_by_others = shares == shares.sum(0)
        found.append((float(np.sum(missed_by_others * (mass / tuning.FOLDS - shares))), (i, j)))
    return max(found)
