"""``propagate``: choose draws, run the function, learn what matters, and choose again."""

from __future__ import annotations

import hashlib
import numbers
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import Seed, check_size
from mcmc_psp._utils.progress import counter, progress
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.containers import describe_group, open_container
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.inputs.stored_record import stored_settings, stored_slices
from mcmc_psp.adapters.outputs.groups import take_everywhere
from mcmc_psp.adapters.outputs.take import KEPT, make_grid
from mcmc_psp.correction.choice import Request
from mcmc_psp.execution.draws import LabelledDraws
from mcmc_psp.reduction.run import Reduction
from mcmc_psp.thinning import describe_correction, describe_result
from mcmc_psp.uq.full_draws import FullDraws
from mcmc_psp.uq.results.estimate_class import Estimate, Study
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs import tuning
from mcmc_psp.uq.runs.checkpoint import Checkpoint
from mcmc_psp.uq.runs.execute import Runs
from mcmc_psp.uq.runs.planning import Planner


def propagate(
    function: Callable[[xr.Dataset], Any],
    data: Any,
    n: int | None = None,
    *,
    tolerance: float | None = None,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    weights: Any = None,
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Estimate:
    """Push the posterior through an expensive function, in as few runs as will do.

    The runs are made in rounds. If the function turns out to depend on few of the parameters, the
    later draws are chosen for those.

    Parameters
    ----------
    function : callable
        It takes one draw, as a Dataset without draw dimensions. It returns a number, an array, a
        DataArray, or a dict or Dataset of these; or NaN for a run that failed.
    data
        The full draws, of any type that `thin_psp` takes.
    n : int, optional
        The most calls that the function may get. With ``tolerance`` alone it is 1,000.
    tolerance : float, optional
        Stop once the thinning's standard error is below this share of each output's posterior sd.
    var_names, filter_vars, weights, model, gradients, log_density
        As in `estimate`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to make the runs. The result does not depend on the order in which they finish.
    checkpoint : path, optional
        A folder in which each run is stored at once. The same call then goes on where it stopped,
        and a larger n extends it. Use another folder if you change the function.
    random_seed, progressbar
        As in `thin_psp`.

    Returns
    -------
    Estimate

    Raises
    ------
    RuntimeError
        If the function raises. It names the draw, and has the finished runs as ``.draws`` and
        ``.values``. So does the exception of Ctrl-C, or of a checkpoint that cannot be written.

    References
    ----------
    C.-E. Särndal, B. Swensson and J. Wretman (1992). Model Assisted Survey Sampling. Springer.

    Examples
    --------
    >>> full = xr.Dataset({"a": ("draw", np.random.default_rng(0).normal(size=4000))})
    >>> result = propagate(lambda draw: np.cos(draw["a"].item()), full, n=40)
    >>> bool(abs(result.mean - np.exp(-0.5)) < 2 * result.se < 0.02)
    True
    """
    if n is None and tolerance is None:
        raise TypeError("Say when to stop: n= is the most runs, and tolerance= the error to reach.")
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance={tolerance!r} is not a share between 0 and 1. Try 0.02.")
    container = open_container(data)
    if stored_slices(container) or not stored_settings(container).get("joint", 1):
        raise ValueError("These draws are not joint. Pass the full chain, which propagate thins.")
    main = container.resolve("posterior")
    layout = find_layout(
        container.groups[main], None, describe_group(main), "Name them chain and draw."
    )
    request = Request(model, gradients, log_density)
    full_draws = FullDraws(container, main, layout, (var_names, filter_vars), weights, request)
    with progress(progressbar if request else False, "Correcting") as advance:
        chain = full_draws.chain(advance=advance)
    n = min(len(chain.rows), tuning.MOST_RUNS if n is None else check_size(n))
    reduction = Reduction.checked(n, "draws", None, "balanced", random_seed)
    stored = Checkpoint(checkpoint, _identity(full_draws, random_seed))
    runs = Runs(function, full_draws.dataset, layout, executor, stored)

    def collect(rows: Integers) -> tuple[Any, Callable[[Floats], Any]]:
        """The thinned object of sorted rows, and what lays a matrix of values out like it."""
        assert runs.outputs is not None
        outputs, grid = runs.outputs, make_grid(layout, len(rows), 1)
        draws = LabelledDraws(
            full_draws.dataset, layout, main, (), full_draws.columns, full_draws.weights
        )
        attrs = describe_result(replace(reduction, n=len(rows)), draws, full_draws.container, main)
        attrs |= describe_correction(chain.correction)
        chosen = xr.DataArray(rows, dims=KEPT)
        thinned = take_everywhere(full_draws.container, main, layout, chosen, grid, attrs)
        shape = (-1,) if outputs.kind == "array" else tuple(map(len, grid.values()))
        return thinned, lambda matrix: outputs.shaped(matrix.reshape(*shape, matrix.shape[1]), grid)

    try:
        with counter(progressbar, "Running", n) as report:
            planner = Planner(reduction, chain, full_draws.columns.weights(), tolerance, stored)
            rows, groups = _run_rounds(planner, runs, report)
    except (Exception, KeyboardInterrupt) as error:
        done = np.array(sorted(runs.finished))
        error.draws = error.values = None  # type: ignore[union-attr]
        if len(done):
            error.draws, reshape = collect(done)  # type: ignore[union-attr]
            error.values = reshape(runs.matrix(done))  # type: ignore[union-attr]
        raise
    thinned, reshape = collect(rows)
    assert runs.outputs is not None
    study = Study(groups, runs.outputs, full_draws.labels, thinned, reshape)
    return Estimate(study, reshape(groups.values))


def _run_rounds(
    planner: Planner, runs: Runs, report: Callable[[int, str], None]
) -> tuple[Integers, OutputGroups]:
    """The sorted rows that were run, and their answer."""
    rows, groups, status = np.empty(0, np.int64), None, ""
    waiting = [np.array(r["rows"], np.int64) for r in planner.stored.rounds]
    width = planner.chain.valid.sample.matrix.shape[1]

    def show() -> None:
        report(len(runs.finished), status)

    while True:
        if waiting:
            new = waiting.pop(0)[: planner.n - len(rows)]
        else:
            new = planner.next_round(rows, None if groups is None else groups.relevance(width))
        runs.run(new, show)
        rows = np.sort(np.hstack([rows, new]))
        values = runs.matrix(rows)
        assert runs.outputs is not None
        groups = OutputGroups(
            values, runs.outputs.events(values), [(planner.chain, rows, np.arange(values.shape[1]))]
        )
        thinning, own = _relative_errors(groups)
        status = f"error {np.hypot(thinning, own):.3f} sd"
        show()
        tolerance = planner.tolerance
        if len(rows) == planner.n or (tolerance is not None and thinning < tolerance):
            break
    if tolerance is not None and not thinning < tolerance:
        warn(
            PrecisionWarning,
            f"After {len(runs.finished)} runs the thinning's error is {thinning:.3g} posterior "
            f"sds, above tolerance={tolerance}. Raise n; with a checkpoint no run is repeated.",
        )
    elif tolerance is not None and own > tolerance:
        warn(
            PrecisionWarning,
            f"The chain's own error, {own:.3g} posterior sds, has become the limit, and is above "
            f"tolerance={tolerance}. More runs cannot lower it: sample for longer, or pass model= "
            "or log_density=.",
        )
    return rows, groups


def _relative_errors(groups: OutputGroups) -> tuple[float, float]:
    """The largest standard error of the thinning and of the chain, in sds of the runs."""
    means, sds = groups.means(), groups.gather(1, lambda _, part: part.values.std(0))[0]
    errors = np.array([means.thinning_se, means.chain_se])[:, ~np.isnan(sds)]
    if not errors.size:
        return np.inf, np.inf
    # An output that has not varied yet has no sd to be measured in, and holds up no other.
    varies = sds[~np.isnan(sds)] > 0
    if not varies.any():
        return (np.inf, np.inf) if errors.any() else (0.0, 0.0)
    thinning, own = (errors[:, varies] / sds[sds > 0]).max(axis=1)
    return float(thinning), float(own)


def _identity(full_draws: FullDraws, random_seed: Seed) -> dict[str, Any]:
    """What a checkpoint must share with this call."""

    def digest(array: np.ndarray, dtype: str) -> str:
        return hashlib.sha256(np.ascontiguousarray(array, dtype).data).hexdigest()

    names, layout = sorted(full_draws.columns.names, key=str), full_draws.layout
    arrays = (read_all(full_draws.dataset.variables[name], layout).real for name in names)
    weights = full_draws.weights
    return {
        "var_names": [str(name) for name in names],
        "draws": [digest(array, "<f8") for array in arrays],
        "weights": None if weights is None else digest(read_all(weights, layout), "<f4"),
        "random_seed": int(random_seed) if isinstance(random_seed, numbers.Integral) else None,
    }
