"""Recognising the variables and operations of ``pymc.dims``.

Their classes are not imported. Older versions of PyTensor lack them, and in some later ones the
import gives a warning to users who never asked for them.
"""

from __future__ import annotations

import sys
from typing import Any


def has_dims(variable: Any) -> bool:
    """Whether this variable's axes have names."""
    return _is_instance(variable.type, "pytensor.xtensor.type", "XTensorType")


def draws_with_dims(op: Any) -> bool:
    """Whether this is a random variable with named axes, which wraps an ordinary one."""
    return _is_instance(op, "pytensor.xtensor.vectorization", "XRV")


def adds_or_drops_dims(op: Any) -> bool:
    """Whether this operation only gives an array's axes their names, or takes them away."""
    names = "XTensorFromTensor", "TensorFromXTensor"
    return any(_is_instance(op, "pytensor.xtensor.basic", name) for name in names)


def _is_instance(thing: Any, module: str, name: str) -> bool:
    """A class has no instances until its module has been imported."""
    return module in sys.modules and isinstance(thing, getattr(sys.modules[module], name))
