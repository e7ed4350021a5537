"""The sums that a search starts from: the candidates' kernel matrix, and the witness function."""

from __future__ import annotations

from functools import partial

import numpy as np

from mcmc_psp._compiled.pair_sums import add_pairs
from mcmc_psp._compiled.short_floats import Shorts, mirror_rows, pack_rows
from mcmc_psp._compiled.simd import WIDTH, aligned_zeros, padded, tile
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, stop_if_cancelled, thread_map
from mcmc_psp._utils.progress import Advance
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.standardize import BLOCK_VALUES, Sample

# Ctrl-C cannot interrupt compiled code, so one call does at most this many pairs times features.
_WORK_PER_CALL = 2**32
# So many rows of the matrix stay in the cache while they are made. It is a multiple of `WIDTH`.
_MATRIX_ROWS = 64


def gram_and_witness(
    sample: Sample, features: Features, candidates: Integers, error: Floats, advance: Advance
) -> tuple[Shorts, Floats]:
    """The candidates' kernel matrix less a constant, and ``sum(error[i] * k(x[i], c))`` at each c.

    ``candidates`` holds positions in the sample: one for each candidate, or a column of tied draws
    for each, over which the kernel is summed. The sum over i covers all draws, whose features are
    made block by block. Both results are padded to a whole number of vectors.
    """
    members = np.atleast_2d(candidates)
    count, stride = members.shape[1], padded(members.shape[1])
    widths = features.paired_width + features.linear_width
    block = int(np.clip(BLOCK_VALUES // widths // 64, 1, 32)) * 64
    paired, linear, linear_sums = _candidate_features(sample, features, members, error, block)
    tiles, gram = [tile(rows) for rows in paired], aligned_zeros(count, stride, dtype=np.int16)
    mirrored, nowhere = len(members) == 1, np.empty((0, stride), np.float32)
    is_other = error != 0
    is_other[members] = False
    others = np.flatnonzero(is_other)

    def pair_sums(rows: Singles, weights: Floats, out: Singles, first: int = 0) -> Floats:
        sums, single = np.zeros(stride), weights.astype(np.float32)
        for member_tiles in tiles:
            stop_if_cancelled()
            add_pairs(rows, single, member_tiles, features.blend, sums, out, first // WIDTH)
        return sums

    def of_candidates(span: slice) -> tuple[Floats, Floats | float]:
        """Their kernel values are also stored. Of single draws, half mirror the other half."""
        first, own = span.start * mirrored, np.empty((span.stop - span.start, stride), np.float32)
        for piece in spans(stride - first, _WORK_PER_CALL // linear[span].size):
            stop_if_cancelled()
            np.matmul(linear[span], linear[first:][piece].T, out=own[:, first:][:, piece])
        each = zip(paired[:, span], error[members[:, span]], strict=True)
        sums = np.sum([pair_sums(rows, weights, own, first) for rows, weights in each], axis=0)
        pack_rows(own, first, offset, gram[span])
        if mirrored:
            mirror_rows(gram, span.start, span.stop)
            # These values hold the linear terms too, which are summed apart for all the rows.
            rest = slice(span.stop, count)
            weights = error[members[0, rest]].astype(np.float32)
            sums[span] += own[:, rest] @ weights - linear[span] @ (weights @ linear[rest])
        return sums, 0.0

    def of_others(span: slice) -> tuple[Floats, Floats | float]:
        rows, weights = features(sample.values(others[span])), error[others[span]]
        # The linear terms need no pairs: the sum of their features is enough.
        return pair_sums(rows.paired, weights, nowhere), np.einsum("i,ij->j", weights, rows.linear)

    # A constant does not change which swap is best, and values near 0 are stored more exactly.
    few = paired[0, :: -(-count // 8)].copy()
    typical = np.zeros((len(few), padded(len(few))), np.float32)
    add_pairs(few, typical[:, 0].copy(), tile(few), features.blend, np.zeros(stride), typical, 0)
    offset = len(members) ** 2 * float(np.median(typical[:, : len(few)]))

    most_rows = _WORK_PER_CALL // tiles[0].size
    candidate_rows = _MATRIX_ROWS if mirrored else min(max(256 // len(members), 16), most_rows)
    tasks = [partial(of_candidates, span) for span in spans(count, candidate_rows)]
    tasks += [partial(of_others, span) for span in spans(len(others), min(block, most_rows))]
    witness = np.zeros(stride)
    for sums, block_sums in thread_map(lambda task: task(), tasks):
        witness += sums
        linear_sums += block_sums
        advance(1 / len(tasks))
    return gram, witness + np.einsum("ij,j->i", linear, linear_sums)


def _candidate_features(
    sample: Sample, features: Features, members: Integers, error: Floats, block: int
) -> tuple[Singles, Singles, Floats]:
    """Each draw's paired features, each candidate's linear ones, and ``error @ linear``."""
    paired = np.empty((*members.shape, features.paired_width), np.float32)
    linear = np.zeros((padded(members.shape[1]), features.linear_width), np.float32)

    def fill(span: slice) -> Floats:
        sums = np.zeros(features.linear_width)
        for out, positions in zip(paired, members[:, span], strict=True):
            out[span], own = features(sample.values(positions))
            linear[span] += own
            sums += np.einsum("i,ij->j", error[positions], own)
        return sums

    return paired, linear, np.asarray(sum(thread_map(fill, spans(members.shape[1], block))))
