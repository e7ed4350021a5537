"""Reading a variable's distribution off a model's graph.

A closed form integrates some of the noise out, and has *parameters*: the expressions that the
distribution depends on. If those are fixed by the draw, the form is all that is needed. If they
still hold other noise, as the rate of a Poisson count may, that noise is replicated. A variable for
which nothing is known is a point mass at its own value, so every variable has a form.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.adapters.pymc.graph import Compound, Noise, NoiseGraph, ancestors
from mcmc_psp.adapters.pymc.operations import diagonal, keeps_elements, rearrange, rearranged_inputs
from mcmc_psp.predictive.conditionals import (
    Basic,
    Conditional,
    Mixture,
    Normal,
    PointMass,
    Scaled,
    Truncated,
    censor,
)
from mcmc_psp.predictive.families import FAMILIES

# A variance that is negative by less than this share of the largest one is rounding.
_ROUNDING = 1e-6


class InvalidParametersError(Exception):
    """Some parameters describe no distribution. The argument says what is wrong."""


@dataclass(frozen=True)
class Form:
    """A distribution, as a function of expressions.

    Attributes
    ----------
    parameters, build
        ``build`` takes an array of (*shape, draws, replicates) for each parameter.
    integrated
        The placeholders of the noise that the distribution accounts for.
    is_continuous
        Whether it is one continuous distribution, which can be shifted and scaled.
    """

    parameters: list[Any]
    build: Callable[..., Any]
    integrated: frozenset[Any] = frozenset()
    is_continuous: bool = False

    @property
    def is_normal(self) -> bool:
        """If so, the parameters are the mean, which has the variable's shape, and the variance."""
        return self.build is _normal

    @property
    def is_point(self) -> bool:
        """Whether no noise was integrated out."""
        return self.build is PointMass


