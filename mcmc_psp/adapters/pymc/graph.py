"""A model's graph, cut at each place where it draws noise.

PyMC builds most distributions from a few basic ones: a mixture from a categorical and its
components, a Weibull from a standard one and a scale. Opening those up leaves basic random
variables, whose noise can be balanced, and deterministic functions of them.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type_other import NoneTypeT

from mcmc_psp.adapters.pymc.foreign import IfElse, is_foreign
from mcmc_psp.adapters.pymc.named_dims import draws_with_dims

try:
    from pytensor.graph.traversal import ancestors
except ImportError:  # Before PyTensor 2.32.
    from pytensor.graph.basic import ancestors  # type: ignore[attr-defined,no-redef]

__all__ = ["Compound", "Noise", "NoiseGraph", "ancestors", "is_random", "nodes_between"]

_VECTOR_FAMILIES = "categorical", "multivariate_normal"


def nodes_between(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """The operations that lead from the inputs to the outputs, in an order that can be run.

    PyTensor has no function for this that all its versions share and that it means to keep.
    """
    known, pending, nodes = set(inputs), list(outputs), []
    while pending:
        var = pending.pop()
        if var in known or var.owner is None:
            continue
        if needed := [v for v in var.owner.inputs if v not in known and v.owner is not None]:
            pending += [var, *needed]
        else:
            nodes.append(var.owner)
            known.update(var.owner.outputs)
    return nodes


@dataclass(eq=False)
class Noise:
    """One random variable of the opened graph.

    Attributes
    ----------
    name
        The model's variable that it is a part of.
    value
        Stands for it in the rest of the graph.
    inputs
        Its parameters, and then its size if that is given. For a truncated variable the last two
        parameters are the bounds.
    family
        PyTensor's name for its distribution.
    core_ndims
        For each parameter, how many axes belong to one element: 2 for a covariance, say.
    selector
        If it is a component of a mixture, the ``value`` of the variable that picks the component.
    derived_family, derived_parameter_count
        If PyMC derives a distribution from this variable alone, as it does a Weibull: the name of
        that, and how many parameters it has. They come last. The noise is balanced against them.
    """

    name: str
    value: Any
    inputs: list[Any]
    family: str
    core_ndims: list[int]
    truncated: bool = False
    selector: Any = None
    op: Any = None
    derived_family: str = ""
    derived_parameter_count: int = 0

    @property
    def basic_parameter_count(self) -> int:
        """How many of the parameters, from the first, belong to this variable itself."""
        return len(self.core_ndims) - self.derived_parameter_count

    @property
    def is_sized(self) -> bool:
        """Whether the last of ``inputs`` is its size."""
        return len(self.inputs) > len(self.core_ndims)

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""
        return np.dtype(self.value.dtype)

    def shape(self, inputs: list[np.ndarray]) -> tuple[int, ...]:
        """The shape of one draw, given its inputs in one draw."""
        pairs = zip(inputs, self.core_ndims[: self.basic_parameter_count], strict=False)
        shapes = [array.shape[: array.ndim - core] for array, core in pairs]
        if self.is_sized:
            shapes.append(tuple(inputs[-1].tolist()))
        support = inputs[0].shape[-1:] if self.family == "multivariate_normal" else ()
        return (*np.broadcast_shapes(*shapes), *support)

    def zeros(self) -> Any:
        """An expression that has this variable's shape, and draws nothing."""
        pairs = zip(self.inputs, self.core_ndims[: self.basic_parameter_count], strict=False)
        elements = [var[(..., *[0] * core)] if core else var for var, core in pairs]
        shape = list(self.inputs[-1] if self.is_sized else pt.broadcast_shape(*elements))
        if self.family == "multivariate_normal":
            shape.append(self.inputs[0].shape[-1])
        return self.value.type.filter_variable(pt.zeros(shape, self.value.dtype))

    def sample(
        self, rng: np.random.Generator, parameters: list[np.ndarray], size: tuple[int, ...]
    ) -> np.ndarray:
        """Independent draws, by the sampler that PyMC uses."""
        typed = [a.astype(var.dtype) for a, var in zip(parameters, self.inputs, strict=False)]
        return np.asarray(self.op.rng_fn(rng, *typed, size))


class Compound(NamedTuple):
    """A distribution that was opened up, but has a closed form as a whole.

    ``family`` is ``"mixture"`` or ``"multivariate_studentt"``. ``support`` counts the axes of one
    value, and ``noises`` has the placeholders of the noise that it draws itself.
    """

    family: str
    parameters: list[Any]
    size: Any
    support: int
    noises: frozenset[Any]


