"""``propagate``: choose draws, run the function, learn what matters, and choose again."""

from __future__ import annotations

import json
import numbers
import os
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.checks import Seed, check_option, check_size
from mcmc_psp._utils.progress import counter, progress
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.containers import record_coords
from mcmc_psp.adapters.inputs.draws import Draws, ReadOptions, open_draws
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.outputs.groups import take_everywhere
from mcmc_psp.adapters.outputs.take import KEPT, make_grid
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import Request
from mcmc_psp.reduction.run import Reduction
from mcmc_psp.thinning import describe_result
from mcmc_psp.uq.full_draws import draw_labels, read_chains
from mcmc_psp.uq.results.cautions import chain_cautions
from mcmc_psp.uq.results.estimate_class import Estimate
from mcmc_psp.uq.results.labelling import RunRecord
from mcmc_psp.uq.rounds import run_rounds
from mcmc_psp.uq.runs.checkpoint import OUTSKIRTS, Checkpoint, digest, given_digests
from mcmc_psp.uq.runs.execute import Runs
from mcmc_psp.uq.runs.output_labels import DrawLayout
from mcmc_psp.uq.runs.planning import DEFAULT_MAX_RUNS, Planner, planned_rows
from mcmc_psp.uq.runs.run_table import RunTable


def propagate(
    function: Callable[[xr.Dataset], Any],
    data: Any,
    n: int | None = None,
    *,
    tolerance: float | None = None,
    tail: str | None = None,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    weights: Any = None,
    group: str = "posterior",
    sample_dims: SampleDims = None,
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    retry: bool = False,
    random_seed: Seed = 0,
    progressbar: bool | None = None,
    chain: Hashable | None = None,
    draw: Hashable | None = None,
    statistics: Any = None,
) -> Estimate:
    """Push the posterior through an expensive function, in as few runs as will do.

    The runs are made in rounds. If the function turns out to depend on few of the parameters, the
    later draws are chosen for those. A few go to the outskirts of the chain, so the runs are no
    fair sample of it.

    Parameters
    ----------
    function : callable
        It takes one draw, as a Dataset without draw dimensions. It returns a number, an array, a
        DataArray, a Series or a DataFrame, or a dict or Dataset of these; or NaN for a run that
        failed. Runs are lined up by their labels, and masked cells are missing.
    data
        The full draws, of any type that `thin_psp` takes.
    n : int, optional
        The most calls that the function may get. With ``tolerance`` alone it is 1,000.
    tolerance : float, optional
        Stop once the thinning's standard error is below this share of each output's posterior sd.
    tail : {"upper", "lower", "both"}, optional
        Spend a third of the runs where that tail of the outputs is in doubt. ``tolerance`` then
        applies to the 99% or the 1% quantile too.
    var_names, filter_vars, weights, model, gradients, log_density
        As in `estimate`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to make the runs. The result does not depend on the order in which they finish.
    checkpoint : path, optional
        A folder in which each run is stored at once. The same call then goes on where it stopped,
        and a larger n extends it. Use another folder if you change the function.
    on_error : {"raise", "skip"}
        ``"skip"`` records a run that raises, goes on, and says how many failed and where.
    retry : bool
        Make the checkpoint's failed and NaN runs again.
    group, sample_dims, random_seed, progressbar, chain, draw, statistics
        As in `thin_psp`.

    Returns
    -------
    Estimate

    Raises
    ------
    RuntimeError
        If the function raises, or the runs' labels differ. It names the draw, and has the finished
        runs as ``.draws`` and ``.values``. So does the exception of Ctrl-C, or of a checkpoint that
        cannot be written. Runs that are under way on an executor are waited for, and kept.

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
    check_option("tail", tail, [None, "upper", "lower", "both"])
    check_option("on_error", on_error, ["raise", "skip"])
    check_option("retry", retry, [False, True])
    if retry and checkpoint is None:
        raise ValueError(
            "retry=True repeats the failed runs of a checkpoint. Pass checkpoint= too."
        )
    if not callable(function):
        raise TypeError(f"function is of type {type(function).__name__}. Pass it first.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
    stated = Stated(chain, draw, statistics).with_density(log_density)
    request = Request(model, gradients, log_density)
    request.check(weighted=weights is not None)
    draws = open_draws(
        data, ReadOptions(var_names, filter_vars, group, sample_dims, weights, stated)
    )
    if not draws.container.is_joint:
        raise ValueError("These draws are not joint. Pass the full chain, which propagate thins.")
    layout = draws.layout
    with progress(progressbar if request else False, "Correcting") as advance:
        (whole,) = read_chains(draws, request, [{}], advance)
    for line in chain_cautions(whole, draws.columns.labels(draws.dataset)):
        warn(PrecisionWarning, line)  # The user should hear of it before any run is spent.
    n = min(len(whole.rows), DEFAULT_MAX_RUNS if n is None else check_size(n))
    reduction = Reduction.checked(n, "draws", None, "balanced", random_seed)
    given = draws.dataset.drop_vars(record_coords(draws.dataset).values())
    identity = {} if checkpoint is None else _identity(draws, given, random_seed)
    stored = Checkpoint(checkpoint, identity)
    runs = Runs(function, given, layout, executor, stored, skip=on_error == "skip", retry=retry)

    def collect(rows: Integers) -> tuple[Any, DrawLayout]:
        """The thinned object of sorted rows, and what lays a matrix of values out like it."""
        outputs, grid = runs.table.outputs(), make_grid(layout, len(rows), 1)
        attrs = describe_result(replace(reduction, n=len(rows), correction=whole.correction), draws)
        if any(planned.tail not in (None, OUTSKIRTS) for planned in stored.rounds):
            attrs["focused"] = 1
        planned, is_even = planned_rows(stored.rounds, n)
        if len(aimed := np.flatnonzero(np.isin(rows, planned[~is_even]))):
            attrs["aimed"] = json.dumps(aimed.tolist())
        chosen = xr.DataArray(rows, dims=KEPT)
        thinned = take_everywhere(draws, chosen, grid, attrs)
        return thinned, DrawLayout(outputs, {"draw": rows} if outputs.kind == "array" else grid)

    try:
        with counter(progressbar, "Running", n) as report:
            planner = Planner(reduction, whole, draws.columns.weights(), tolerance, tail)
            rows, groups = run_rounds(planner, stored, runs, report)
        thinned, like_values = collect(rows)
        record = RunRecord(
            groups,
            like_values,
            draws.columns.labels(draws.dataset),
            layout,
            draw_labels(draws),
            thinned,
            rows,
            runs.failures(),
        )
        return Estimate(record, like_values(groups.values))
    except BaseException as error:  # Also a warning that the user has made an error.
        vars(error).update(_finished_runs(runs.table, collect))
        raise


def _finished_runs(
    table: RunTable, collect: Callable[[Integers], tuple[Any, DrawLayout]]
) -> dict[str, Any]:
    """``draws`` and ``values`` for an exception. Runs that do not line up come as a list."""
    rows = sorted(table.runs)
    if not rows:
        return {"draws": None, "values": None}
    draws, like_values = collect(np.array(rows))
    if table.odd_rows(settle=True):
        runs = [table.runs[row] for row in rows]
        return {"draws": draws, "values": [run.shaped(run.flatten(run)) for run in runs]}
    return {"draws": draws, "values": like_values(table.matrix(rows))}


def _identity(draws: Draws, given: xr.Dataset, random_seed: Seed) -> dict[str, Any]:
    """What a checkpoint must share with this call."""
    names, layout = sorted(draws.names, key=str), draws.layout
    arrays = (read_all(draws.dataset.variables[name], layout).real for name in names)
    weights = draws.weights
    return {
        "var_names": [str(name) for name in names],
        "draws": [digest(array, "<f8") for array in arrays],
        "weights": None if weights is None else digest(read_all(weights, layout), "<f4"),
        "random_seed": int(random_seed) if isinstance(random_seed, numbers.Integral) else None,
        "given": given_digests(given, layout),
    }
