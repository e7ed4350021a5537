"""The places in a log density's graph at which it can jump.

A jump needs a step: a comparison, a rounding, or some other function of a continuous value whose
result is discrete. While no step changes its result, the density stays on one continuous branch.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pytensor.scalar as ps
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape, Shape_i

from mcmc_psp.adapters.pymc.graph import nodes_between

# These are steps, although their results are stored as floats.
_ROUNDINGS = (
    ps.Ceil,
    ps.Floor,
    ps.IntDiv,
    ps.RoundHalfAwayFromZero,
    ps.RoundHalfToEven,
    ps.Sign,
    ps.Trunc,
)
# These can jump with no discrete result to show it.
_HIDDEN_STEPS = ps.ArcTan2, ps.Composite, ps.Mod


class Branches(NamedTuple):
    """What a graph shows of its jumps.

    Attributes
    ----------
    steps
        The results of its steps.
    hidden
        Whether it may have further steps, as inside a loop or a user's operation.
    foreign
        Whether it calls code from outside PyTensor, which may be a slow simulator.
    """

    steps: list[Any]
    hidden: bool
    foreign: bool


def find_branches(values: Sequence[Any], outputs: Sequence[Any]) -> Branches:
    """The steps that the continuous ``values`` pass through on their way to ``outputs``."""
    steps, hidden, foreign = [], False, False
    for node in _varying_nodes(values, outputs):
        op = getattr(node.op, "core_op", node.op)
        op = getattr(op, "scalar_op", op)
        if hasattr(op, "inner_outputs"):
            inner = find_branches(list(filter(_is_real, op.inner_inputs)), op.inner_outputs)
            hidden = hidden or inner.hidden or bool(inner.steps)
            foreign = foreign or inner.foreign
        elif not isinstance(op, CheckAndRaise) and not type(op).__module__.startswith("pytensor."):
            hidden = foreign = True
        elif isinstance(op, _HIDDEN_STEPS):
            hidden = True
        for result in node.outputs:
            if isinstance(op, _ROUNDINGS) or _dtype(result).startswith(("bool", "int", "uint")):
                steps.append(result)
    return Branches(steps, hidden, foreign)


def _varying_nodes(values: Sequence[Any], outputs: Sequence[Any]) -> Iterator[Any]:
    """The operations with an input that changes continuously with the values."""
    varying = set(values)
    for node in nodes_between([], outputs):
        if not isinstance(node.op, Shape | Shape_i) and varying.intersection(node.inputs):
            varying.update(filter(_is_real, node.outputs))
            yield node


def _is_real(variable: Any) -> bool:
    return _dtype(variable).startswith(("float", "complex"))


def _dtype(variable: Any) -> str:
    return str(getattr(variable.type, "dtype", ""))
