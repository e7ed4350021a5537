"""``compare``: how close reduced draws are to the full chain."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import portion, progress, silent
from mcmc_psp.adapters.corrections import find_correction_data
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.containers import BARE, UNNAMED, open_container
from mcmc_psp.adapters.inputs.draws import Draws, ReadOptions, open_draws
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.inputs.log_density import suggested_option
from mcmc_psp.adapters.inputs.unlabelled import is_array
from mcmc_psp.adapters.names import describe_slice
from mcmc_psp.adapters.tables.frames import remembered_roles
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import Refusals, Request
from mcmc_psp.diagnostics.matching import each_slice, label_array, match_reduced
from mcmc_psp.diagnostics.matrix import DrawMatrix, Functionals, check_functionals, read_matrix
from mcmc_psp.diagnostics.measurements import Reference, measure_draws
from mcmc_psp.diagnostics.report import Comparison


def compare(
    full: Any,
    reduced: Any,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    functionals: Functionals = None,
    weights: Any = None,
    group: str | None = None,
    sample_dims: SampleDims = None,
    progressbar: bool | None = None,
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
    chain: Hashable | None = None,
    draw: Hashable | None = None,
    statistics: Any = None,
) -> Comparison:
    """Measure what reduced draws kept of the full chain.

    Parameters
    ----------
    full
        The full draws, of any type that `thin_psp` takes.
    reduced
        Equally weighted draws or points, of any of these types and from any method. The columns
        of an array are the variables of ``full``, flattened, in their order.
    var_names, filter_vars
        The variables to compare, as in `thin_psp`. By default they are those that both have, and
        the printed account names the rest.
    functionals : dict of callable, optional
        Each takes a Dataset of draws, and returns a value or an array for each draw. After
        ``by=`` it is given one slice at a time, because draws are not joint across slices.
    weights : str or array_like, optional
        The weights of the full draws.
    group : str, optional
        By default the group that was thinned, or ``"posterior"``.
    sample_dims, progressbar, chain, draw, statistics
        As in `thin_psp`.
    model, gradients, log_density : optional
        As in `thin_psp`. The draws are then judged against the corrected target and not the chain,
        and ``summary`` gains the column ``gain_over_chain``.

    Returns
    -------
    Comparison

    References
    ----------
    A. Vehtari and others (2021). Rank-normalization, folding, and localization: an improved R-hat
    for assessing convergence of MCMC. https://doi.org/10.1214/20-BA1221

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
    >>> compare(draws, draws[::10]).ok, compare(draws, 0.5 * draws[::10]).ok
    (True, False)
    """
    check_functionals(functionals)
    stated = Stated(chain, draw, statistics, remembered_roles(reduced)).with_density(log_density)
    axes = _sample_dims_of(full, reduced, sample_dims)
    container = open_container(reduced, "reduced", axes, stated.as_memory())
    settings, by = container.settings, container.slice_dims
    if settings.get("weighted") and weights is None:
        raise ValueError(
            f"reduced was thinned with weights. Pass the same {option('weights')} to compare."
        )
    group = settings.get("group", "posterior") if group is None else group
    joint, corrected = bool(settings.get("joint", 1)), bool(settings.get("corrected"))
    request = Request(model, gradients, log_density)
    request.check()
    options = ReadOptions(var_names, filter_vars, group, sample_dims, weights, stated, by)
    chains = open_draws(full, options, "full")
    correction_data = find_correction_data(chains, request, silent)
    if var_names is None and settings.get("method", "draws") != "draws" and "var_names" in settings:
        selected = json.loads(settings["var_names"])  # Only these variables have free points.
        chains = replace(
            chains, names=[k for k in chains.names if str(k) in selected] or chains.names
        )
    unshared: dict[str, list[Hashable]] = {}
    if is_array(reduced):
        kept = label_array(container.groups[BARE][UNNAMED].values, chains)
    else:
        kept, unshared = match_reduced(container, chains, group, var_names is not None)
    chains = replace(chains, names=kept.names)

    count = math.prod(kept.dataset.sizes[dim] for dim in by)
    measured, refusals, corrected_slices = [], Refusals(), container.corrected_slices
    with progress(progressbar, "Comparing") as advance, single_threaded_blas():
        share = portion(advance, (1 if correction_data is None else 0.5) / count)
        for pair in each_slice(chains, kept):
            whole = read_matrix(pair.full, functionals, "full")
            part = read_matrix(pair.reduced, functionals, "reduced")
            reference = None
            if correction_data is not None:
                data = correction_data.read(chains.layout, pair.full_index)
                fit = partial(refusals.fit, describe_slice(pair.label))
                reference = Reference.of(data, whole, fit, share)
            flags = {"joint": joint, "one_of_many": bool(by), "corrected": corrected}
            if corrected_slices is not None:
                flags["corrected"] = bool(corrected_slices.isel(pair.reduced_index))
            measured.append((pair.label, measure_draws(whole, part, reference, **flags)))
            share(1)
    refusals.tell()
    correctable = not (request or by or weights is not None or chains.container.settings)
    return Comparison(
        measured,
        joint=joint,
        divergences=_count_divergences(chains),
        unshared=unshared,
        corrected=corrected,
        suggestion=suggested_option(chains) if correctable and _is_sticky(whole) else None,
        predicted=group.endswith(("predictive", "predictions")),
    )


def _count_divergences(draws: Draws) -> int:
    statistics = draws.dataset if draws.container.is_bare else xr.Dataset()
    if draws.name == "posterior":
        statistics = draws.sample_stats
    return sum(
        int(statistics[name].sum()) for name in ("diverging", "divergent__") if name in statistics
    )


def _is_sticky(draws: DrawMatrix) -> bool:
    """Whether a good part of the draws repeat the one before, as rejected proposals do."""
    first = draws.values[:, 0]
    return bool(len(first) > 1 and np.mean(first[1:] == first[:-1]) > 0.2)


def _sample_dims_of(full: Any, reduced: Any, sample_dims: SampleDims) -> SampleDims:
    """The leading axes of reduced draws that come without labels: those of the full draws."""
    if is_array(reduced):
        # Beside anything but another matrix, a matrix has a row for each draw.
        alike = np.ndim(reduced) == 3 or (is_array(full) and np.ndim(full) == 2)
        return sample_dims if alike else None
    if sample_dims is None and type(full) is dict:
        return open_container(full, "full").groups[BARE].attrs["sample_dims"]
    return sample_dims
