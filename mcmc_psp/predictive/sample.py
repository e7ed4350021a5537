"""``sample_predictive``: PyMC's posterior prediction, with its noise balanced across the draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import Seed, check_option, check_seed
from mcmc_psp._utils.progress import progress


def sample_predictive(
    data: Any = None,
    model: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    sample_vars: str | Sequence[str] | None = None,
    freeze_vars: str | Sequence[str] | None = None,
    sample_dims: str | Sequence[str] | None = None,
    predictions: bool = False,
    extend_inferencedata: bool = False,
    return_inferencedata: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
    random_seed: Seed = None,
    progressbar: bool | None = None,
    trace: Any = None,
    idata_kwargs: dict[str, Any] | None = None,
    backend: str | None = None,
) -> Any:
    """Sample the posterior predictive, with far less error than independent noise leaves.

    This takes the place of ``pm.sample_posterior_predictive``. Each draw is still an exact draw
    from the predictive, with independent noise for its observations. But across the draws, the
    noise of each observation covers its distribution evenly.

    Your version of PyMC decides which stored variables are reused and which are drawn anew. A
    black-box ``Op`` is called once for each draw, as in PyMC.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, dict of arrays or list of points
        Posterior draws, thinned or not. Stacked draws stay stacked. After ``by=``, each element
        of a variable must depend on one slice alone.
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    var_names : str or list of str, optional
        What to predict. By default the observed variables, and deterministics of those.
    sample_vars, freeze_vars : str or list of str, optional
        Stored variables to draw anew, and ones to keep although their inputs have changed. These
        need PyMC 6.
    sample_dims : list of str, optional
        The dimensions that count draws; by default chain and draw. For several predictions from
        each draw, add one with ``expand_dims``, and name it too.
    predictions : bool
        Return the groups ``predictions`` and ``predictions_constant_data``, as for new data.
    extend_inferencedata : bool
        Add the new groups to ``data``, and return that.
    return_inferencedata : bool
        If false, return a dict of arrays in place of groups.
    compile_kwargs : dict, optional
        Passed to PyMC's compiler, such as ``{"mode": "NUMBA"}``.
    random_seed : int, Generator or None
        The same seed gives the same predictions.
    progressbar : bool, optional
        By default a bar appears when the work is long.
    trace, idata_kwargs, backend : optional
        As in PyMC: its name for ``data``; options for building the groups, such as ``dims``; and
        the compiler, such as ``"numba"``.

    Returns
    -------
    InferenceData on PyMC 5, DataTree on PyMC 6
        The groups that PyMC would return, with the draw labels of ``data``. Add them to the full
        chain only if it was thinned with ``labels="source"``, or they meet the wrong draws.

    Warns
    -----
    InputWarning
        Where PyMC warns: of Potentials, and of stored draws that are reused after a change.
    PrecisionWarning
        Naming any variable whose noise could not be balanced, and was drawn independently.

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
    from mcmc_psp.adapters.pymc.forward import ForwardModel, compile_options
    from mcmc_psp.predictive.stages import simulate

    if (data is None) == (trace is None):
        raise TypeError("Pass the posterior draws once: first, or as trace=.")
    compile_kwargs = compile_options(backend, compile_kwargs)
    check_option("predictions", predictions, [False, True])
    check_option("extend_inferencedata", extend_inferencedata, [False, True])
    check_option("return_inferencedata", return_inferencedata, [False, True])
    rng = np.random.default_rng(check_seed(random_seed))
    choices = {"var_names": var_names, "sample_vars": sample_vars, "freeze_vars": freeze_vars}
    forward = ForwardModel(trace if data is None else data, model, sample_dims, choices)
    if extend_inferencedata and return_inferencedata:
        forward.require_groups()
    with progress(progressbar, "Predicting") as advance, single_threaded_blas():
        results = simulate(forward, rng, compile_kwargs, advance)
    if not return_inferencedata:
        return forward.as_arrays(results)
    return forward.as_groups(results, predictions, extend_inferencedata, idata_kwargs or {})
