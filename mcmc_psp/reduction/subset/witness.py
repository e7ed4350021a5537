"""The sums that a search starts from: the candidates' kernel matrix, and the witness function."""

from __future__ import annotations

from functools import partial

import numpy as np

from mcmc_psp._compiled.jit import compiled_sum
from mcmc_psp._compiled.pair_sums import Blend, add_pairs, new_buffers
from mcmc_psp._compiled.short_floats import Shorts, mirror_block, pack_block
from mcmc_psp._compiled.simd import WIDTH, aligned_empty, padded, tile
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, stop_if_cancelled, thread_map
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.standardize import Sample

# Ctrl-C cannot interrupt compiled code, so one call does at most this many pairs times features.
WORK_PER_CALL = 2**32
# A square of the matrix with this side stays in the cache. It is a multiple of `WIDTH`.
_BAND = 128


class Candidates:
    """The features of candidates, each of which is a set of tied draws, or a set of one.

    ``members[:, i]`` has the positions of set i in the sample, and ``error`` has a value for each
    position. The kernel between two sets is the sum over their pairs of draws. Whatever has an
    entry for each candidate is padded to ``stride``, a whole number of vectors.
    """

    def __init__(
        self, sample: Sample, features: Features, members: Integers, error: Floats
    ) -> None:
        self._sample, self._features = sample, features
        self.blend, self.count = features.blend, members.shape[1]
        self.stride = padded(self.count)
        self.paired = np.empty((*members.shape, features.paired_width), np.float32)
        self.linear = np.zeros((self.stride, features.linear_width), np.float32)
        self._errors = np.zeros((len(members), self.stride), np.float32)
        self._errors[:, : self.count] = error[members]

        def fill(span: slice) -> Floats:
            sums = np.zeros(features.linear_width)
            for out, positions in zip(self.paired, members[:, span], strict=True):
                out[span], linear = features(sample.values(positions))
                self.linear[span] += linear
                if len(members) > 1:  # For single draws, the matrix itself gives these sums.
                    sums += np.einsum("i,ij->j", error[positions], linear)
            return sums

        self._linear_sums = np.sum(list(thread_map(fill, spans(self.count, features.block))), 0)
        self._tiles = [tile(rows) for rows in self.paired]

    def pair_sums(
        self, rows: Singles, weights: Singles, blend: Blend, out: Singles | None = None
    ) -> Floats:
        """``weights @ blend(rows, candidates)``. The kernel's values are also added to ``out``."""
        sums, out = np.zeros(self.stride), np.empty((0, 0), np.float32) if out is None else out
        for tiles in self._tiles:
            stop_if_cancelled()
            add_pairs(rows, weights, tiles, blend, sums, out, new_buffers())
        return sums

    def gram(self, advance: Advance) -> tuple[Shorts, Floats]:
        """The kernel matrix less a constant, and the witness function of the members' errors."""
        # The padding is left as it is: any short is a finite number, and the search ignores it.
        gram = aligned_empty(self.stride, self.stride, dtype=np.int16)
        offset, tied = self._typical_value(), len(self.paired)
        if tied == 1:
            fill, bands = self._fill_columns, spans(self.stride, _BAND)
            witness = np.zeros(self.stride)
        else:
            fill, bands = self._fill_rows, spans(self.count, max(256 // tied, 16))
            witness = np.einsum("ij,j->i", self.linear, self._linear_sums)
        for sums in thread_map(partial(fill, gram, offset), bands):
            witness += sums
            advance(1 / len(bands))
        return gram[: self.count], witness

    def witness_of(self, positions: Integers, errors: Floats, advance: Advance) -> Floats:
        """The witness function of draws that are not candidates, whose features are made in blocks.

        The linear terms need no pairs, since the sum of their features is enough. Nor does the
        squared inner product of standardised draws, for which the sum of outer products is enough.
        """
        sample, features, blend = self._sample, self._features, self.blend
        without_covariances = blend._replace(covariances=np.float32(0))

        def of_block(span: slice) -> tuple[Floats, Floats, Singles]:
            paired, linear = features(sample.values(positions[span]))
            weights, standard = errors[span].astype(np.float32), paired[:, blend.standard]
            return (
                self.pair_sums(paired, weights, without_covariances),
                np.einsum("i,ij->j", errors[span], linear),
                (standard.T * weights) @ standard,
            )

        affordable = WORK_PER_CALL // (self.stride * features.paired_width)
        blocks = spans(len(positions), min(features.block, affordable))
        width = blend.standard.stop - blend.standard.start
        witness, linear_sums = np.zeros(self.stride), np.zeros(features.linear_width)
        outer_sums = np.zeros((width, width))
        for pairs, linear, outer in thread_map(of_block, blocks):
            witness += pairs
            linear_sums += linear
            outer_sums += outer
            advance(1 / len(blocks))
        for standard in self.paired[:, :, blend.standard]:
            squares = np.einsum("ij,ij->i", standard @ outer_sums, standard)
            witness[: self.count] += blend.covariances * squares
        return np.asarray(witness + np.einsum("ij,j->i", self.linear, linear_sums))

    def _fill_columns(self, gram: Shorts, offset: float, band: slice) -> Floats:
        """For single draws: a band of columns from the diagonal down, and its mirror image."""
        witness, unused, sums = np.zeros(self.stride), np.zeros(_BAND), np.zeros(_BAND, np.float32)
        tiles, errors = self._tiles[0][band.start // WIDTH : band.stop // WIDTH], self._errors[0]
        height = _BAND * max(1, WORK_PER_CALL // (_BAND * self.linear[band].size))
        for top in range(band.start, self.count, height):
            stop_if_cancelled()
            rows = slice(top, top + height)
            values = self.linear[rows] @ self.linear[band].T
            add_pairs(
                self.paired[0, rows], errors[rows], tiles, self.blend, unused, values, new_buffers()
            )
            pack_block(values, offset, gram, top, band.start)
            _add_products(values, top, band.start, errors, witness, sums)
            mirror_block(gram, max(top, band.stop), top + len(values), band.start, band.stop)
        return witness

    def _fill_rows(self, gram: Shorts, offset: float, band: slice) -> Floats:
        """For tied draws: whole rows, since the members of a set may differ in their errors."""
        values = np.empty((band.stop - band.start, self.stride), np.float32)
        for piece in spans(self.stride, WORK_PER_CALL // self.linear[band].size):
            stop_if_cancelled()
            np.matmul(self.linear[band], self.linear[piece].T, out=values[:, piece])
        each = zip(self.paired[:, band], self._errors[:, band], strict=True)
        sums = np.sum([self.pair_sums(*member, self.blend, values) for member in each], axis=0)
        pack_block(values, offset, gram, band.start, 0)
        return np.asarray(sums)

    def _typical_value(self) -> float:
        """A constant does not change which swap is best, and values near 0 are stored best."""
        few = self.paired[0, :: -(-self.count // 8)].copy()
        values = np.zeros((len(few), padded(len(few))), np.float32)
        weights, unused = few[:, 0].copy(), np.zeros(values.shape[1])
        add_pairs(few, weights, tile(few), self.blend, unused, values, new_buffers())
        return len(self.paired) ** 2 * float(np.median(values[:, : len(few)]))


@compiled_sum
def _add_products(
    values: Singles, top: int, left: int, errors: Singles, witness: Floats, sums: Singles
) -> None:
    """Add to the witness function what a block of the matrix gives, and its mirror image.

    ``sums`` is room for a row, and is left at 0.
    """
    height, width = values.shape
    for i in range(height):
        row_sum, error = np.float32(0), errors[top + i]
        for j in range(width):
            sums[j] += error * values[i, j]
            row_sum += values[i, j] * errors[np.uint64(left + j)]
        # The square on the diagonal is its own mirror image.
        witness[top + i] += (top + i >= left + width) * row_sum
    for j in range(width):
        witness[left + j] += sums[j]
        sums[j] = 0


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
        witness += candidates.witness_of(others, error[others], portion(advance, 1 - share))
    return gram, witness
