"""Distances from sets of draws to the full chain: margin by margin, and jointly."""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.kernel_means import add_kernel_means
from mcmc_psp._compiled.pair_sums import product_length
from mcmc_psp._compiled.simd import WIDTH, padded
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.diagnostics.margins import FullChain, Margins
from mcmc_psp.kernels.kernel_mean import WeightedSample
from mcmc_psp.kernels.spin import SpInKernel, shape_of

ECDF_LEVELS = np.linspace(0.005, 0.995, 100)
# Ctrl-C cannot interrupt compiled code, so one call takes about this many pairs times columns.
_WORK_PER_CALL = 2**30


@compiled
def _distances(sets: Floats, ordered: Floats, levels: Floats, mean: float, out: Floats) -> None:
    """The two distances of each sorted row of ``sets`` to one sorted column of the full draws.

    The Wasserstein distance is the area between the two quantile functions. Each step of the
    reduced one is split where the full one crosses it, and the latter's integral gives both areas.
    """
    count, n = len(ordered), sets.shape[1]
    integral = np.zeros(count + 1)
    for i in range(count):
        integral[i + 1] = integral[i] + (levels[i + 1] - levels[i]) * (ordered[i] - mean)
    steps, at_steps, i = np.arange(n + 1) / n, np.empty(n + 1), 0
    for k in range(n + 1):
        while i < count - 1 and levels[i + 1] < steps[k]:
            i += 1
        at_steps[k] = integral[i] + (steps[k] - levels[i]) * (ordered[i] - mean)
    for row in range(len(sets)):
        gap, area, below, upto = 0.0, 0.0, 0, 0
        for k in range(n):
            value, before, after = sets[row, k], steps[k], steps[k + 1]
            while below < count and ordered[below] < value:
                below += 1
            upto = max(upto, below)
            while upto < count and ordered[upto] <= value:
                upto += 1
            gap = max(gap, after - levels[upto], levels[below] - before)
            crossing, at_crossing = levels[upto], integral[upto]
            if crossing < before:
                crossing, at_crossing = before, at_steps[k]
            elif crossing > after:
                crossing, at_crossing = after, at_steps[k + 1]
            area += (value - mean) * (2 * crossing - before - after)
            area += at_steps[k] + at_steps[k + 1] - 2 * at_crossing
        out[row, 0], out[row, 1] = gap, max(area, 0.0)


def margin_distances(full: FullChain, reduced: Margins, strides: Integers) -> tuple[Floats, Floats]:
    """Kolmogorov and Wasserstein distances of the reduced draws and each stride, by parameter."""
    distances = np.empty((full.parameters, 1 + len(strides), 2))

    def of_block(span: slice) -> None:
        strided = np.sort(full.columns[span].take(strides, axis=1))
        block = np.concatenate([reduced.ordered[span, None], strided], axis=1)
        for j, sets in enumerate(block, span.start):
            _distances(sets, full.ordered[j], full.levels[j], full.mean[j], distances[j])

    full.each_block(of_block, full.parameters)
    return distances[..., 0].T, distances[..., 1].T


def ecdf_differences(full: FullChain, reduced: Margins) -> Floats:
    """(varying parameters, levels): the reduced ECDF minus the full one, at the full quantiles."""
    cuts = full.quantiles(ECDF_LEVELS).T[full.active]
    return reduced.cdf(cuts, full.active) - full.cdf(cuts, full.active)