class ClosedForms:
    """Finds the form of any expression of a graph."""

    def __init__(self, graph: NoiseGraph) -> None:
        self._graph, self._forms = graph, dict[Any, Form]()
        self._noises = {noise.value: noise for noise in graph.noises}

    def __call__(self, var: Any) -> Form:
        if var not in self._forms:
            form = self._find(var) if self._graph.noise_in([var]) else None
            # Noise that has been integrated out must not also move a parameter, as in f * f.
            if form is None or form.integrated & self._graph.noise_in(form.parameters):
                form = Form([var], PointMass)
            self._forms[var] = form
        return self._forms[var]

    def _find(self, var: Any) -> Form | None:
        if var in self._noises:
            return self._of_noise(self._noises[var])
        if var in self._graph.compounds:
            return self._of_compound(self._graph.compounds[var])
        node = var.owner
        if keeps_elements(node):
            form = self(node.inputs[0])
            if form.is_normal:  # Its mean must keep the variable's shape.
                return replace(
                    form,
                    parameters=[pt.atleast_Nd(form.parameters[0], n=var.ndim), form.parameters[1]],
                )
            return None if form.is_point else form
        if rearranged := rearranged_inputs(node):
            return self._rearranged_normal(node, rearranged)
        return self._of_arithmetic(node) if isinstance(node.op, Elemwise) else None

    def _of_noise(self, noise: Noise) -> Form | None:
        parameters, integrated = (
            noise.inputs[: noise.basic_parameter_count],
            frozenset([noise.value]),
        )
        size = self._size(noise.inputs[-1]) if noise.is_sized else None
        if noise.family == "multivariate_normal":
            mean, variance = parameters[0], diagonal(parameters[1])
            return self._normal_around(mean, variance, integrated, size, support=1)
        if noise.family == "normal" and not noise.truncated:
            mean, sd = parameters
            return self._normal_around(mean, sd * abs(sd), integrated, size, support=0)
        if noise.family == "categorical":
            return Form([_with_size(parameters[0], size, support=1)], _categorical, integrated)
        if noise.family not in FAMILIES:
            return None
        # The parameter with the most axes is the least likely to be copied by this.
        widest = int(np.argmax([parameter.broadcastable.count(False) for parameter in parameters]))
        parameters[widest] = _with_size(parameters[widest], size, support=0)
        is_continuous = noise.dtype.kind == "f"

        def build(*arrays: Floats) -> Conditional:
            family = noise.family
            if noise.truncated:
                return _truncated(_basic(family, *arrays[:-2]), *arrays[-2:])
            return _basic(family, *arrays)

        return Form(parameters, build, integrated, is_continuous)

    def _size(self, size: Any) -> Any:
        """A size that draws no noise merely to learn the shape of a variable with a closed form."""
        replacements: dict[Any, Any] = {}
        for var in ancestors([size]):
            if var.owner is not None and isinstance(var.owner.op, Shape | Shape_i):
                (measured,) = var.owner.inputs
                if integrated := self(measured).integrated:
                    zeros = {value: self._size(self._noises[value].zeros()) for value in integrated}
                    replacements[var] = var.owner.op(graph_replace(measured, zeros, strict=False))
        if size in replacements:
            return replacements[size]
        outermost = [var for var in ancestors([size], blockers=replacements) if var in replacements]
        return (
            graph_replace(size, {var: replacements[var] for var in outermost})
            if outermost
            else size
        )

    def _normal_around(
        self, centre: Any, variance: Any, integrated: frozenset[Any], size: Any, support: int
    ) -> Form:
        """``centre`` plus independent normal noise. If ``centre`` is normal too, so is the sum."""
        inner = self(centre)
        if inner.is_normal and not inner.integrated & (
            integrated | self._graph.noise_in([variance])
        ):
            centre, variance = inner.parameters[0], variance + inner.parameters[1]
            integrated |= inner.integrated
        mean = _with_size(pt.broadcast_arrays(centre, variance)[0], size, support)
        return Form([mean, variance], _normal, integrated, is_continuous=True)

    def _of_compound(self, compound: Compound) -> Form | None:
        if compound.family == "multivariate_studentt":
            nu, mean, scale = compound.parameters
            size = None if compound.size is None else self._size(compound.size)
            parameters = [nu[..., None], _with_size(mean, size, support=1), diagonal(scale)]
            return Form(parameters, _student, compound.noises, is_continuous=True)
        weights, *components = compound.parameters
        if len(components) == 1 and compound.support:
            return None
        forms = [self(component) for component in components]

        def build(probabilities: Floats, *arrays: Floats) -> Conditional:
            parts, count = _build_each(forms, arrays), probabilities.shape[-3]
            if len(parts) == 1:  # One distribution holds the components along its last axis.
                parts = [parts[0].map(partial(_component, k)) for k in range(count)]
            shares = np.moveaxis(_checked_probabilities(probabilities), -3, 0)
            return Mixture(
                tuple(np.expand_dims(s, (-3,) * compound.support) for s in shares), tuple(parts)
            )

        parameters = [weights, *(parameter for form in forms for parameter in form.parameters)]
        return Form(parameters, build, compound.noises.union(*(f.integrated for f in forms)))

    def _rearranged_normal(self, node: Any, rearranged: list[Any]) -> Form | None:
        """An operation that only moves elements moves their means and variances alike."""
        forms = {var: self(var) for var in rearranged}
        if not any(form.is_normal for form in forms.values()):
            return None
        means, variances = {}, {}
        for var, form in forms.items():
            mean, variance = form.parameters if form.is_normal else (var, 0.0)
            means[var], variances[var] = mean, pt.broadcast_arrays(pt.as_tensor(variance), mean)[0]
        parameters = [rearrange(node, means), rearrange(node, variances)]
        integrated = frozenset().union(
            *(form.integrated for form in forms.values() if form.is_normal)
        )
        return Form(parameters, _normal, integrated, is_continuous=True)

    def _of_arithmetic(self, node: Any) -> Form | None:
        op, inputs = node.op.scalar_op, list(node.inputs)
        if isinstance(op, ps.Clip):
            return self._censored(*inputs)
        if isinstance(op, ps.Neg):
            return self._affine(inputs[0], 0.0, -1.0)
        if isinstance(op, ps.TrueDiv):
            return self._affine(inputs[0], 0.0, 1.0 / inputs[1].astype("float64"))
        if isinstance(op, ps.Sub):
            return self._affine(inputs[0], -inputs[1], 1.0) or self._affine(
                inputs[1], inputs[0], -1.0
            )
        if not isinstance(op, ps.Add | ps.Mul):
            return None
        for k, var in enumerate(inputs):
            others = inputs[:k] + inputs[k + 1 :]
            rest = others[0] if len(others) == 1 else node.op(*others)
            shift, scale = (rest, 1.0) if isinstance(op, ps.Add) else (0.0, rest)
            if (form := self._affine(var, shift, scale)) is not None:
                return form
        return None

    def _affine(self, var: Any, shift: Any, scale: Any) -> Form | None:
        """The form of ``shift + scale * var``."""
        form, (shift, scale) = self(var), (pt.as_tensor(term) for term in (shift, scale))
        if not form.is_continuous or form.integrated & self._graph.noise_in([shift, scale]):
            return None
        if form.is_normal:
            mean, variance = form.parameters
            centre = self(shift)
            offset, added = centre.parameters if centre.is_normal else (shift, 0.0)
            integrated = form.integrated | (centre.integrated if centre.is_normal else set())
            parameters = [offset + scale * mean, added + scale**2 * variance]
            return Form(parameters, _normal, integrated, is_continuous=True)

        def build(shifts: Floats, scales: Floats, *arrays: Floats) -> Conditional:
            return Scaled(form.build(*arrays), shifts, scales)

        return Form([shift, scale, *form.parameters], build, form.integrated, is_continuous=True)

    def _censored(self, var: Any, lower: Any, upper: Any) -> Form | None:
        if (form := self(var)).is_point:
            return None
        # PyMC leaves a side open by clipping a variable at itself.
        lower = pt.constant(-np.inf) if lower is var else lower
        upper = pt.constant(np.inf) if upper is var else upper

        def build(lowers: Floats, uppers: Floats, *arrays: Floats) -> Conditional:
            return censor(form.build(*arrays), lowers, uppers)

        return Form([lower, upper, *form.parameters], build, form.integrated)


