"""``propagate``: choose draws, run the function, learn what matters, and choose again."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from typing import Any

import xarray as xr

from mcmc_psp._utils.checks import Seed, check_option
from mcmc_psp._utils.progress import counter
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.uq.results.estimate_class import Estimate
from mcmc_psp.uq.runs.execute import Runner, check_executor
from mcmc_psp.uq.study import Study


def propagate(
    function: Callable[[xr.Dataset], Any],
    data: Any,
    n: int | None = None,
    *,
    tolerance: float | None = None,
    tail: str | None = None,
    limit: Any = None,
    inputs: Any = None,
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
    effort: str = "balanced",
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
    limit : optional
        With ``tail``, aim those runs at this very limit: a number, or one for each output.
    inputs : dict, optional
        Quantities that are random in service, such as ``{"load": scipy.stats.gumbel_r(100, 12)}``.
        They are independent of the posterior and of one another. The function finds each in its
        draw, and every answer is over the posterior and the inputs together.
    var_names, filter_vars, weights, model, gradients, log_density
        As in `estimate`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to make the runs. The result does not depend on the order in which they finish.
        For any other queue, use `Study`.
    checkpoint : path, optional
        A folder in which each run is stored at once. The same call then goes on where it stopped,
        and a larger n extends it. Use another folder if you change the function.
    on_error : {"raise", "skip"}
        ``"skip"`` records a run that raises, goes on, and says how many failed and where.
    retry : bool
        Make the checkpoint's failed and NaN runs again.
    group, sample_dims, effort, random_seed, progressbar, chain, draw, statistics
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
    >>> import numpy as np
    >>> full = xr.Dataset({"a": ("draw", np.random.default_rng(0).normal(size=4000))})
    >>> result = propagate(lambda draw: np.cos(draw["a"].item()), full, n=40)
    >>> bool(abs(result.mean - np.exp(-0.5)) < 2 * result.se < 0.02)
    True
    """
    check_option("on_error", on_error, ["raise", "skip"])
    if not callable(function):
        raise TypeError(f"function is of type {type(function).__name__}. Pass it first.")
    check_executor(executor)
    study = Study(
        data,
        n,
        tolerance=tolerance,
        tail=tail,
        limit=limit,
        inputs=inputs,
        var_names=var_names,
        filter_vars=filter_vars,
        weights=weights,
        group=group,
        sample_dims=sample_dims,
        model=model,
        gradients=gradients,
        log_density=log_density,
        checkpoint=checkpoint,
        retry=retry,
        effort=effort,
        random_seed=random_seed,
        progressbar=progressbar,
        chain=chain,
        draw=draw,
        statistics=statistics,
    )
    rounds, stored = study._rounds, study._stored
    runner = Runner(function, study._design, stored, executor, skip=on_error == "skip")
    try:
        with stored.in_use(for_long=True), counter(progressbar, "Running", rounds.n) as report:
            # The function may have changed since the stored runs were made.
            is_unchecked = bool(len(stored.table))
            while True:
                due = rounds.due()
                runner.run(due, lambda: report(len(stored.table), rounds.status))
                if is_unchecked and due:
                    is_unchecked = not rounds.check_agreement(due)
                has_more = rounds.plan()
                report(len(stored.table), rounds.status)
                if not has_more:
                    break
        return study._answer()
    except BaseException as error:  # Also a warning that the user has made an error.
        vars(error).update(study._finished_runs())
        raise
