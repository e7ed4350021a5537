"""Computing expressions of a model's graph for each of many draws."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_function
from pytensor.graph.basic import Constant
from pytensor.tensor.random.type import RandomType

from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.pymc.graph import ancestors

Values = dict[Any, np.ndarray]
"""For each placeholder of a graph, its values as (draws, ...)."""


class Evaluator:
    """Expressions, compiled as one function of the placeholders in ``values``.

    ``first`` has each expression's value in the first draw, and ``new_bytes`` the memory that each
    takes for every further draw.
    """

    def __init__(
        self, expressions: list[Any], values: Values, count: int, rng: np.random.Generator
    ) -> None:
        self.count, self._expressions, self._values = count, expressions, values
        computed = [e for e in expressions if e not in values and not isinstance(e, Constant)]
        self._computed = list(dict.fromkeys(computed))
        self._inputs = [var for var in ancestors(self._computed) if var in values]
        self._made: list[np.ndarray] = []
        if self._computed:
            seed = int(rng.integers(2**30))
            self._function = compile_function(
                self._inputs, self._computed, random_seed=seed, on_unused_input="ignore"
            )
        first = dict(zip(self._computed, map(np.array, self._call(0)), strict=True))
        first |= {e: np.asarray(e.data) for e in expressions if isinstance(e, Constant)}
        self.first = [first[e] if e in first else values[e][0, ...] for e in expressions]
        self._varies = [e in self._computed and _varies(e, values) for e in expressions]
        self.new_bytes = [a.nbytes * v for a, v in zip(self.first, self._varies, strict=True)]

    def rows(self, rows: slice, advance: Advance) -> list[np.ndarray]:
        """Each expression in some of the draws. One that is the same in all is given only once."""
        arrays, fills = [], []
        for expression, first, varies in zip(
            self._expressions, self.first, self._varies, strict=True
        ):
            if varies:
                arrays.append(np.empty((rows.stop - rows.start, *first.shape), first.dtype))
                fills.append((arrays[-1], self._computed.index(expression)))
            else:
                known = self._values.get(expression)
                arrays.append(first[None] if known is None else known[rows])
        self._made = [array for array, _ in fills]
        for i, row in enumerate(range(rows.start, rows.stop) if fills else ()):
            results = self._call(row)
            for array, position in fills:
                if results[position].shape != array.shape[1:]:
                    raise ValueError(
                        "A variable's shape changes from draw to draw, so its draws do not form an "
                        "array. Use pm.sample_posterior_predictive for this model."
                    )
                array[i] = results[position]
            advance(1 / len(array))
        return arrays

    def made(self, array: np.ndarray) -> bool:
        """Whether the last call of `rows` made this array, so that it may be overwritten."""
        return any(array is own for own in self._made)

    def as_results(self, noises: Collection[Any], advance: Advance) -> list[np.ndarray]:
        """Each expression in every draw, sharing no memory with another or with the input.

        ``noises`` are the placeholders whose values were drawn here, and so need no copy.
        """
        results: list[np.ndarray] = []
        arrays = self.rows(slice(0, self.count), advance)
        for i, (expression, array) in enumerate(zip(self._expressions, arrays, strict=True)):
            drawn = expression in noises
            own = self.made(array) or (drawn and self._expressions.index(expression) == i)
            whole = np.broadcast_to(array, (self.count, *array.shape[1:]))
            results.append(array if own else whole.copy())
        return results

    def _call(self, row: int) -> list[np.ndarray]:
        if not self._computed:
            return []
        try:
            return list(self._function(*(self._values[var][row, ...] for var in self._inputs)))
        except (ValueError, IndexError, AssertionError) as error:
            cause = str(error).split("\n")[0]
            raise ValueError(
                f"The model could not be run on these draws ({cause}). Check that it is the model "
                "that was sampled, and that the shapes of any new data fit it."
            ) from error


def _varies(expression: Any, values: Values) -> bool:
    """Whether an expression depends on the draw, or on noise."""
    return any(var in values or isinstance(var.type, RandomType) for var in ancestors([expression]))