class NoiseGraph:
    """A copy of the graph from ``inputs`` to ``outputs``, with a placeholder for each `Noise`.

    ``invertible`` names the families whose distribution function is known, and ``derived`` the
    distributions that are built from one basic variable. A random variable that cannot be balanced
    stays in the copy, where PyMC's own sampler draws it. ``unbalanced`` has the names of those.
    ``compounds`` has the `Compound` behind each variable of the copy that has one.
    """

    def __init__(
        self,
        model: Any,
        inputs: list[Any],
        outputs: list[Any],
        invertible: Collection[str],
        derived: Collection[str],
    ) -> None:
        self._derived = derived
        self.noises: list[Noise] = []
        self.compounds: dict[Any, Compound] = {}
        self._invertible, self._copies = invertible, {var: var.type(var.name) for var in inputs}
        named = [var for var in model.basic_RVs if var not in inputs]
        # An unnamed variable, such as a mixture's component, is a part of the one that uses it.
        self._owners = {
            part.owner: var.name
            for var in [*model.deterministics, *named]
            for part in ancestors([var], blockers=set(model.basic_RVs) - {var})
        } | {var.owner: var.name for var in named}
        # Only one branch of an `ifelse` is computed, and drawing ahead would compute both.
        branching = [n for n in nodes_between(inputs, outputs) if isinstance(n.op, IfElse)]
        self._lazy = set(nodes_between(inputs, [var for n in branching for var in n.inputs]))
        self._left_to_pymc: dict[Any, str] = {}
        self.outputs = self._copy(inputs, outputs, self._copies, None)
        used = set(ancestors(self.with_noise_inputs(self.outputs)))
        self.noises = [noise for noise in self.noises if noise.value in used]
        left = [name for var, name in self._left_to_pymc.items() if var in used]
        self.unbalanced = list(dict.fromkeys(left))

    def placeholder(self, var: Any) -> Any:
        """What stands for one of the inputs in the copy."""
        return self._copies[var]

    def with_noise_inputs(self, expressions: list[Any]) -> list[Any]:
        """The expressions, and the inputs of all the noise that they depend on."""
        expressions, used = list(expressions), set(ancestors(expressions))
        for noise in reversed(self.noises):
            if noise.value in used:
                expressions += noise.inputs
                used.update(ancestors(noise.inputs))
        return expressions

    def noise_in(self, expressions: list[Any]) -> set[Any]:
        """The placeholders and the draws of PyMC's own sampler that the expressions depend on."""
        placeholders = {noise.value for noise in self.noises}
        used = ancestors(self.with_noise_inputs(expressions))
        return {var for var in used if var in placeholders or (var.owner and is_random(var.owner))}

    def noisy_variables(self, expressions: list[Any]) -> list[Any]:
        """All that depends on noise, on the way to the expressions."""
        noisy = dict.fromkeys(noise.value for noise in self.noises)
        for node in nodes_between([], expressions):
            if is_random(node) or any(var in noisy for var in node.inputs):
                noisy.update(dict.fromkeys(node.outputs))
        return list(noisy)

    def stages(self, expressions: list[Any]) -> list[list[Noise]]:
        """The expressions' noise in groups, each of which needs only the groups before it."""
        used = self.noise_in(expressions)
        noises = [noise for noise in self.noises if noise.value in used]
        depth: dict[Any, int] = {}
        for noise in noises:
            before = [depth[var] for var in ancestors(noise.inputs) if var in depth]
            depth[noise.value] = 1 + max(before, default=-1)
        # Within a stage, a mixture's selector comes before its components.
        selectors = {noise.selector for noise in noises}
        ordered = sorted(noises, key=lambda noise: noise.value not in selectors)
        levels = sorted(set(depth.values()))
        return [[noise for noise in ordered if depth[noise.value] == k] for k in levels]

    def _copy(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        copies: dict[Any, Any],
        name: str | None,
    ) -> list[Any]:
        for node in nodes_between(inputs, outputs):
            new_inputs = [copies.get(var, var) for var in node.inputs]
            new_outputs = self._copy_node(node, new_inputs, name or self._owners.get(node, "?"))
            for old, new in zip(node.outputs, new_outputs, strict=True):
                copies.setdefault(old, new)
        return [copies.get(var, var) for var in outputs]

    def _copy_node(self, node: Any, inputs: list[Any], name: str) -> list[Any]:
        op = node.op
        # A censored variable draws no noise of its own, but is opened too, to show its bounds.
        if not is_random(node) and not isinstance(op, CensoredRV):
            return _apply_again(node, inputs)
        if node in self._lazy or not (draws_with_dims(op) or self._can_balance(node)):
            drawn = _apply_again(node, [_own_generator(var) for var in inputs])
            self._left_to_pymc.update(dict.fromkeys(drawn, name))
            return drawn
        if draws_with_dims(op):
            stand_ins = [var if isinstance(var, Constant) else var.type() for var in node.inputs]
            plain: Any = rewrite_graph(_apply_again(node, stand_ins), include=("lower_xtensor",))
            return self._copy(stand_ins, plain, dict(zip(stand_ins, inputs, strict=True)), name)
        if self._is_known_truncation(op) or isinstance(op, RandomVariable):
            rng, size, *parameters = inputs
            base = getattr(op, "base_rv_op", op)
            needs = parameters + ([] if isinstance(size.type, NoneTypeT) else [size])
            core_ndims = [*base.ndims_params, 0, 0][: len(parameters)]
            value = node.default_output().type()
            noise = Noise(name, value, needs, base.name, core_ndims, base is not op, op=base)
            self.noises.append(noise)
            return [rng if _is_rng(var) else value for var in node.outputs]

        first = len(self.noises)
        inner = dict(zip(op.inner_inputs, inputs, strict=True))
        outputs = self._copy(op.inner_inputs, op.inner_outputs, inner, name)
        kind = getattr(type(op), "name", "")
        if kind in self._derived and len(self.noises) == first + 1:
            _add_derived_parameters(self.noises[first], kind, op.dist_params(node), node, inputs)
        is_mixture = type(op).__module__ == pm.distributions.mixture.__name__
        if is_mixture or kind == "multivariate_studentt":
            copy_of = dict(zip(node.inputs, inputs, strict=True))
            size = None if is_mixture else op.size_param(node)
            self.compounds[outputs[node.default_output().index]] = Compound(
                "mixture" if is_mixture else kind,
                [copy_of[var] for var in op.dist_params(node)],
                None if size is None or isinstance(size.type, NoneTypeT) else copy_of[size],
                op.ndim_supp,
                frozenset(noise.value for noise in self.noises[first:]),
            )
        if is_mixture:
            _, weights, *components = inputs
            in_components = set(ancestors(components)) - set(ancestors([weights]))
            parts = [n for n in self.noises[:first] if n.value in in_components and n.name == name]
            for selector in self.noises[first:]:
                _link_components(selector, parts)
        return outputs

    def _is_known_truncation(self, op: Any) -> bool:
        base = op.base_rv_op if isinstance(op, TruncatedRV) else None
        return (
            isinstance(base, RandomVariable) and _is_basic(base) and base.name in self._invertible
        )

    def _can_balance(self, node: Any) -> bool:
        op = node.op
        if isinstance(op, RandomVariable):
            return _is_basic(op)
        if not isinstance(op, SymbolicRandomVariable):
            return False
        inner = nodes_between(op.inner_inputs, op.inner_outputs)
        return self._is_known_truncation(op) or all(
            map(self._can_balance, filter(is_random, inner))
        )


