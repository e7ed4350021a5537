"""Arrays that hold one value for each draw, even if the values differ in shape."""

from __future__ import annotations

import tempfile
from typing import Any

import numpy as np

# Values that are only kept for a later pass go to a temporary file if they take more than this.
_MOST_KEPT_BYTES = 2**28


def stack_like(first: Any, count: int, *, may_spill: bool = False) -> np.ndarray:
    """An empty (count, ...) array for values like ``first``."""
    if not isinstance(first, np.ndarray):
        return np.empty(count, object)
    shape = count, *first.shape
    if may_spill and count * first.nbytes > _MOST_KEPT_BYTES:
        with tempfile.TemporaryFile() as file:  # The mapping outlives the file's name and handle.
            return np.asarray(np.memmap(file, first.dtype, "w+", shape=shape))
    return np.empty(shape, first.dtype)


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
