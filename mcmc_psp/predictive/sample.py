"""``sample_predictive``: PyMC's posterior prediction, with its noise balanced across the draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import Seed, check_option, check_seed, listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans
from mcmc_psp._utils.progress import Advance, portion, progress
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.predictive.families import FAMILIES, GUIDES
from mcmc_psp.predictive.noise import draw_balanced

if TYPE_CHECKING:
    from mcmc_psp.adapters.pymc.evaluate import Evaluator, Values
    from mcmc_psp.adapters.pymc.graph import Noise

# Parameters that would take more than this, and more than twice the result, are held for a batch
# of draws at a time. In practice those are covariance matrices. Each batch is balanced by itself.
_PARAMETER_BYTES = 2**28


def sample_predictive(
    data: Any,
    model: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    predictions: bool = False,
    extend_inferencedata: bool = False,
    random_seed: Seed = None,
    progressbar: bool | None = None,
) -> Any:
    """Sample the posterior predictive, with far less error than independent noise leaves.

    This takes the place of ``pm.sample_posterior_predictive``. Each draw is still an exact draw
    from the predictive, with independent noise for its observations. But across the draws, the
    noise of each observation covers its distribution evenly.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset or dict of arrays
        Posterior draws, thinned or not. Stacked draws stay stacked.
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    var_names : str or list of str, optional
        What to predict. By default the observed variables, and deterministics of those.
    predictions : bool
        Return the groups ``predictions`` and ``predictions_constant_data``, as for new data.
    extend_inferencedata : bool
        Add the new groups to ``data``, and return that.
    random_seed : int, Generator or None
        The same seed gives the same predictions.
    progressbar : bool, optional
        By default a bar appears when the work is long.

    Returns
    -------
    InferenceData on PyMC 5, DataTree on PyMC 6
        The groups that PyMC would return, with the draw labels of ``data``.

    Warns
    -----
    PrecisionWarning
        Naming any variable whose noise could not be balanced, and which PyMC has drawn as usual.

    Examples
    --------
    >>> import pymc as pm
    >>> mu = np.random.default_rng(0).normal(size=1000)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("mu"), 3, observed=[0.0, 1.0])
    ...     y = sample_predictive({"mu": mu}, random_seed=0)["posterior_predictive"]["y"]
    >>> bool(abs(y.mean("draw") - mu.mean()).max() < 0.02)
    True
    """
    from mcmc_psp.adapters.pymc.evaluate import Evaluator
    from mcmc_psp.adapters.pymc.forward import Prediction
    from mcmc_psp.adapters.pymc.graph import NoiseGraph

    check_option("predictions", predictions, [False, True])
    check_option("extend_inferencedata", extend_inferencedata, [False, True])
    rng = np.random.default_rng(check_seed(random_seed))
    prediction = Prediction(data, model, var_names)
    graph = NoiseGraph(prediction.model, prediction.inputs, prediction.outputs, FAMILIES, GUIDES)
    if unbalanced := dict.fromkeys(noise.name for noise in graph.noises if not noise.family):
        warn(
            PrecisionWarning,
            f"The noise of {listing(map(repr, unbalanced))} could not be balanced. PyMC's own "
            "sampler drew it, so it is correct, and has the usual Monte Carlo error.",
        )

    values = {graph.placeholder(var): prediction.read(var) for var in prediction.inputs}
    count, stages = prediction.count, graph.stages()
    with progress(progressbar, "Predicting") as advance, single_threaded_blas():
        share = portion(advance, 1 / (len(stages) + 1))
        for stage in stages:
            needs = [var for noise in stage for var in noise.needs]
            _draw_stage(stage, Evaluator(needs, values, count, rng), values, rng, share)
        finish = Evaluator(graph.outputs, values, count, rng)
        _require_room(count * sum(finish.new_bytes), count)
        results = finish.as_results({noise.value for noise in graph.noises}, share)
    return prediction.package(results, predictions, extend_inferencedata)


def _draw_stage(
    stage: list[Noise],
    evaluator: Evaluator,
    values: Values,
    rng: np.random.Generator,
    advance: Advance,
) -> None:
    """Draw variables whose parameters depend only on what ``values`` holds, and add them to it."""
    count, first = evaluator.count, iter(evaluator.first)
    shapes = [noise.shape([next(first) for _ in noise.needs]) for noise in stage]
    result_bytes, each = 8 * count * sum(map(math.prod, shapes)), sum(evaluator.new_bytes)
    batch = int(np.clip(max(_PARAMETER_BYTES, 2.1 * result_bytes) // max(each, 1), 1, count))
    batches = spans(count, math.ceil(count / math.ceil(count / batch)))
    _require_room(result_bytes + batch * each, count)

    for rows in batches:
        share = portion(advance, 0.5 / len(batches))
        arrays = iter(evaluator.rows(rows, share))
        for noise, shape in zip(stage, shapes, strict=True):
            own = [next(arrays) for _ in noise.needs]
            if noise.value not in values:
                spare = [array for array in own if evaluator.made(array)]
                values[noise.value] = _reuse(spare, (count, *shape), noise.dtype)
            out = values[noise.value][rows]
            if not noise.family:
                out[...] = own[0]
                continue
            selector = values[noise.selector][rows] if noise.selector in values else None
            parameters = own[: len(noise.core_ndims)]
            draw_balanced(noise, parameters, selector, out, rng, portion(share, 1 / len(stage)))


def _reuse(spare: list[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array for a result. Each element may overwrite its own parameter, which saves memory."""
    for array in spare:
        if array.shape == shape and array.itemsize == dtype.itemsize:
            return array.view(dtype)
    return np.empty(shape, dtype)


def _require_room(needed: int, count: int) -> None:
    require_memory(
        needed,
        f"Predicting from {count:,} draws",
        "Thin to fewer draws, name fewer variables in var_names, or predict a part of the data at "
        "a time with pm.set_data.",
    )