def _with_size(parameter: Any, size: Any, support: int) -> Any:
    """A parameter, broadcast to a random variable's size and its own last ``support`` axes."""
    if size is None:
        return parameter
    last = list(parameter.shape)[parameter.ndim - support :]
    return pt.broadcast_to(parameter, [*size, *last])


def _build_each(forms: list[Form], arrays: Sequence[Floats]) -> list[Conditional]:
    remaining = iter(arrays)
    return [form.build(*islice(remaining, len(form.parameters))) for form in forms]


def _component(k: int, array: Floats) -> Floats:
    """One place along the variable's last axis, if the array has that axis."""
    return array if array.ndim < 3 else array[..., min(k, array.shape[-3] - 1), :, :]


def _sd(variance: Floats) -> Floats:
    if (variance < -_ROUNDING * np.nanmax(np.abs(variance), initial=0)).any():
        raise InvalidParametersError("a negative scale or variance")
    return np.sqrt(variance.clip(0))


def _normal(mean: Floats, variance: Floats) -> Normal:
    return Normal(mean, _sd(variance))


def _student(nu: Floats, mean: Floats, squared_scale: Floats) -> Scaled:
    return Scaled(_basic("t", nu, np.zeros((1, 1)), np.ones((1, 1))), mean, _sd(squared_scale))


def _basic(family: str, *parameters: Floats) -> Any:
    if family == "normal":
        return _normal(parameters[0], parameters[1] * np.abs(parameters[1]))
    if family == "truncated_normal":
        return _truncated(_basic("normal", *parameters[:2]), *parameters[2:])
    distribution = Basic(family, parameters)
    # SciPy gives no support to parameters that it refuses.
    if (np.isnan(distribution.support()[0]) & ~np.isnan(sum(parameters))).any():
        raise InvalidParametersError(f"values that a {family} distribution cannot have")
    return distribution


def _truncated(base: Any, lower: Floats, upper: Floats) -> Truncated:
    distribution = Truncated(base, lower, upper)
    if (distribution.mass < 1e-300).any():
        raise InvalidParametersError("bounds that have next to no probability between them")
    return distribution


def _checked_probabilities(probabilities: Floats) -> Floats:
    totals = probabilities.sum(axis=-3, keepdims=True)
    if (probabilities < -1e-9).any() or (np.abs(totals - 1) > 1e-3).any():
        raise InvalidParametersError("probabilities that do not sum to 1")
    return np.asarray(probabilities.clip(0) / totals)


def _categorical(probabilities: Floats) -> Mixture:
    shares = np.moveaxis(_checked_probabilities(probabilities), -3, 0)
    return Mixture(
        tuple(shares), tuple(PointMass(np.full((1, 1), float(k))) for k in range(len(shares)))
    )