def _add_derived_parameters(
    noise: Noise, name: str, parameters: list[Any], node: Any, new: list[Any]
) -> None:
    """Hand a noise the parameters of the distribution that is built from it."""
    end = len(noise.core_ndims)
    noise.inputs[end:end] = [new[node.inputs.index(var)] for var in parameters]
    noise.core_ndims += [0] * len(parameters)
    noise.derived_family, noise.derived_parameter_count = name, len(parameters)


def _link_components(selector: Noise, components: list[Noise]) -> None:
    """Let a mixture's selector be drawn before its components, and tell them of it.

    The selector needs the components only for their shapes, so zeros can stand in for them.
    """
    zeros = {}
    for noise in components:
        noise.selector = selector.value if noise.selector is None else noise.selector
        if not any(noise.core_ndims):
            zeros[noise.value] = noise.zeros()
    selector.inputs = graph_replace(selector.inputs, zeros, strict=False)


def _apply_again(node: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of the same operation on other inputs."""
    typed = [old.type.filter_variable(new) for old, new in zip(node.inputs, inputs, strict=True)]
    return list(Apply(node.op, typed, [var.type() for var in node.outputs]).outputs)


def inlined(node: Any) -> list[Any]:
    """The outputs of an operation that has an inner graph, as expressions of its own inputs."""
    op = node.op
    copies = dict(zip(op.inner_inputs, node.inputs, strict=True))
    for inner in nodes_between(op.inner_inputs, op.inner_outputs):
        outputs = _apply_again(inner, [copies.get(var, var) for var in inner.inputs])
        copies.update(zip(inner.outputs, outputs, strict=True))
    return [copies.get(var, var) for var in op.inner_outputs]


def _is_rng(var: Any) -> bool:
    return isinstance(var.type, RandomType)


def is_random(node: Any) -> bool:
    """Whether this operation draws noise."""
    return any(map(_is_rng, node.inputs))


def _own_generator(var: Any) -> Any:
    """A new generator in place of one that another operation hands on, perhaps in another pass."""
    if _is_rng(var) and var.owner is not None:
        return pytensor.shared(np.random.default_rng())  # Compiling seeds it.
    return var


def _is_basic(op: Any) -> bool:
    """Whether this is one of PyMC's own distributions, with independent elements or known ones."""
    if is_foreign(op):  # The elements of a user's function may depend on one another.
        return False
    elementwise = op.ndim_supp == 0 and len(op.ndims_params) > 0 and not any(op.ndims_params)
    return bool(elementwise or op.name in _VECTOR_FAMILIES)
