"""Which operations must run only once for each draw, and what to keep so that they do.

An operation is *opaque* unless it is known to be PyTensor's plain arithmetic. A user's simulator is
opaque: it may be costly, and may give another result each time. So is anything that draws noise.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph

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
