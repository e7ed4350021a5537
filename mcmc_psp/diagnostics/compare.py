"""``compare``: how close reduced draws are to the full chain."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import portion, progress
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.containers import BARE, open_container
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.tables.frames import remembered_roles
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import Request
from mcmc_psp.diagnostics.corrected import Reference
from mcmc_psp.diagnostics.inputs import Draws, Functionals, is_array, open_full, open_reduced
from mcmc_psp.diagnostics.matching import each_slice, match_reduced
from mcmc_psp.diagnostics.measurements import measure_draws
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
    full : any type that `thin_psp` takes, or an array
        An array has shape (N, p) or (chains, draws, p).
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
    container, settings, by = open_reduced(
        reduced, _sample_dims_of(full, reduced, sample_dims), stated.as_memory()
    )
    if settings.get("weighted") and weights is None:
        raise ValueError(
            f"reduced was thinned with weights. Pass the same {option('weights')} to compare."
        )
    group = settings.get("group", "posterior") if group is None else group
    joint = bool(settings.get("joint", 1))
    request = Request(model, gradients, log_density)
    request.check(weighted=weights is not None, joint=joint and not by)
    full_source, divergences = open_full(
        full, var_names, filter_vars, group, sample_dims, weights, by, request, stated
    )
    if var_names is None and settings.get("method", "draws") != "draws" and "var_names" in settings:
        selected = json.loads(settings["var_names"])  # Only these variables have free points.
        full_source = replace(
            full_source,
            names=[name for name in full_source.names if str(name) in selected]
            or full_source.names,
        )
    reduced_source, unshared = match_reduced(
        container, full_source, group, by, var_names is not None
    )
    full_source = replace(full_source, names=reduced_source.names)

    count = math.prod(reduced_source.dataset.sizes[dim] for dim in by)
    measured, reference, corrected = [], None, bool(settings.get("corrected"))
    with progress(progressbar, "Comparing") as advance, single_threaded_blas():
        for label, whole, part in each_slice(full_source, reduced_source, by):
            draws = whole.read(functionals, "full"), part.read(functionals, "reduced")
            if full_source.evidence is not None:
                advance = portion(advance, 0.5)
                reference = Reference.of(full_source.evidence, draws[0], advance)
            options = {"joint": joint, "one_of_many": bool(by), "corrected": corrected}
            measured.append((label, measure_draws(draws[0], draws[1], reference, **options)))
            advance(1 / count)
    return Comparison(
        measured,
        joint=joint,
        divergences=divergences,
        unshared=unshared,
        corrected=corrected,
        suggestion=full_source.suggestion if _is_sticky(draws[0]) else None,
        predicted=group.endswith(("predictive", "predictions")),
    )


def _is_sticky(draws: Draws) -> bool:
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


def check_functionals(functionals: Functionals) -> None:
    """Refuse anything but names and functions."""
    if functionals is not None and not (
        isinstance(functionals, Mapping) and all(map(callable, functionals.values()))
    ):
        raise TypeError("functionals must map names to functions, as in {'odds': f}.")
