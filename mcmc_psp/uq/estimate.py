"""``estimate``: the answer and its error bar, from runs that were made elsewhere."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from mcmc_psp._utils.array_types import Integers
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.draws import ReadOptions
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.tables.frames import remembered_roles
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import Request
from mcmc_psp.uq.full_draws import draw_labels, read_chains
from mcmc_psp.uq.given_runs import GivenRuns, find_runs
from mcmc_psp.uq.given_values import read_values
from mcmc_psp.uq.results.estimate_class import Estimate
from mcmc_psp.uq.results.labelling import RunRecord
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.surrogate.chain import Chain


def estimate(
    full: Any,
    thinned: Any,
    values: Any,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    weights: Any = None,
    group: str | None = None,
    sample_dims: SampleDims = None,
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
    chain: Hashable | None = None,
    draw: Hashable | None = None,
    statistics: Any = None,
) -> Estimate:
    """A function's posterior mean with its standard error, from its values at the kept draws.

    A surrogate is fitted to the values and averaged over the whole chain, and the mean of its
    residuals is added. The function itself is never needed at any other draw.

    Parameters
    ----------
    full
        The draws that were thinned, of any type that `thin_psp` takes.
    thinned
        The draws that were run: the result of `thin_psp`, or any subset of ``full``, such as a
        stride. Draws without a record, as from a CSV file, are found by their values.
    values : DataArray, Dataset, dict, DataFrame, Series, list or array_like
        A number or an array for each kept draw: laid out like ``thinned``, or with a first axis
        of the n draws, chain by chain. After ``by=``, the slices' dimensions come next. A list
        may hold what the function returned for each draw. NaN and masked cells are missing.
    var_names, filter_vars
        The parameters that the function may depend on, as in `thin_psp`. By default all.
    weights : str or array_like, optional
        The weights of the full draws, if they were thinned with any.
    model, gradients, log_density : optional
        As in `thin_psp`. They lower the chain's part of the error.
    group : str, optional
        By default the group that was thinned, or ``"posterior"``.
    sample_dims, chain, draw, statistics : optional
        As in `thin_psp`.

    Returns
    -------
    Estimate

    References
    ----------
    C.-E. Särndal, B. Swensson and J. Wretman (1992). Model Assisted Survey Sampling. Springer.

    Examples
    --------
    >>> import xarray as xr
    >>> from mcmc_psp import thin_psp
    >>> full = xr.Dataset({"a": ("draw", np.random.default_rng(0).normal(size=4000))})
    >>> thinned = thin_psp(full, 40)
    >>> result = estimate(full, thinned, np.cos(thinned["a"]))
    >>> bool(abs(result.mean - np.exp(-0.5)) < 2 * result.se < 0.02)
    True
    """
    stated = Stated(chain, draw, statistics, remembered_roles(thinned)).with_density(log_density)
    options = ReadOptions(
        var_names, filter_vars, group or "posterior", sample_dims, weights, stated
    )
    given = find_runs(full, thinned, options, group)
    if given.subset.settings.get("weighted") and weights is None:
        raise ValueError("thinned was made with weights. Pass the same weights= to estimate.")
    draws, by, request = given.draws, given.draws.by, Request(model, gradients, log_density)
    request.check()
    matrix, like_values = read_values(values, given.subset, thinned, by)
    outputs = like_values.outputs
    slices = _slices(given, request, outputs)
    groups = OutputGroups(matrix, outputs, slices, is_representative=given.is_representative)
    rows = None if by else given.subset.arrange(given.rows.values).ravel()
    record = RunRecord(
        groups,
        like_values,
        draws.columns.labels(draws.dataset),
        draws.layout,
        draw_labels(draws),
        thinned,
        rows,
        {},
        {part.name: part.dims for part in draws.columns.variables},
    )
    return Estimate(record, values)


def _slices(
    given: GivenRuns, request: Request, outputs: Outputs
) -> Iterator[tuple[Chain, Integers, Integers]]:
    """For each slice: its chain, the rows that were run, and the columns of its outputs."""
    rows = given.rows
    by, template = rows.dims[:-1], outputs.template
    numbers = outputs.columns.split(np.arange(outputs.columns.width), cast=False)
    arrays = [template[name].copy(data=numbers[name]) for name in template]
    for dim in by:
        labels = given.draws.dataset.get_index(dim)
        for k, array in enumerate(arrays):
            known = array.indexes.get(dim, labels[: array.sizes.get(dim, 0)])
            if array.sizes.get(dim) != len(labels) or not labels.isin(known).all():
                raise ValueError(
                    f"thinned has its own draws for each {dim!r}, so values needs that dimension "
                    "too, with the same labels."
                )
            arrays[k] = array.isel({dim: known.get_indexer(labels)})
    indexes = [dict(zip(by, index, strict=True)) for index in np.ndindex(rows.shape[:-1])]
    for chain, index in zip(read_chains(given.draws, request, indexes), indexes, strict=True):
        columns = np.hstack([array.isel(index).values.ravel() for array in arrays])
        yield chain, given.subset.arrange(rows.isel(index).values).ravel(), columns
