"""The sums that a search starts from: the candidates' kernel matrix, and the witness function."""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.pair_sums import add_pairs
from mcmc_psp._compiled.simd import WIDTH, aligned_zeros, padded, tile
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, stop_if_cancelled, thread_map
from mcmc_psp._utils.progress import Advance
from mcmc_psp.kernels.features import FeatureRows, Features
from mcmc_psp.preprocess.standardize import BLOCK_VALUES, Sample

# Ctrl-C cannot interrupt compiled code, so one call does at most this many pairs times features.
_WORK_PER_CALL = 2**32


def gram_and_witness(
    sample: Sample, features: Features, candidates: Integers, error: Floats, advance: Advance
) -> tuple[Singles, Floats]:
    """The candidates' kernel matrix, and ``sum(error[i] * k(x[i], c))`` for each candidate c.

    The sum runs over all draws, whose features are made block by block and never all held. Both
    results are padded to a whole number of vectors.
    """
    count, stride = len(candidates), padded(len(candidates))
    widths = features.paired_width + features.linear_width
    block = int(np.clip(BLOCK_VALUES // widths // WIDTH, 1, 32)) * WIDTH
    paired, linear = _candidate_features(sample, features, candidates, block)
    tiles, gram = tile(paired), aligned_zeros(count, stride)
    is_other = error != 0
    is_other[candidates] = False
    others = np.flatnonzero(is_other)

    def add_block(task: tuple[bool, slice]) -> tuple[Floats, Floats]:
        of_candidates, span = task
        if of_candidates:  # Their kernel values are also stored, as rows of the matrix.
            rows, out = FeatureRows(paired[span], linear[span]), gram[span]
            for piece in spans(stride, _WORK_PER_CALL // rows.linear.size):
                stop_if_cancelled()
                np.matmul(rows.linear, linear[piece].T, out=out[:, piece])
        else:
            rows, out = features(sample.values(others[span])), gram[:0]
        weights = error[(candidates if of_candidates else others)[span]]
        sums = np.zeros(stride)
        add_pairs(rows.paired, weights.astype(np.float32), tiles, features.blend, sums, out)
        # The linear terms need no pairs: the sum of their features is enough.
        return sums, np.einsum("i,ij->j", weights, rows.linear)

    most_rows = _WORK_PER_CALL // tiles.size
    tasks = [(True, span) for span in spans(count, min(256, most_rows))]
    tasks += [(False, span) for span in spans(len(others), min(block, most_rows))]
    witness, linear_sums = np.zeros(stride), np.zeros(features.linear_width)
    for sums, block_sums in thread_map(add_block, tasks):
        witness += sums
        linear_sums += block_sums
        advance(1 / len(tasks))
    return gram, witness + np.einsum("ij,j->i", linear, linear_sums)


def _candidate_features(
    sample: Sample, features: Features, candidates: Integers, block: int
) -> FeatureRows:
    paired = np.empty((len(candidates), features.paired_width), np.float32)
    linear = np.zeros((padded(len(candidates)), features.linear_width), np.float32)

    def fill(span: slice) -> None:
        paired[span], linear[span] = features(sample.values(candidates[span]))

    list(thread_map(fill, spans(len(candidates), block)))
    return FeatureRows(paired, linear)
