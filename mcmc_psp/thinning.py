"""``thin_psp``: open the user's object, choose rows, and take them."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import Seed, check_option, check_size, listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import portion, progress
from mcmc_psp._version import __version__
from mcmc_psp.adapters.corrections import find_correction_data
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.draws import Draws, ReadOptions, open_draws
from mcmc_psp.adapters.inputs.layout import Layout, SampleDims
from mcmc_psp.adapters.inputs.reading import is_dask
from mcmc_psp.adapters.inputs.weights import DROPPED
from mcmc_psp.adapters.outputs.by_values import find_by_values
from mcmc_psp.adapters.outputs.groups import (
    replace_with_points,
    select_everywhere,
    take_everywhere,
)
from mcmc_psp.adapters.outputs.provenance import find_rows
from mcmc_psp.adapters.outputs.record import CORRECTED, read_previous
from mcmc_psp.adapters.outputs.source_labels import check_servable, in_input_order
from mcmc_psp.adapters.outputs.take import make_grid
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import Request
from mcmc_psp.execution.dispatch import choose_rows, place_points, with_corrected_target
from mcmc_psp.execution.task import Notes, Task, upsets_chains
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.reduction.run import Reduction
from mcmc_psp.reduction.subset.quotas import UnevenChainsError

Data = TypeVar("Data")


def thin_psp(
    data: Data,
    n: int = 1000,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    group: str = "posterior",
    sample_dims: SampleDims = None,
    combined: bool | None = None,
    by: str | Sequence[Hashable] | None = None,
    per_variable: bool = False,
    weights: Any = None,
    keep: Any = None,
    method: str = "draws",
    kernel: SpInKernel | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
    labels: str = "new",
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
    chain: Hashable | None = None,
    draw: Hashable | None = None,
    statistics: Any = None,
) -> Data:
    """Keep the ``n`` draws that best stand for the whole chain.

    Unlike a stride, it renumbers the draws. So ``idata.extend(predictions)`` would pair each
    prediction with another draw's parameters, unless you pass ``labels="source"``. An ``n`` that
    the chains do not divide gives one chain.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, DataArray, DataFrame, Series, array or dict of arrays
        The draws, such as ``pm.sample`` returns. The input is left as it is. An array has shape
        (N, p) or (chains, draws, p). For an emcee sampler or backend, the result is a DataTree.
    n : int
        How many draws to keep in total, over all chains.

    Correcting the chain
    --------------------
    model : pymc.Model, optional
        The model that was sampled. Its gradients show where the chain was unlucky, and the draws
        are chosen to stand for the posterior itself. They can then beat the full chain. A
        model without gradients uses its log densities, if they need no run of a black-box ``Op``.
    gradients : optional
        In place of ``model``: the gradient of the log posterior at each draw, laid out like the
        draws. It must be taken with respect to those very values, on a scale where the density
        falls to 0 at any bound. If either fails its test, a warning says so and it is not used.
    log_density : str or array_like, optional
        For a sampler without gradients: the log posterior, up to a constant, that it stored with
        each draw; or the name of that variable, such as emcee's ``"lp"``. The draws can then beat
        the full chain too. It is tested against the chain, and not used if it fails. PyMC's and
        Stan's own ``lp`` is that of the unconstrained draws, so with PyMC pass ``model`` too.

    What the draws stand for
    ------------------------
    var_names : str or list of str, optional
        The variables that are used for the selection; ``"~name"`` excludes one. All are returned.
    filter_vars : {None, "like", "regex"}
        How ``var_names`` are matched, as in ArviZ.
    group : str
        The group to choose the draws from. Groups with the same draws are thinned alike.
    weights : str or array_like, optional
        A weight for each draw, or the name of a variable. The result has equal weights, so a
        variable that holds these values is dropped. Only whole repeat counts go with a correction.

    The form of the result
    ----------------------
    labels : {"new", "source"}
        ``"new"`` numbers the kept draws from 0, and has the least error. ``"source"`` takes the
        same draw numbers from every chain and keeps their labels, so that the result lines up with
        the input, as a stride does.
    combined : bool, optional
        True gives one chain, and False ``n / chains`` draws from each. By default the chains are
        kept where that is possible, unless a log density shows that they deserve unequal shares.
    keep : optional
        An earlier result, whose draws stay among the ``n``. Draws without a record, as from a CSV
        file, are found by their values.
    by : str or list of str, optional
        Give each slice along these dimensions its own draws, and its own correction. A
        ``log_density`` must then have these dimensions too.
    per_variable : bool
        Give each variable its own draws. The result is then not a joint sample.

    Reading the input
    -----------------
    sample_dims : str or pair of str, optional
        The dimensions that hold the draws, if they are not chain and draw, or ``sample``. For a
        dict or an array, they name the leading axes in order, such as ``("draw", "chain")``.
    chain, draw, statistics : optional
        For a DataFrame: the columns that label the chains and the draws, and the list of the
        sampler's statistics. False says that there is none. By default names and values decide.

    The search
    ----------
    effort : {"balanced", "fast", "thorough"}
        How long to search.
    random_seed : int, Generator or None
        The same seed gives the same draws, with any number of threads.
    progressbar : bool, optional
        By default a bar appears when the work is long.
    method : {"draws", "mm", "mm_seq"}
        Real draws, or the free points of `psp_mm` or `psp_mm_seq`.
    kernel : SpInKernel, optional
        The term of the kernel that keeps the margins.

    Returns
    -------
    The type of ``data``
        The draws in source order. The group ``thinning`` holds their ``source_chain`` and
        ``source_draw``. A Dataset or DataArray has those as coordinates, and a DataFrame keeps its
        index.

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> import xarray as xr
    >>> draws = np.random.default_rng(0).normal(size=(4, 500))
    >>> posterior = xr.Dataset({"mu": (("chain", "draw"), draws)})
    >>> dict(thin_psp(posterior, n=100).sizes)
    {'chain': 4, 'draw': 25}
    """
    check_option("method", method, ["draws", "mm", "mm_seq"])
    check_option("combined", combined, [None, True, False])
    check_option("per_variable", per_variable, [False, True])
    check_option("labels", labels, ["new", "source"])
    reduction = Reduction.checked(n, method, kernel, effort, random_seed)
    slices = () if by is None else (by,) if isinstance(by, str) else tuple(dict.fromkeys(by))
    request = Request(model, gradients, log_density)
    request.check(points=reduction.gives_points)
    stated = Stated(chain, draw, statistics).with_density(log_density)
    options = ReadOptions(var_names, filter_vars, group, sample_dims, weights, stated, slices)
    draws = open_draws(data, options)
    layout = draws.layout
    n = check_size(n, layout.count, f" in {draws.where} ({layout.describe()})")
    _check_slices(draws, per_variable)
    if labels == "source":
        check_servable(layout, n, method, combined, slices, per_variable)
        ties = np.arange(layout.count).reshape(layout.shape) if layout.is_grid else None
        reduction = replace(reduction, ties=ties, distinct=True)
    tied = reduction.ties is not None
    chains = len(layout.chains) if tied else _chain_count(layout, n, combined, weights is not None)
    previous, kept = None, None
    if keep is not None and reduction.gives_points:
        previous = read_previous(keep, "keep")
    elif keep is not None:
        kept = _kept_rows(keep, draws, options)

    task, notes = replace(Task.of(draws, draws.names), may_pool_chains=combined is None), Notes()
    with progress(progressbar) as advance, single_threaded_blas():
        if request:
            # The steps are gathering the data, fitting and choosing. Slices join the last two.
            advance = portion(advance, 1 / 2 if slices else 1 / 3)
            correction_data = find_correction_data(draws, request, advance)
            reduction, task = with_corrected_target(reduction, task, correction_data, advance)
            if combined is None and not tied and upsets_chains(reduction, layout):
                chains = 1
        arguments = task, per_variable, kept, notes, advance
        if reduction.gives_points:
            points = place_points(reduction, task, per_variable, previous, notes, advance)
        else:
            starts = layout.starts[:-1] if chains > 1 else None
            try:
                rows = choose_rows(replace(reduction, chain_starts=starts), *arguments)
            except UnevenChainsError:
                if combined is not None:
                    raise
                chains, rows = 1, choose_rows(reduction, *arguments)
    notes.tell()
    # A lazy result does not know yet which of its slices pass their test.
    if task.correction_data is not None and not (is_dask(rows) or rows[CORRECTED].any()):
        reduction = replace(reduction, correction="")

    attrs = describe_result(reduction, draws) | {"labels": labels, "joint": int(not per_variable)}
    if labels == "source":
        arranged = in_input_order(rows.values, layout)
        return cast(Data, select_everywhere(draws, arranged, attrs))
    grid = make_grid(layout, n, chains)
    if reduction.gives_points:
        return cast(Data, replace_with_points(draws, points, grid, attrs))
    return cast(Data, take_everywhere(draws, rows, grid, attrs))


def _kept_rows(keep: Any, draws: Draws, options: ReadOptions) -> xr.DataArray:
    """By the record of ``keep`` if that holds, or else by its values."""
    try:
        return find_rows(read_previous(keep, "keep"), draws.with_dataset(draws.numbers), "names")
    except (ValueError, TypeError) as error:
        if draws.by:
            raise
        failure = error
    return find_by_values(draws, keep, options, "keep", failure)[1]


def _ancestry(draws: Draws) -> dict[str, int]:
    """Whether the input's labels are those of an earlier thinning, and how many draws had them."""
    settings, layout = draws.container.settings, draws.layout
    if settings.get("labels") == "source":  # Its labels are still those of its own input.
        keys = "thinned_again", "source_size", "source_from_zero"
        return {key: settings[key] for key in keys if key in settings}
    return {
        "thinned_again": int(draws.container.record is not None),
        "source_size": layout.count,
        "source_from_zero": int(layout.counts_from_zero),
    }


