"""Going through a model stage by stage: compute parameters for all the draws, then draw noise."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans
from mcmc_psp._utils.progress import Advance, portion, silent
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.adapters.pymc.evaluate import Evaluator, Simulation, as_ragged, is_ragged, value_at
from mcmc_psp.adapters.pymc.forward import ForwardModel
from mcmc_psp.adapters.pymc.graph import Noise, NoiseGraph
from mcmc_psp.predictive.families import DERIVED_FAMILIES, FAMILIES
from mcmc_psp.predictive.noise import draw_balanced

# Parameters that would take more than this, and more than twice the result, are held for a batch
# of draws at a time. In practice those are covariance matrices. Each batch is balanced by itself.
_PARAMETER_BYTES = 2**28


def open_graph(
    forward: ForwardModel, rng: np.random.Generator, compile_kwargs: dict[str, Any]
) -> tuple[NoiseGraph, Simulation]:
    """The model's graph, cut at its noise; and a simulation of it that has no values yet."""
    graph = NoiseGraph(forward.model, forward.inputs, forward.outputs, FAMILIES, DERIVED_FAMILIES)
    names = {copy: var.name for copy, var in zip(graph.outputs, forward.outputs, strict=True)}
    return graph, Simulation({}, names, forward.draws.count, rng, compile_kwargs)


def each_pass(
    forward: ForwardModel, graph: NoiseGraph, simulation: Simulation, advance: Advance
) -> Iterator[tuple[dict[Hashable, int], Simulation, Advance]]:
    """For each of the passes: its slices, a simulation with their draws, and its progress."""
    passes = forward.passes()
    for index in passes:
        values = dict(zip(map(graph.placeholder, forward.inputs), forward.read(index), strict=True))
        yield index, replace(simulation, values=values), portion(advance, 1 / len(passes))


def simulate(
    forward: ForwardModel,
    rng: np.random.Generator,
    compile_kwargs: dict[str, Any],
    advance: Advance,
) -> list[np.ndarray]:
    """The (draws, ...) values of each of the outputs."""
    graph, empty = open_graph(forward, rng, compile_kwargs)
    _warn_of_unbalanced(graph.unbalanced, "PyMC's own sampler drew it")
    stages, results = graph.stages(graph.outputs), list[np.ndarray]()
    for index, simulation, share in each_pass(forward, graph, empty, advance):
        values = run_stages(stages, graph.outputs, simulation, share)
        results = results or values
        for k, result in enumerate(results if index else []):
            np.copyto(result, values[k], where=forward.elements_at(index, k, result.shape[1:]))
    ragged = [noise.name for noise in graph.noises if is_ragged(simulation.values[noise.value])]
    _warn_of_unbalanced(ragged, "Its size differs between the draws, and each was made on its own")
    return results


def run_stages(
    stages: list[list[Noise]], expressions: list[Any], simulation: Simulation, advance: Advance
) -> list[np.ndarray]:
    """Draw each stage's noise into the simulation, and then compute the expressions in each row."""
    inputs = [[var for noise in stage for var in noise.inputs] for stage in stages]
    share = portion(advance, 1 / (len(stages) + 1))
    for k, stage in enumerate(stages):
        later = [var for others in [*inputs[k + 1 :], expressions] for var in others]
        evaluator = Evaluator(inputs[k], later, simulation)
        _draw_stage(stage, evaluator, simulation, share)
        simulation.values.update(evaluator.kept)
    finish = Evaluator(expressions, [], simulation)
    require_room(simulation.count * sum(finish.new_bytes), simulation.count)
    return finish.as_results({noise.value for stage in stages for noise in stage}, share)


def _warn_of_unbalanced(names: list[str], how: str) -> None:
    if names:
        warn(
            PrecisionWarning,
            f"The noise of {listing(map(repr, dict.fromkeys(names)))} could not be balanced. "
            f"{how}, so it is correct, and has the usual Monte Carlo error.",
        )


def _draw_stage(
    stage: list[Noise], evaluator: Evaluator, simulation: Simulation, advance: Advance
) -> None:
    """Draw variables whose parameters depend only on what is known, and add them to that."""
    count, values = simulation.count, simulation.values
    firsts = _for_each_noise(stage, evaluator.first)
    shapes = [noise.shape(first) for noise, first in zip(stage, firsts, strict=True)]
    result_bytes, bytes_per_draw = 8 * count * sum(map(math.prod, shapes)), sum(evaluator.new_bytes)
    batch = int(
        np.clip(max(_PARAMETER_BYTES, 2.1 * result_bytes) // max(bytes_per_draw, 1), 1, count)
    )
    batches = spans(count, math.ceil(count / math.ceil(count / batch)))
    require_room(result_bytes + batch * bytes_per_draw, count)

    for rows in batches:
        share = portion(advance, 0.5 / len(batches))
        stacks = _for_each_noise(stage, evaluator.rows(rows, share))
        for noise, shape, first, inputs in zip(stage, shapes, firsts, stacks, strict=True):
            drawn = values.get(noise.value)
            if _size_varies(noise, first, inputs) or (drawn is not None and is_ragged(drawn)):
                _draw_one_by_one(noise, inputs, rows, simulation)
                continue
            if drawn is None:
                spare = [array for array in inputs if evaluator.made(array)]
                drawn = values[noise.value] = _reuse(spare, (count, *shape), noise.dtype)
            selector = values.get(noise.selector)
            selector = None if selector is None or is_ragged(selector) else selector[rows]
            parameters = inputs[: len(noise.core_ndims)]
            part = portion(share, 1 / len(stage))
            draw_balanced(
                noise,
                parameters,
                selector,
                drawn[rows],
                simulation.rng,
                part,
                simulation.is_one_draw,
            )


def _for_each_noise(stage: list[Noise], arrays: list[np.ndarray]) -> list[list[np.ndarray]]:
    """Split the values of all that a stage needs."""
    remaining = iter(arrays)
    return [[next(remaining) for _ in noise.inputs] for noise in stage]


def _size_varies(noise: Noise, first: list[np.ndarray], stacks: list[np.ndarray]) -> bool:
    if any(map(is_ragged, stacks)):
        return True
    return noise.is_sized and bool((stacks[-1] != first[-1]).any())


def _draw_one_by_one(
    noise: Noise, stacks: list[np.ndarray], rows: slice, simulation: Simulation
) -> None:
    """Elements of draws that differ in size do not correspond, so there is nothing to balance."""
    drawn = as_ragged(simulation.values.get(noise.value, np.empty(simulation.count, object)))
    simulation.require_one_shape(noise.value, drawn)
    for i, row in enumerate(range(rows.start, rows.stop)):
        inputs = [value_at(stack, i) for stack in stacks]
        out = np.empty((1, *noise.shape(inputs)), noise.dtype)
        parameters = [value[None] for value in inputs[: len(noise.core_ndims)]]
        draw_balanced(noise, parameters, None, out, simulation.rng, silent)
        drawn[row] = out[0, ...]
    simulation.values[noise.value] = drawn


def _reuse(spare: list[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array for a result. Each element may overwrite its own parameter, which saves memory."""
    for array in spare:
        if array.shape == shape and array.itemsize == dtype.itemsize:
            return array.view(dtype)
    return np.empty(shape, dtype)


def require_room(needed: int, count: int) -> None:
    """Refuse a prediction that needs more bytes than there are."""
    require_memory(
        needed,
        f"Predicting from {count:,} draws",
        "Thin to fewer draws, name fewer variables in var_names, or predict a part of the data at "
        "a time with pm.set_data.",
    )
