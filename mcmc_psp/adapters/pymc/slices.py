"""Which slice of a ``by=`` result each element of a model's variable depends on.

Each input element is labelled with its slice's number. Every operation then gives each element of
its result the smallest label that it depends on. Doing the same for the negated labels gives the
largest, and an element belongs to one slice if the two agree. An operation that is not known here
is taken to mix everything that it is given, so a doubtful variable is refused and never accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.pytensorf import compile as compile_function
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.special import LogSoftmax, Softmax

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.adapters.pymc.foreign import calls_users_function
from mcmc_psp.adapters.pymc.graph import ancestors, inlined, is_random, nodes_between
from mcmc_psp.adapters.pymc.named_dims import has_dims
from mcmc_psp.adapters.pymc.operations import (
    is_product,
    keeps_elements,
    rearrange,
    rearranged_inputs,
)

NO_SLICE = np.inf
"""The label of an element that depends on no slice."""


def smallest_labels(
    inputs: list[Any], outputs: list[Any], draw: list[np.ndarray]
) -> Callable[[list[Floats]], list[Floats]]:
    """A function from the inputs' labels to the outputs', which broadcast to those variables.

    ``draw`` has one value of each input, which serves only to find shapes.
    """
    plain = [pt.tensor(dtype=var.type.dtype, shape=var.type.shape) for var in inputs]
    outputs = _without_named_dims(inputs, plain, outputs)
    given = [pt.tensor(dtype="float64", shape=var.type.shape) for var in plain]
    labels = _Labels(dict(zip(plain, given, strict=True)))
    labels.follow(plain, outputs)
    results = [labels.of.get(var, pt.constant(NO_SLICE)) for var in outputs]
    function = compile_function(
        [*plain, *given], results, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return lambda values: [np.array(result) for result in function(*draw, *values)]


def _without_named_dims(inputs: list[Any], plain: list[Any], outputs: list[Any]) -> list[Any]:
    """A copy of the graph that starts at ``plain``, with those of pymc.dims as plain operations."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(clone_replace(outputs, dict(zip(inputs, plain, strict=True))))
    from pytensor.xtensor import as_xtensor  # Older versions of PyTensor lack it.

    pairs = zip(inputs, plain, strict=True)
    wrapped = {
        old: as_xtensor(new, dims=old.type.dims) if has_dims(old) else new for old, new in pairs
    }
    copies: list[Any] = clone_replace(outputs, wrapped)
    copies = [var.values if has_dims(var) else var for var in copies]
    lowered: Any = rewrite_graph(copies, include=("lower_xtensor",))
    return list(lowered)


class _Labels:
    """``of`` has an expression for the labels of each variable that depends on any slice."""

    def __init__(self, labels: dict[Any, Any]) -> None:
        self.of, self._varying = labels, set(labels)

    def follow(self, inputs: list[Any], outputs: list[Any]) -> None:
        """Label all that lies between the inputs and the outputs."""
        for node in nodes_between(inputs, outputs):
            if isinstance(node.op, Shape | Shape_i):
                continue
            if is_random(node) or self._varying.intersection(node.inputs):
                self._varying.update(node.outputs)
            if any(var in self.of for var in node.inputs):
                for var, label in zip(node.outputs, self._of_node(node), strict=True):
                    if label is not None and not isinstance(var.type, RandomType):
                        self.of[var] = pt.atleast_Nd(label, n=getattr(var, "ndim", 0))

    def _of_node(self, node: Any) -> list[Any]:
        op, count = node.op, len(node.outputs)
        first = self.of.get(node.inputs[0])
        if keeps_elements(node):
            return [first]
        if isinstance(op, Elemwise):
            return [self._over_batches(node.inputs, [0] * len(node.inputs), 0)] * count
        if (label := self._rearranged(node)) is not None:
            return [label]
        if isinstance(op, CAReduce):
            return [pt.min(first, axis=op.axis)]
        if isinstance(op, Softmax | LogSoftmax | CumOp) and op.axis is not None:
            return [pt.min(first, axis=op.axis, keepdims=True)]
        if is_product(node):
            return [self._of_product(*node.inputs)]
        if isinstance(op, Dot):  # Older versions of PyTensor do not make matrices of vectors.
            left, right = node.inputs
            product = pt.dot(pt.atleast_2d(left), right[:, None] if right.ndim == 1 else right)
            self.follow(node.inputs, [product])
            vectors = [axis for axis, var in enumerate(node.inputs) if var.ndim == 1]
            return [self.of[product].min(axis=vectors)]
        if isinstance(op, Blockwise):
            cores = [len(core) for core in op.inputs_sig]
            return [self._over_batches(node.inputs, cores, len(core)) for core in op.outputs_sig]
        is_custom = calls_users_function(op) or isinstance(op, CustomSymbolicDistRV)
        if is_random(node) and getattr(op, "ndims_params", None) is not None and not is_custom:
            return [self._over_batches(op.dist_params(node), op.ndims_params, op.ndim_supp)] * count
        if isinstance(op, OpFromGraph):
            outputs = inlined(node)
            self.follow(node.inputs, outputs)
            return [self.of.get(var) for var in outputs]
        return [reduce(pt.minimum, [self.of[v].min() for v in node.inputs if v in self.of])] * count

    def _over_batches(self, inputs: list[Any], core_ndims: list[int], result_ndim: int) -> Any:
        """For an operation that mixes the last axes of each input, and broadcasts over the rest."""
        labels = [
            self.of[var].min(axis=list(range(-core, 0))) if core else self.of[var]
            for var, core in zip(inputs, core_ndims, strict=True)
            if var in self.of
        ]
        return pt.shape_padright(reduce(pt.minimum, labels), result_ndim) if labels else None

    def _rearranged(self, node: Any) -> Any:
        """None unless elements are only moved, to places that are the same in every draw."""
        moved = rearranged_inputs(node)
        if not moved or self._varying.intersection(set(node.inputs) - set(moved)):
            return None
        # One label for a whole array needs no shape, which could cost a run of a simulator.
        if len(moved) == 1 and all(self.of[moved[0]].broadcastable):
            return self.of[moved[0]].min()
        labels = {}
        for var in moved:
            shape = [
                var.shape[k] if size is None else size for k, size in enumerate(var.type.shape)
            ]
            labels[var] = pt.broadcast_to(self.of.get(var, NO_SLICE), shape).astype("float64")
        return rearrange(node, labels)

    def _of_product(self, left: Any, right: Any) -> Any:
        if left not in self._varying and right.broadcastable[-1]:
            # A design matrix passes on only the coefficients whose entries are not 0.
            return pt.where(pt.neq(left, 0), self.of[right].mT, NO_SLICE).min(
                axis=-1, keepdims=True
            )
        pairs = (left, -1), (right, -2)
        return reduce(
            pt.minimum, [self.of[v].min(axis=k, keepdims=True) for v, k in pairs if v in self.of]
        )
