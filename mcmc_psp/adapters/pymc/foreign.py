"""The one definition of a *foreign* operation: one that runs code which the graph does not show.

Such code may be slow, may give another result each time, and may jump. PyTensor and PyMC have
classes of their own that only wrap a user's function, and add more with time. So an operation is
foreign unless it comes from a part of those libraries that is known to hold plain arithmetic.
"""

from __future__ import annotations

from typing import Any

from pymc.distributions.custom import CustomDistRV
from pymc.distributions.simulator import SimulatorRV
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.op import HasInnerGraph
from pytensor.printing import Print

try:
    from pytensor.conditional import IfElse
except ImportError:  # Older versions of PyTensor have it here.
    from pytensor.ifelse import IfElse  # type: ignore[no-redef]

__all__ = ["IfElse", "calls_users_function", "innermost", "is_foreign"]

KNOWN_MODULES = (
    "pymc.data",
    "pymc.dims",
    "pymc.distributions",
    "pymc.logprob",
    "pymc.math",
    "pytensor.assumptions",
    "pytensor.compile.builders",
    "pytensor.gradient",
    "pytensor.raise_op",
    "pytensor.scalar",
    "pytensor.scan",
    "pytensor.sparse",
    "pytensor.tensor",
    "pytensor.typed_list",
    "pytensor.xtensor",
)
# These only hand a value on. Their modules also hold operations that are not known.
_KNOWN_CLASSES = DeepCopyOp, IfElse, Print, ViewOp


def is_foreign(op: Any) -> bool:
    """Whether this operation runs unknown code. Those of any inner graph are judged one by one."""
    op = innermost(op)
    return calls_users_function(op) or not _is_known(op)


def innermost(op: Any) -> Any:
    """The operation that does the work, if this one only repeats it over the axes of arrays."""
    for attribute in "core_op", "scalar_op":
        if hasattr(op, attribute) and _is_known(op):
            return innermost(getattr(op, attribute))
    return op


def calls_users_function(op: Any) -> bool:
    """Whether this random variable is drawn by a function of the user's."""
    return isinstance(op, CustomDistRV | SimulatorRV)


def _is_known(op: Any) -> bool:
    kind: Any = type(op)
    # Anyone's subclass of an operation with an inner graph can be read, if it still runs that.
    module = kind.perform.__module__ if isinstance(op, HasInnerGraph) else kind.__module__
    return kind in _KNOWN_CLASSES or any(f"{module}.".startswith(f"{m}.") for m in KNOWN_MODULES)
