"""Which draws a study runs next, given what the runs so far have shown.

There are three kinds of round. *Even* ones stand for the whole chain. The others are *aimed*: at
the outskirts, which even runs leave empty, or at a tail of the outputs.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.progress import silent
from mcmc_psp.preprocess.resampling import systematic_sample
from mcmc_psp.reduction.run import Reduction
from mcmc_psp.uq.runs.checkpoint import OUTSKIRTS, Round
from mcmc_psp.uq.surrogate.blend import Fit
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.focusing import focused_runs
from mcmc_psp.uq.surrogate.outskirts import outskirts_runs
from mcmc_psp.uq.surrogate.pairs import Pairs, Proposal
from mcmc_psp.uq.surrogate.random_inputs import RandomInputs

DEFAULT_MAX_RUNS = 1000  # The limit of a study that has a tolerance and no n.
# The first round's runs, and the factor by which each further round raises the total. Smaller
# rounds adapt sooner and stop closer to the tolerance, but leave workers idle more often.
FIRST_RUNS = 32
GROWTH = 1.8
GROWTH_WITH_TOLERANCE = 1.4
MIN_EXPLAINED = 0.7  # Draws are chosen for a few parameters once those explain this share.
BACKGROUND_WEIGHT = 0.1  # This much weight is then spread over all, in case one was missed.
MIN_EVEN_RUNS = 16  # Fewer would give no reliable error bar.
EVEN_SHARE = 0.64  # With ``tail=``, even runs get this share of what the outskirts leave.
EVEN_SHARE_WITH_INPUTS = 0.45  # Their tails lie further from the even runs.
EVEN_PAIRS = 4096  # With random inputs, the even runs are chosen among this many pairs.
REACH = 3.5  # The outskirts of a random input go to this normal score, a chance of 2e-4;
REACH_WITH_TAIL = 5  # and with ``tail=`` to a chance of 3e-7.
TAIL_ROUNDS = 3  # The tail's runs come in this many rounds, each of which learns from the last.


class Lessons(NamedTuple):
    """What the runs so far have shown.

    ``relevance`` has the share of the outputs' variance that each column of the draws explains.
    ``surprise`` has each run's squared residual over the usual one, by its row.
    Each of the ``fits`` has its outputs' limits, or None. ``pairs`` are dense near those limits.
    """

    relevance: Floats
    surprise: dict[int, float]
    fits: list[tuple[Fit, Floats | None]]
    pairs: Pairs | None


def planned_rows(rounds: list[Round], n: int) -> tuple[Integers, Mask]:
    """The first n rows of some rounds, and which of those are even."""
    rows = [row for planned in rounds for row in planned.rows]
    is_even = [planned.tail is None for planned in rounds for _ in planned.rows]
    return np.array(rows[:n], np.int64), np.array(is_even[:n], bool)


def paired_runs(rounds: list[Round]) -> tuple[Integers, Integers, Floats]:
    """With random inputs: the runs' rising numbers, their rows of the draws, and their inputs."""
    rows = np.array([row for planned in rounds for row in planned.rows], np.int64)
    draws = np.array([row for planned in rounds for row in planned.draws or ()], np.int64)
    values = np.array([values for planned in rounds for values in planned.inputs or ()])
    order = np.argsort(rows)
    return rows[order], draws[order], values[order]