class _Kernels:
    """The default SpIn kernel and minus the distance, between sets of standardised draws."""

    def __init__(self, *arrays: Floats) -> None:
        lam, reach = SpInKernel.lam, 2 * max(max(x.max(), -x.min()) for x in arrays)
        self._unit = lam**-0.5
        self._parameters = shape_of(SpInKernel(), arrays[0].shape[1]), product_length(reach, lam)

    def scaled(self, standard: Floats) -> Singles:
        """Rows in the units of the compiled loop."""
        return np.multiply(standard, self._unit, dtype=np.float32, order="C")

    def means(self, points: Singles, sample: WeightedSample) -> Floats:
        """(points, 2): each kernel's mean over the sample."""
        even = np.vstack([points, points[:1]]) if len(points) % 2 else points
        sums = np.zeros((len(even), 2))

        def of_points(span: slice) -> None:
            add_kernel_means(
                even[span], sample.tiles, sample.weights, *self._parameters, sums[span]
            )

        size = 2 * int(np.clip(_WORK_PER_CALL // sample.tiles.size, 8, 64))
        list(thread_map(of_points, spans(len(even), size)))
        return sums[: len(points)] / [1, self._unit]

    def among(self, rows: Singles, weights: Floats) -> Floats:
        """Each kernel's mean over all pairs of the rows. By symmetry, half of the pairs will do."""
        sample, total = WeightedSample.of(rows, weights), np.zeros(2)
        for span in spans(len(rows), max(128, padded(len(rows) // 8))):
            doubled = sample.weights[span.start :].copy()
            doubled[span.stop - span.start :] *= 2
            onward = WeightedSample(sample.tiles[span.start // WIDTH :], doubled)
            total += weights[span] @ self.means(rows[span], onward)
        return total


def squared_discrepancies(
    full: FullChain, values: Floats, strides: Integers, most_rows: int
) -> Floats:
    """(2, sets): the squared SpIn discrepancy and energy distance of the values and each stride.

    The witness function is the set's kernel mean minus the full chain's. The squared discrepancy
    is its mean over the set, minus its mean over the full draws. Beyond ``most_rows`` draws, a
    stride of them gives the second mean at linear cost, and closely, as the witness is small.
    """
    reduced = full.standardize(values)
    kernels = _Kernels(full.standard, reduced)
    rows = kernels.scaled(full.standard)
    exact = len(rows) <= most_rows
    points, equal = kernels.scaled(reduced), np.full(len(values), 1 / len(values))
    if exact and not full.weighted:
        return np.maximum(_by_groups(kernels, rows, points, strides), 0).T

    everything = WeightedSample.of(rows, full.weights)
    within, toward = kernels.among(points, equal), kernels.means(points, everything).mean(0)
    reference = np.arange(len(rows)) if exact else full.strides(most_rows)[0]
    needed, means = np.union1d(reference, strides), np.empty((len(rows), 2))
    means[needed] = kernels.means(rows[needed], everything)
    among_full = np.average(means[reference], 0, full.weights if exact else None)

    def squared(points: Singles, within: Floats, toward: Floats) -> Floats:
        sample = WeightedSample.of(points, equal)
        back = toward if exact else kernels.means(rows[reference], sample).mean(0)
        return np.asarray(within - toward - back + among_full)

    squares = [squared(points, within, toward)]
    squares += [squared(rows[s], kernels.among(rows[s], equal), means[s].mean(0)) for s in strides]
    return np.maximum(squares, 0).T


def _by_groups(kernels: _Kernels, rows: Singles, points: Singles, strides: Integers) -> Floats:
    """(sets, 2): the squared discrepancies, from one pass over half of the pairs.

    Each is a quadratic form in a set's weights less the full chain's. Most points are rows too, and
    rows that every set weighs alike form a group, so the sums between a few groups are enough.
    """
    count, known = len(rows), {row.tobytes(): i for i, row in enumerate(rows)}
    places = np.array([known.get(point.tobytes(), -1) for point in points])
    if (new := places < 0).any():
        rows, places[new] = np.vstack([rows, points[new]]), count + np.arange(new.sum())
    errors = np.array([np.bincount(s, minlength=len(rows)) / len(s) for s in (places, *strides)])
    errors[:, :count] -= 1 / count
    weights, group_of = np.unique(errors, axis=1, return_inverse=True)
    groups = [rows[group_of.ravel() == g] for g in range(weights.shape[1])]
    sums = np.empty((len(groups), len(groups), 2))
    for a, group in enumerate(groups):
        sums[a, a], sample = kernels.among(group, np.ones(len(group))), WeightedSample.of(group, 1)
        for b in range(a):
            sums[a, b] = sums[b, a] = kernels.means(groups[b], sample).sum(0)
    return np.asarray(np.einsum("sa,abk,sb->sk", weights, sums, weights))
