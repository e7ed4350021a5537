"""What the operations of a model's graph may do: cost much, draw noise, or jump.

An operation is *opaque* unless it is known to be PyTensor's plain arithmetic. A user's simulator is
opaque: it may be costly, and may give another result each time. So is anything that draws noise.
An opaque operation must run only once for each draw.

A jump needs a *step*: a comparison, a rounding, or some other function of a continuous value whose
result is discrete. While no step changes its result, a density stays on one continuous branch.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape, Shape_i

from mcmc_psp.adapters.pymc.graph import is_random, nodes_between

_PLAIN_MODULES = (
    "pytensor.tensor.",
    "pytensor.scalar.",
    "pytensor.sparse.",
    "pytensor.xtensor.",
    "pytensor.raise_op",
    "pymc.logprob.utils",
)
_WRAPPERS_OF_USERS_CODE = "FromFunctionOp", "JAXOp"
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


def is_opaque(node: Any) -> bool:
    """Whether running this operation a second time could cost much, or give another result."""
    return is_random(node) or not _is_plain(node.op)


def is_black_box(node: Any) -> bool:
    """Whether this operation, or one inside it, calls code from outside PyTensor or draws noise."""
    op = getattr(node.op, "core_op", node.op)
    if hasattr(op, "inner_outputs"):
        return any(map(is_black_box, nodes_between(op.inner_inputs, op.inner_outputs)))
    op = getattr(op, "scalar_op", op)
    from_pytensor = type(op).__module__.startswith(
        ("pytensor.", "pymc.logprob.", "pymc.math", "pymc.distributions.")
    )
    return is_random(node) or not from_pytensor or type(op).__name__ in _WRAPPERS_OF_USERS_CODE


def _is_plain(op: Any) -> bool:
    for attribute in "core_op", "scalar_op":  # A vectorised operation wraps another.
        if hasattr(op, attribute):
            return _is_plain(getattr(op, attribute))
    if isinstance(op, HasInnerGraph):  # A loop or a solver may be a whole simulation.
        return False
    return isinstance(op, ViewOp) or type(op).__module__.startswith(_PLAIN_MODULES)


def results_to_keep(later: list[Any], known: Collection[Any]) -> list[Any]:
    """What must be computed now, so that no opaque operation that can run now is needed again.

    ``later`` are the expressions that later passes compute, and ``known`` the variables that have
    values. Each opaque result is carried as far as it can go without noise that is still to be
    drawn. So a simulator's large field is not kept if only a summary of it is needed.
    """
    ready: set[Any] = set(known)
    from_opaque: set[Any] = set()
    keep: list[Any] = []
    for node in nodes_between(list(known), later):
        inputs = [var for var in node.inputs if not isinstance(var, Constant | SharedVariable)]
        if ready.issuperset(inputs):
            ready.update(node.outputs)
            if is_opaque(node) or not from_opaque.isdisjoint(inputs):
                from_opaque.update(node.outputs)
        else:
            keep += inputs
    return [var for var in dict.fromkeys([*keep, *later]) if var in from_opaque]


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