def _check_slices(draws: Draws, per_variable: bool) -> None:
    known = [
        dim for dim, size in draws.dataset.sizes.items() if size and dim not in draws.layout.dims
    ]
    if unknown := [dim for dim in draws.by if dim not in known]:
        raise ValueError(
            f"{option('by', unknown[0])} is not a dimension to slice {draws.where} along. "
            f"Choose from: {listing(known)}."
        )
    was_joint = draws.container.settings.get("joint", 1)
    if not set(draws.container.slice_dims) <= set(draws.by) or not (was_joint or per_variable):
        raise ValueError(
            f"These draws come from {option('by')} or {option('per_variable', True)}, so they are "
            "not joint. Pass the same option again, or thin the full chain."
        )


def _chain_count(layout: Layout, n: int, combined: bool | None, weighted: bool) -> int:
    """How many chains the result has: all of the input's, or one."""
    chains = len(layout.chains)
    if combined is None or combined or chains == 1:
        return 1 if combined or weighted or n % chains else chains
    if weighted:
        raise ValueError(
            f"With weights the result is one chain. Leave out {option('combined', False)}."
        )
    if n % chains:
        raise ValueError(
            f"n={n} cannot be shared equally among {chains} chains. Ask for "
            f"{layout.nearest_equal_sizes(n)}, or pass {option('combined', True)}."
        )
    return chains


def describe_result(reduction: Reduction, draws: Draws) -> dict[str, Any]:
    """The settings for the record, in the forms that netCDF takes: text, and 64-bit numbers."""
    # Each slice has a share of its own.
    is_whole = reduction.correction == "log_density" and not draws.by
    share = {"correction_share": round(reduction.correction_share, 3)} if is_whole else {}
    return {
        "mcmc_psp_version": __version__,
        "n": reduction.n,
        "method": reduction.method,
        "kernel": repr(reduction.kernel),
        "effort": reduction.effort,
        "random_seed": reduction.seed if reduction.seed < 2**63 else str(reduction.seed),
        "var_names": json.dumps([str(name) for name in draws.names]),
        "by": json.dumps([str(dim) for dim in draws.by]),
        "group": "posterior" if draws.container.is_bare else draws.name,
        **_ancestry(draws),
        "labels": "new",
        "joint": 1,
        "weighted": int(draws.weights is not None),
        DROPPED: "" if draws.weights is None else draws.weights.attrs.get(DROPPED, ""),
        "corrected": int(bool(reduction.correction)),
        "correction": reduction.correction or "none",
        **share,
    }