class Planner:
    """Chooses the rounds of a study of at most ``reduction.n`` runs.

    Even runs are rows of ``chain``. With random inputs that is a plain sample of pairs, and the
    aimed runs come from other ``pairs``, which reach further out.
    """

    def __init__(
        self,
        reduction: Reduction,
        chain: Chain,
        column_weights: Floats,
        tolerance: float | None,
        tail: str | None,
        inputs: RandomInputs | None,
    ) -> None:
        self.pairs: Pairs | None = None
        self._even_share = EVEN_SHARE if inputs is None else EVEN_SHARE_WITH_INPUTS
        if inputs is not None:
            self.pairs = Pairs.sample(chain, inputs, Proposal.wide(inputs.width))
            draws = systematic_sample(chain.weights.clip(0), EVEN_PAIRS)
            self._even_pairs = Pairs.sample(
                chain, inputs, Proposal.plain(inputs.width), 1, draws=draws
            )
            scores = inputs.scores(self._even_pairs.input_values)
            of_draws = chain.valid.sample.matrix[chain.rows[draws]]
            chain = Chain(np.hstack([of_draws, scores]), None, None)
            column_weights = np.hstack([column_weights, inputs.columns.weights()])
        self.chain, self.n, self.tolerance, self.tail = chain, reduction.n, tolerance, tail
        self._reduction, self._column_weights = reduction, column_weights
        self._last_best: tuple[tuple[int, bytes, bytes], Integers] | None = None

    def chain_with_runs(self, rounds: list[Round], pairs: Pairs | None = None) -> Chain:
        """The chain that the answers are averaged over, which has the runs among its rows."""
        if (pairs := pairs or self.pairs) is None:
            return self.chain
        rows, draws, values = paired_runs(rounds)
        return pairs.with_runs(rows, pairs.posterior.positions(draws), values)

    def next_rounds(self, rounds: list[Round], lessons: Lessons | None) -> list[Round]:
        """One or two rounds that can be run together, after ``rounds`` have been."""
        even, outskirts, focused = _counts(rounds)
        left, reserve = self.n - even - outskirts - focused, self._outskirts_size(self.n)
        best_size = most_even = self.n - focused - max(reserve, outskirts)
        if self.tail is not None:
            share = math.ceil(self._even_share * (self.n - reserve))
            most_even = min(best_size, max(share, MIN_EVEN_RUNS))

        if lessons is not None:
            outskirts_size = reserve - outskirts if even >= most_even else 0
            aimed = self._outskirts(rounds, lessons, outskirts_size)
            tail_size = self._tail_size(even, focused, most_even)
            aimed += self._focused(rounds + aimed, lessons, tail_size)
            if aimed:
                return aimed
            if tail_size or even >= most_even:
                # There is nothing to aim at yet, but there may be after one more even round.
                most_even = even + min(tail_size or left, left)

        size = self._next_size(even, most_even)
        # The even runs are always a part of the best set, so that they can go on to be all of it.
        new = [self._even(rounds, lessons, max(best_size, size), size)]
        target = 0
        if self.tolerance is not None:  # The study may stop after any round.
            target = self._outskirts_size(size)
        elif size == most_even:  # The other half of the outskirts' runs will learn from these.
            target = math.ceil(reserve / 2)
        return new + self._outskirts(rounds + new, lessons, target - outskirts)

    def _outskirts_size(self, runs: int) -> int:
        """How many of some runs go to the outskirts: the square root of their number."""
        if runs >= len(self.chain.rows):
            return 0
        size = math.isqrt(runs)
        if self.pairs is not None:  # Each random input has two ends to visit as well.
            size = max(size, min(size + 2 * self.pairs.inputs.width, runs // 4))
        return min(size, max(runs - MIN_EVEN_RUNS, 0))

    def _tail_size(self, even: int, focused: int, most_even: int) -> int:
        """How many runs the tail should get now; 0 if it is the turn of even ones."""
        ratio = 1 / self._even_share - 1
        # A study that may stop at its tolerance cannot leave the tail until the end.
        is_due = even >= most_even or (self.tolerance is not None and focused < ratio * even)
        return math.ceil(ratio * even / TAIL_ROUNDS) if self.tail is not None and is_due else 0

    def _next_size(self, done: int, most: int) -> int:
        """How many even runs there should be after the next round."""
        growth = GROWTH if self.tolerance is None else GROWTH_WITH_TOLERANCE
        size = max(FIRST_RUNS, 0 if self.tolerance else most // 3, int(growth * done))
        return most if size > 0.9 * most else size

    def _outskirts(self, rounds: list[Round], lessons: Lessons | None, count: int) -> list[Round]:
        rows = planned_rows(rounds, self.n)[0]
        if (count := min(count, self.n - len(rows))) <= 0:
            return []
        chain, known = self.chain_with_runs(rounds), {} if lessons is None else lessons.surprise
        surprise = np.array([known.get(row, 0.0) for row in rows.tolist()])
        reach = REACH if self.tail is None else REACH_WITH_TAIL
        new = outskirts_runs(chain, chain.positions(rows), surprise, count, reach)
        return self._aimed(chain, new, OUTSKIRTS, len(rows))

    def _focused(self, rounds: list[Round], lessons: Lessons, count: int) -> list[Round]:
        rows = planned_rows(rounds, self.n)[0]
        if self.tail is None or (count := min(count, self.n - len(rows))) <= 0:
            return []
        chain = self.chain_with_runs(rounds, lessons.pairs)
        new = focused_runs(chain, lessons.fits, self.tail, chain.positions(rows), count)
        return self._aimed(chain, new, self.tail, len(rows))

    def _aimed(self, chain: Chain, positions: Integers, aim: str, done: int) -> list[Round]:
        """A round of these draws, after ``done`` runs; none if there are no draws."""
        if not len(positions):
            return []
        if not isinstance(chain, Pairs):
            return [Round(self.n, chain.rows[positions].tolist(), False, aim)]
        numbers = EVEN_PAIRS + done + np.arange(len(positions))
        return [_with_pairs(Round(self.n, numbers.tolist(), False, aim), chain, positions)]

    def _even(self, rounds: list[Round], lessons: Lessons | None, n: int, size: int) -> Round:
        """The rows that bring the even runs to ``size``, on the way to n.

        A round is a part of the best set of n, which is chosen anew if few parameters matter.
        """
        rows, is_even = planned_rows(rounds, self.n)
        done, rounds = np.sort(rows[is_even]), [r for r in rounds if r.tail is None]
        focus = None if lessons is None else self._focus(lessons.relevance)
        adapted = focus is not None or any(r.adapted for r in rounds)
        # Until then the best set stays the same, and is what `thin_psp` would have chosen.
        fixed = [row for r in rounds if adapted or r.n != n for row in r.rows]
        weights = self._column_weights if focus is None else focus
        best = self._best(n, weights, np.array(fixed, np.int64))
        if len(_without(done, best)):  # Another processor may have chosen the stored rounds.
            best = self._best(n, weights, done)
        rest = _without(best, done)
        if size < n:
            pool, matrix = np.hstack([done, rest]), self.chain.valid.sample.matrix
            part = replace(self._reduction, n=size, column_weights=weights)
            chosen = part.run(matrix[pool], silent, None, np.arange(len(done))).result
            rest = pool[chosen[len(done) :]]
        rest = self._apart_from(rows[~is_even], rest, done)
        planned = Round(n, rest.tolist(), adapted, None)
        return planned if self.pairs is None else _with_pairs(planned, self._even_pairs, rest)

    def _apart_from(self, aimed: Integers, new: Integers, done: Integers) -> Integers:
        """``new``, with the nearest unused draw in place of any that an aimed round has run."""
        chain, new = self.chain, new.copy()
        for k in np.flatnonzero(np.isin(new, aimed)):
            unused = np.flatnonzero(~np.isin(chain.rows, np.hstack([aimed, new, done])))
            gaps = chain.scales[-1][unused] - chain.scales[-1][chain.positions(new[[k]])]
            new[k] = chain.rows[unused[np.sum(gaps**2, axis=1).argmin()]]
        return new

    def _best(self, n: int, column_weights: Floats, keep: Integers) -> Integers:
        """The best set of n. Rounds that have learnt nothing new ask for the same one again."""
        request = n, column_weights.tobytes(), keep.tobytes()
        if self._last_best is None or self._last_best[0] != request:
            self._last_best = request, self._select(n, column_weights, keep)
        return self._last_best[1]

    def _select(self, n: int, column_weights: Floats, keep: Integers) -> Integers:
        chain, sample = self.chain, self.chain.valid.sample
        weights = np.zeros(len(sample.matrix))
        weights[sample.rows] = chain.plain_weights
        reduction = replace(self._reduction, n=n, column_weights=column_weights)
        if chain.correction:
            target = np.bincount(sample.rows, chain.weights, len(weights)).astype(float)
            reduction = replace(reduction, target=target, correction=chain.correction)
        return reduction.run(
            sample.matrix, silent, weights if chain.valid.weighted else None, keep
        ).result

    def _focus(self, shares: Floats) -> Floats | None:
        """Column weights for the relevant parameters, if those are few and explain the outputs."""
        few = 0 < 2 * np.count_nonzero(shares) <= len(self.chain.columns)
        if not few or shares.sum() < MIN_EXPLAINED:
            return None
        weights = np.sqrt(shares) / np.sqrt(shares).sum()
        return np.asarray(weights + BACKGROUND_WEIGHT / len(weights))


def _without(rows: Integers, others: Integers) -> Integers:
    """``rows`` less one copy of each of ``others``. With weights, a row can stand several times."""
    return np.array(list((Counter(rows.tolist()) - Counter(others.tolist())).elements()), np.int64)


def _with_pairs(planned: Round, pairs: Pairs, positions: Integers) -> Round:
    draws = pairs.posterior.rows[pairs.draws[positions]]
    return planned._replace(draws=draws.tolist(), inputs=pairs.input_values[positions].tolist())


def _counts(rounds: list[Round]) -> tuple[int, int, int]:
    """How many runs are even, at the outskirts, and in a tail."""
    counts = Counter(planned.tail for planned in rounds for _ in planned.rows)
    return counts[None], counts[OUTSKIRTS], counts.total() - counts[None] - counts[OUTSKIRTS]
