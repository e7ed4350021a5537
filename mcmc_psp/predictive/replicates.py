"""Evaluating the parameters of closed forms, with replicates of any noise that is left in them.

All that a draw fixes is computed once for that draw, however many replicates follow. The draws are
taken one at a time, so only one draw's covariance matrices are ever held.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.progress import Advance, portion, silent
from mcmc_psp.adapters.pymc.evaluate import Evaluator, Simulation, is_ragged, varies
from mcmc_psp.adapters.pymc.graph import Noise, NoiseGraph, nodes_between
from mcmc_psp.adapters.pymc.operations import diagonal, keeps_elements, runs_simulator
from mcmc_psp.predictive.stages import require_room, run_stages

# The replicates of all the draws together. Each costs one call of a compiled function for each
# stage of noise, and with fewer their error would show beside that of the draws.
_TOTAL_REPLICATES = 2**15
_MAX_VALUES = 2**25  # A large variable gets fewer, so that they take about 270 MB,
_MIN_REPLICATES = 8  # but each draw gets at least this many.
_RAGGED = (
    "The shape of a variable changes from draw to draw, so its elements have no distribution. "
    "Leave it out of var_names, and name a Deterministic of it, such as its sum."
)


def simulates_after_noise(graph: NoiseGraph, expressions: list[Any]) -> bool:
    """Whether each replicate of these would cost a run of the user's simulator."""
    nodes = nodes_between([], graph.with_noise_inputs(expressions))
    return any(runs_simulator(node) and graph.noise_in(node.outputs) for node in nodes)


def evaluate(
    graph: NoiseGraph,
    replicated: list[Any],
    once: list[Any],
    simulation: Simulation,
    advance: Advance,
) -> tuple[dict[Any, Floats], dict[Any, Floats], int]:
    """The two groups of expressions as (*shape, draws, replicates), and the number of replicates.

    Any noise in ``once`` is drawn once for each draw. An axis along which an expression does not
    vary may have length 1.
    """
    expressions = list(dict.fromkeys([*replicated, *once]))
    fixed = [var for var in expressions if not graph.noise_in([var])]
    replicated, once = (
        [var for var in dict.fromkeys(group) if var not in fixed] for group in (replicated, once)
    )
    count = simulation.count
    if not (replicated or once):
        evaluator = Evaluator(fixed, [], simulation)
        require_room(count * sum(evaluator.new_bytes), count)
        stacks = evaluator.rows(slice(0, count), advance)
        arrays = {v: _axes_last(s[:, None]) for v, s in zip(fixed, stacks, strict=True)}
        return arrays, arrays, 0

    stages = [_marginal_where_enough(graph, group) for group in (replicated, once)]
    noises = [noise for group in stages for stage in group for noise in stage]
    needed = [*replicated, *once, *(var for noise in noises for var in noise.inputs)]
    given = list(dict.fromkeys([*fixed, *_fixed_by_the_draw(graph, needed, simulation)]))
    evaluator = Evaluator(given, [], simulation)

    def draw(
        stages: list[list[Noise]], group: list[Any], known: Any, size: int
    ) -> list[np.ndarray]:
        inner = replace(simulation, values=dict(known), count=size, is_one_draw=True)
        return run_stages(stages, group, inner, silent) if group else []

    stacks = []
    half, share = 0, portion(advance, 1 / count)
    for row in range(count):
        known = dict(zip(given, evaluator.rows(slice(row, row + 1), share), strict=True))
        if row == 0 and replicated:
            width = sum(array[0].size for array in draw(stages[0], replicated, known, 2))
            total = min(_TOTAL_REPLICATES, _MAX_VALUES // max(width, 1))
            half = max(total // count, _MIN_REPLICATES) // 2
            require_room(16 * count * half * width, count)
        halves = zip(*(draw(stages[0], replicated, known, half) for _ in range(2)), strict=True)
        values = [*(known[var] for var in fixed), *map(np.concatenate, halves)]
        values += draw(stages[1], once, known, 1)
        stacks = stacks or [np.empty((count, *value.shape), value.dtype) for value in values]
        for stack, value in zip(stacks, values, strict=True):
            if value.shape != stack.shape[1:]:
                raise ValueError(_RAGGED)
            stack[row] = value
    each = map(_axes_last, stacks)
    shared, *groups = ({var: next(each) for var in group} for group in (fixed, replicated, once))
    return shared | groups[0], shared | groups[1], 2 * half


def _axes_last(stack: np.ndarray) -> Floats:
    if is_ragged(stack):
        raise ValueError(_RAGGED)
    if stack.dtype.kind == "c":
        raise TypeError("A complex variable has no quantiles. Predict its two parts instead.")
    return np.moveaxis(stack.astype(float, copy=False), (0, 1), (-2, -1))


def _fixed_by_the_draw(
    graph: NoiseGraph, expressions: list[Any], simulation: Simulation
) -> list[Any]:
    """The last results on the way to the expressions that vary with the draw and hold no noise."""
    noisy = graph.noisy_variables(expressions)
    used = [*expressions, *(var for made in noisy if made.owner for var in made.owner.inputs)]
    holds_noise = set(noisy)
    return [var for var in used if var not in holds_noise and varies(var, simulation.values)]


def _marginal_where_enough(graph: NoiseGraph, expressions: list[Any]) -> list[list[Noise]]:
    """The stages of noise, with independent elements for each multivariate normal that allows it.

    If its elements are never combined, their correlation has no effect on any marginal. They can
    then be balanced one by one, and no covariance matrix is built.
    """
    stages = graph.stages(expressions)
    noises = [noise for stage in stages for noise in stage]
    nodes = nodes_between([], graph.with_noise_inputs(expressions))

    def simplified(noise: Noise) -> Noise:
        if noise.family != "multivariate_normal" or _combines_elements(noise, noises, nodes):
            return noise
        mean, sd = noise.inputs[0], pt.sqrt(pt.maximum(diagonal(noise.inputs[1]), 0))
        size = [pt.concatenate([noise.inputs[-1], sd.shape[-1:]])] if noise.is_sized else []
        return replace(
            noise,
            inputs=[mean, sd, *size],
            family="normal",
            core_ndims=[0, 0],
            op=pt.random.basic.NormalRV(),
        )

    return [[simplified(noise) for noise in stage] for stage in stages]


def _combines_elements(source: Noise, noises: list[Noise], nodes: list[Any]) -> bool:
    """Whether anything but elementwise operations and noise is applied to this noise."""
    reached, count = {source.value}, 0
    while len(reached) > count:
        count = len(reached)
        for node in nodes:
            if reached.intersection(node.inputs) and not isinstance(node.op, Shape | Shape_i):
                if not (isinstance(node.op, Elemwise) or keeps_elements(node)):
                    return True
                reached.update(node.outputs)
        for noise in noises:
            if reached.intersection(noise.inputs):
                if any(noise.core_ndims):
                    return True
                reached.add(noise.value)
    return False
