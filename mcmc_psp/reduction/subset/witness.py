"""The sums that a search starts from: the candidates' kernel matrix, and the witness function."""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.short_floats import Shorts
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.standardize import Sample
from mcmc_psp.reduction.subset.gram import WORK_PER_CALL, Candidates


def gram_and_witness(
    sample: Sample, features: Features, positions: Integers, error: Floats, advance: Advance
) -> tuple[Shorts, Floats]:
    """The candidates' kernel matrix less a constant, and ``sum(error[i] * k(x[i], c))`` at each c.

    ``positions`` holds one position in the sample for each candidate, or a column of tied draws for
    each. The sum over i covers all draws. Both results are padded to a whole number of vectors.
    """
    members = np.atleast_2d(positions)
    candidates = Candidates(sample, features, members, error)
    is_other = error != 0
    is_other[members] = False
    others = np.flatnonzero(is_other)
    share = members.size / (members.size + len(others))
    gram, witness = candidates.gram(portion(advance, share))
    if len(others):
        rest = portion(advance, 1 - share)
        witness += _witness_of(others, error[others], sample, features, candidates, rest)
    return gram, witness


def _witness_of(
    positions: Integers,
    errors: Floats,
    sample: Sample,
    features: Features,
    candidates: Candidates,
    advance: Advance,
) -> Floats:
    """The witness function of draws that are not candidates, whose features are made in blocks.

    The linear terms need no pairs, since the sum of their features is enough. Nor does the squared
    inner product of standardised draws, which needs only the sum of their outer products.
    """
    blend = features.blend
    without_covariances = blend._replace(covariances=np.float32(0))

    def of_block(span: slice) -> tuple[Floats, Floats, Singles]:
        paired, linear = features(sample.values(positions[span]))
        weights, standard = errors[span].astype(np.float32), paired[:, blend.standard]
        return (
            candidates.pair_sums(paired, weights, without_covariances),
            np.einsum("i,ij->j", errors[span], linear),
            (standard.T * weights) @ standard,
        )

    affordable = WORK_PER_CALL // (candidates.stride * features.paired_width)
    blocks = spans(len(positions), min(features.block, affordable))
    width = blend.standard.stop - blend.standard.start
    witness, linear_sums = np.zeros(candidates.stride), np.zeros(features.linear_width)
    outer_sums = np.zeros((width, width))
    for pairs, linear, outer in thread_map(of_block, blocks):
        witness += pairs
        linear_sums += linear
        outer_sums += outer
        advance(1 / len(blocks))
    for standard in candidates.paired[:, :, blend.standard]:
        squares = np.einsum("ij,ij->i", standard @ outer_sums, standard)
        witness[: candidates.count] += blend.covariances * squares
    return np.asarray(witness + np.einsum("ij,j->i", candidates.linear, linear_sums))
