"""Computing expressions of a model's graph for each of many draws, with one call for each draw.

A *stack* is an array with one value for each draw. It is *ragged* if those differ in shape.
"""

from __future__ import annotations

import tempfile
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_function
from pytensor.graph.basic import Constant

from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.operations import is_opaque, results_to_keep

# Values that are only kept for a later pass go to a temporary file if they take more than this.
_MOST_KEPT_BYTES = 2**28
_PIECE_BYTES = 2**24  # A smaller piece of memory is not worth a thread.


@dataclass
class Simulation:
    """What all the passes over the draws share.

    ``values`` has (draws, ...) values for each variable that is known so far. ``outputs`` names
    each variable that is returned in the end. With ``is_one_draw``, the rows are replicates of one
    posterior draw. ``functions`` keeps what was compiled, for a pass that is made again.
    """

    values: dict[Any, np.ndarray]
    outputs: dict[Any, str]
    count: int
    rng: np.random.Generator
    compile_kwargs: dict[str, Any]
    is_one_draw: bool = False
    functions: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def compiled(self, inputs: list[Any], outputs: list[Any]) -> Any:
        """The function from the inputs to the outputs."""
        key = *inputs, None, *outputs
        if key not in self.functions:
            options = {"on_unused_input": "ignore", "accept_inplace": True} | self.compile_kwargs
            seed = int(self.rng.integers(2**30))
            self.functions[key] = compile_function(inputs, outputs, random_seed=seed, **options)
        return self.functions[key]

    def require_one_shape(self, var: Any, stack: np.ndarray) -> None:
        """Stop at once if this is an output whose draws do not form an array."""
        if is_ragged(stack) and var in self.outputs:
            raise ValueError(
                f"The shape of {self.outputs[var]!r} changes from draw to draw, so its draws do "
                "not form an array. Leave it out of var_names, and name a Deterministic of it, "
                "such as its sum."
            )


class Evaluator:
    """One pass: expressions, compiled as one function of the variables that are known.

    ``first`` has each expression's value in the first draw, and ``new_bytes`` the memory that each
    takes for every further draw. ``kept`` fills with what the ``later`` expressions need from this
    pass.
    """

    def __init__(self, expressions: list[Any], later: list[Any], simulation: Simulation) -> None:
        self._expressions, self._simulation = expressions, simulation
        values = simulation.values
        keep = results_to_keep(later, values)
        computed = [e for e in expressions if e not in values and not isinstance(e, Constant)]
        self._computed = list(dict.fromkeys([*computed, *keep]))
        self._inputs = [var for var in ancestors(self._computed, blockers=values) if var in values]
        self._made: list[np.ndarray] = []
        if self._computed:
            self._function = simulation.compiled(self._inputs, self._computed)
        self._first_results = self._call(0)
        first = self._first_results | {
            e: np.asarray(e.data) for e in expressions if isinstance(e, Constant)
        }
        self.first = [first[e] if e in first else value_at(values[e], 0) for e in expressions]
        self._varies = [e in self._first_results and varies(e, values) for e in expressions]
        self.new_bytes = [
            value.nbytes if changes else 0
            for value, changes in zip(self.first, self._varies, strict=True)
        ]
        self.kept = {var: stack_like(first[var], simulation.count, may_spill=True) for var in keep}

    def rows(self, rows: slice, advance: Advance) -> list[np.ndarray]:
        """Each expression in some of the draws. One that is the same in all is given only once.

        No draw may be asked for twice.
        """
        count = rows.stop - rows.start
        stacks = []
        for expression, first, changes in zip(
            self._expressions, self.first, self._varies, strict=True
        ):
            if changes:
                stacks.append(stack_like(first, count))
            elif expression in self._simulation.values:
                stack = self._simulation.values[expression]
                stacks.append(stack if len(stack) == 1 else stack[rows])
            else:
                stacks.append(first[None])
        varying = [k for k, changes in enumerate(self._varies) if changes]
        if varying or self.kept:
            for row in range(rows.start, rows.stop):
                results = self._call(row) if row else self._first_results
                for k in varying:
                    var = self._expressions[k]
                    stacks[k] = self._store(var, stacks[k], row - rows.start, results[var])
                for var, stack in self.kept.items():
                    self.kept[var] = self._store(var, stack, row, results[var])
                advance(1 / count)
        self._made = [stacks[k] for k in varying if not is_ragged(stacks[k])]
        return stacks

    def made(self, array: np.ndarray) -> bool:
        """Whether the last call of `rows` made this array, so that it may be overwritten."""
        return any(array is made for made in self._made)

    def as_results(self, noises: Collection[Any], advance: Advance) -> list[np.ndarray]:
        """Each expression in every draw, sharing no memory with another or with the input.

        ``noises`` are the placeholders whose values were drawn here, and so need no copy.
        """
        results: list[np.ndarray] = []
        count = self._simulation.count
        arrays = self.rows(slice(0, count), advance)
        for i, (expression, array) in enumerate(zip(self._expressions, arrays, strict=True)):
            drawn = expression in noises
            is_unshared = self.made(array) or (drawn and self._expressions.index(expression) == i)
            whole = np.broadcast_to(array, (count, *array.shape[1:]))
            results.append(array if is_unshared else whole.copy())
        return results

    def _store(self, var: Any, stack: np.ndarray, row: int, value: Any) -> np.ndarray:
        stack = with_value(stack, row, value)
        self._simulation.require_one_shape(var, stack)
        return stack

    def _call(self, row: int) -> dict[Any, Any]:
        if not self._computed:
            return {}
        values = self._simulation.values
        try:
            results = self._function(*(value_at(values[var], row) for var in self._inputs))
        except (ValueError, IndexError, AssertionError) as error:
            cause = str(error).split("\n")[0]
            raise ValueError(
                f"The model could not be run on these draws ({cause}). Check that it is the model "
                "that was sampled, and that the shapes of any new data fit it."
            ) from error
        # An operation may reuse its buffer in the next call, so the values are copied.
        copies = [np.array(v) if hasattr(v, "__array__") else v for v in results]
        return dict(zip(self._computed, copies, strict=True))


