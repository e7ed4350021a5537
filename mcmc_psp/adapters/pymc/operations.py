"""What the operations of a model's graph may do: cost much, draw noise, jump, or move elements.

An operation is *opaque* if it may be costly, or may give another result each time: a foreign one
such as a user's simulator, a loop or a solver, and anything that draws noise. An opaque operation
must run only once for each draw.

A jump needs a *step*: a comparison, a rounding, or some other function of a continuous value whose
result is discrete. While no step changes its result, a density stays on one continuous branch.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import SplineWrapper
from pymc.distributions.simulator import SimulatorRV
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import basic, subtensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from mcmc_psp.adapters.pymc.foreign import innermost, is_foreign
from mcmc_psp.adapters.pymc.graph import is_random, nodes_between
from mcmc_psp.adapters.pymc.named_dims import adds_or_drops_dims, has_dims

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
_HIDDEN_STEPS = ps.ArcTan2, ps.Mod, SplineWrapper
# These only run their inner graph. Any other searches it, for a root or a minimum that may jump.
_RUNNERS_OF_A_GRAPH = OpFromGraph, Scan, ps.ScalarOp


def is_opaque(node: Any) -> bool:
    """Whether running this operation a second time could cost much, or give another result."""
    # A loop or a solver may be a whole simulation.
    return is_random(node) or is_foreign(node.op) or isinstance(innermost(node.op), HasInnerGraph)


def is_black_box(node: Any) -> bool:
    """Whether this operation, or one inside it, is foreign or draws noise."""
    return any(is_foreign(part.op) or is_random(part) for part in _with_inner_nodes(node))


def runs_simulator(node: Any) -> bool:
    """Whether this operation calls code of the user's that is more than a sampler of noise."""
    return any(
        isinstance(innermost(part.op), SimulatorRV) or (is_foreign(part.op) and not is_random(part))
        for part in _with_inner_nodes(node)
    )


def _with_inner_nodes(node: Any) -> Iterator[Any]:
    yield node
    if isinstance(op := innermost(node.op), HasInnerGraph):
        for inner in nodes_between(op.inner_inputs, op.inner_outputs):
            yield from _with_inner_nodes(inner)


def keeps_elements(node: Any) -> bool:
    """Whether the result is the first input, at most with new leading axes or a wider type."""
    op = node.op
    if isinstance(op, DimShuffle):
        kept = list(range(node.inputs[0].ndim))
        return list(op.new_order) == ["x"] * (len(op.new_order) - len(kept)) + kept
    if isinstance(op, Elemwise):
        is_widened = isinstance(op.scalar_op, ps.Cast) and node.outputs[0].dtype == "float64"
        return is_widened or isinstance(op.scalar_op, ps.Identity)
    return isinstance(op, ViewOp | SpecifyShape | CheckAndRaise) or adds_or_drops_dims(op)


def rearranged_inputs(node: Any) -> list[Any]:
    """The inputs whose elements an operation only selects, repeats or moves; none for any other."""
    op = node.op
    selections = subtensor.Subtensor, subtensor.AdvancedSubtensor, basic.ExtractDiag
    if isinstance(op, (DimShuffle, Reshape, basic.Alloc, *selections)):
        return [node.inputs[0]]
    if isinstance(op, basic.Join):  # Its axis may be among the inputs.
        return [var for var in node.inputs if var.ndim]
    if getattr(op, "set_instead_of_inc", False):
        return list(node.inputs[:2])
    return list(node.inputs) if isinstance(op, basic.MakeVector) else []


def rearrange(node: Any, replacements: dict[Any, Any]) -> Any:
    """The same rearrangement, of other values for the `rearranged_inputs`."""
    inputs = [replacements.get(var, var) for var in node.inputs]
    return pt.stack(inputs) if isinstance(node.op, basic.MakeVector) else node.op(*inputs)


def is_product(node: Any) -> bool:
    """Whether this multiplies two matrices, or two stacks of them."""
    return isinstance(innermost(node.op), Dot) and all(var.ndim >= 2 for var in node.inputs)


def diagonal(matrix: Any) -> Any:
    """The diagonal of a stack of square matrices, if possible without computing the rest.

    A Gaussian process's covariance at k new points then costs of the order of k, and not k**2.
    """
    known: dict[Any, Any] = {}

    def of(var: Any) -> Any:
        if var not in known:
            known[var] = find(var)
        return known[var]

    def find(var: Any) -> Any:
        node = var.owner
        if var.broadcastable[-2] or var.broadcastable[-1]:  # It is a row or a column, repeated.
            return var[..., 0, :] if var.broadcastable[-2] else var[..., 0]
        if node is not None and node.inputs and not is_opaque(node):
            first = node.inputs[0]
            if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
                return node.op(*map(of, node.inputs))
            if is_product(node):
                return (first * node.inputs[1].mT).sum(axis=-1)
            if isinstance(node.op, basic.Eye) and getattr(node.inputs[2], "data", None) == 0:
                return pt.ones(first, var.dtype)
            if keeps_elements(node) and first.ndim >= 2 and not has_dims(first):
                return of(first)
        return pt.diagonal(var, axis1=-2, axis2=-1)

    return of(matrix)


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
        Whether it has a foreign operation, which may be a slow simulator.
    """

    steps: list[Any]
    hidden: bool
    foreign: bool


def find_branches(values: Sequence[Any], outputs: Sequence[Any]) -> Branches:
    """The steps that the continuous ``values`` pass through on their way to ``outputs``."""
    steps, hidden, foreign = [], False, False
    for node in _varying_nodes(values, outputs):
        op = innermost(node.op)
        if is_foreign(op):
            hidden = foreign = True
        elif isinstance(op, HasInnerGraph):
            inner = find_branches(list(filter(_is_real, op.inner_inputs)), op.inner_outputs)
            searches = not isinstance(op, _RUNNERS_OF_A_GRAPH)
            hidden = hidden or searches or inner.hidden or bool(inner.steps)
            foreign = foreign or inner.foreign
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
