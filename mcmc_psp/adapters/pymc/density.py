"""A model's log posterior, compiled on the scale that PyMC samples on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.adapters.pymc.graph import ancestors
from mcmc_psp.adapters.pymc.named_dims import has_dims
from mcmc_psp.adapters.pymc.operations import find_branches
from mcmc_psp.correction.stein.jumps import Evaluation

# For each model: the terms and transforms of its posterior, and what was compiled for them.
_compiled: WeakKeyDictionary[Any, tuple[list[Any], Density]] = WeakKeyDictionary()


def observed_variables(model: Any) -> list[Any]:
    """Each once. PyMC 5's predictive appends repeats, and deterministics, to the model's list."""
    return [var for var in dict.fromkeys(model.observed_RVs) if var in model.rvs_to_values]


def posterior_terms(model: Any, sampled: list[Any]) -> list[Any]:
    """The variables and potentials whose log densities add up to the log posterior."""
    return [*sampled, *observed_variables(model), *model.potentials]


def is_continuous(var: Any) -> bool:
    """Whether a variable has a gradient."""
    return bool(var.type.dtype.startswith("float"))


def density_of(model: Any, sampled: list[Any]) -> Density:
    """The posterior of these free variables. It is compiled again only if the model changes."""
    key = [*posterior_terms(model, sampled), *(model.rvs_to_transforms[var] for var in sampled)]
    known = _compiled.get(model)
    if known is None or list(map(id, known[0])) != list(map(id, key)):
        known = _compiled[model] = key, Density(model, sampled)
    return known[1]


class Density:
    """The log posterior and its gradient, as functions of one array for each sampled variable.

    Attributes
    ----------
    unconstrain
        From the arrays of a stored draw to its values on the sampler's scale.
    continuous
        The positions of the continuous variables among those.
    costly
        Whether an evaluation runs a foreign operation.
    """

    def __init__(self, model: Any, sampled: list[Any]) -> None:
        self.continuous = [k for k, var in enumerate(sampled) if is_continuous(var)]
        transforms = [model.rvs_to_transforms[var] for var in sampled]
        self._angles = [k for k, t in enumerate(transforms) if isinstance(t, CircularTransform)]
        stored, unconstrained = unconstraining_graph(model, sampled)

        values, log_density = plain_log_density(model, sampled, posterior_terms(model, sampled))
        real = [values[k] for k in self.continuous]
        gradients: Any = pt.grad(log_density, real, disconnected_inputs="ignore")
        steps, self._hidden_steps, self.costly = find_branches(real, [log_density])
        if self._hidden_steps:
            steps = []
        outputs = [log_density, _join(gradients), _join(steps)]
        self.unconstrain = compile_function(stored, unconstrained, on_unused_input="ignore")
        self._function = compile_function(values, outputs, on_unused_input="ignore")

    def __call__(self, values: Sequence[np.ndarray]) -> Evaluation:
        """At a draw's unconstrained values."""
        log_density, gradient, steps = self._function(*values)
        return Evaluation(float(log_density), gradient, None if self._hidden_steps else steps)

    def of_draws(self, draws: Sequence[np.ndarray]) -> Floats:
        """The log density of each stored draw, from a (draws, ...) array for each variable."""
        rows = ([array[row, ...] for array in draws] for row in range(len(draws[0])))
        with np.errstate(all="ignore"):
            return np.array([self(self.unconstrain(*row)).log_density for row in rows])

    def point(self, values: Sequence[np.ndarray]) -> Floats:
        """The continuous values as one vector, in the order of the gradient."""
        return np.concatenate([values[k].ravel() for k in self.continuous])

    def moved(self, values: Sequence[np.ndarray], offset: Floats) -> Evaluation | None:
        """At the values' point plus ``offset``; None if no draw could be there."""
        moved, start = list(values), 0
        for k in self.continuous:
            value = values[k]
            part = offset[start : start + value.size].reshape(value.shape)
            moved[k] = np.asarray(value + part, value.dtype)
            start += value.size
        # An angle's density goes on round the circle, but its stored draws stop at -pi and pi.
        if any((np.abs(moved[k]) > np.pi).any() for k in self._angles):
            return None
        try:
            return self(moved)
        except Exception:  # A user's operation may raise anything outside its domain.
            return None


def unconstraining_graph(model: Any, sampled: list[Any]) -> tuple[list[Any], list[Any]]:
    """Inputs for the arrays of a stored draw, and its values on the sampler's scale."""
    stored = {var: var.type(var.name) for var in sampled}
    values = []
    for var in sampled:
        transform = model.rvs_to_transforms[var]
        # A bound may depend on other variables, which the transform finds among the inputs.
        value = var if transform is None else transform.forward(var, *var.owner.inputs)
        if has_dims(value):
            value = value.transpose(*model.rvs_to_values[var].type.dims).values
        values.append(value.astype(model.rvs_to_values[var].type.dtype))
    return list(stored.values()), clone_replace(values, stored)


def plain_log_density(
    model: Any, sampled: list[Any], terms: list[Any], *, jacobian: bool = True
) -> tuple[list[Any], Any]:
    """Plain tensors for the unconstrained values, and the sum of the terms' log densities."""
    inputs, replacements = [], {}
    for var in sampled:
        value = model.rvs_to_values[var]
        plain = pt.TensorType(value.type.dtype, value.type.shape)(value.name)
        inputs.append(plain)
        replacements[value] = plain
        if has_dims(value):
            from pytensor.xtensor import as_xtensor  # Older versions of PyTensor lack it.

            replacements[value] = as_xtensor(plain, dims=value.type.dims)
    total = model.logp(vars=terms, jacobian=jacobian)
    total = clone_replace(total, replacements)
    # The operations of pymc.dims have a gradient only once they are turned into plain ones. Asking
    # for that rewrite before pymc.dims has registered it would break a later import of pymc.dims.
    if any(map(has_dims, ancestors([total]))):
        total = rewrite_graph(total, include=("lower_xtensor",))
    return inputs, rewrite_pregrad(total)


def _join(parts: Sequence[Any]) -> Any:
    flat = [pt.as_tensor(part).ravel().astype("float64") for part in parts]
    return pt.concatenate(flat) if flat else pt.zeros(0)