def varies(expression: Any, known: Collection[Any]) -> bool:
    """Whether an expression depends on the draw, on noise, or on an operation that may be noisy."""
    return any(
        var in known or (var.owner is not None and is_opaque(var.owner))
        for var in ancestors([expression], blockers=known)
    )


def stack_like(first: Any, count: int, *, may_spill: bool = False) -> np.ndarray:
    """An empty (count, ...) array for values like ``first``."""
    if not isinstance(first, np.ndarray):
        return np.empty(count, object)
    shape = count, *first.shape
    if may_spill and count * first.nbytes > _MOST_KEPT_BYTES:
        with tempfile.TemporaryFile() as file:  # The mapping outlives the file's name and handle.
            return np.asarray(np.memmap(file, first.dtype, "w+", shape=shape))
    # The first write to new memory is slow, and one core will compute all the values. So all the
    # cores write to it beforehand.
    stack = np.empty(shape, first.dtype)
    pieces = spans(count, _PIECE_BYTES // max(first.nbytes, 1))
    list(thread_map(lambda rows: stack[rows].fill(0), pieces))
    return stack


def is_ragged(stack: np.ndarray) -> bool:
    """Whether the stack holds each draw's value as an object of its own."""
    return stack.dtype == object


def as_ragged(stack: np.ndarray) -> np.ndarray:
    """The same values in a stack that takes any shape."""
    if is_ragged(stack):
        return stack
    ragged = np.empty(len(stack), object)
    for row in range(len(stack)):
        ragged[row] = stack[row, ...]
    return ragged


def with_value(stack: np.ndarray, row: int, value: Any) -> np.ndarray:
    """Store one draw's value. The stack that is returned is ragged if the value did not fit."""
    if not is_ragged(stack) and value.shape != stack.shape[1:]:
        stack = as_ragged(stack)
    stack[row] = value
    return stack


def value_at(stack: np.ndarray, row: int) -> Any:
    """One draw's value. A stack of length 1 has the same value for every draw."""
    if len(stack) == 1:
        row = 0
    return stack[row] if is_ragged(stack) else stack[row, ...]
