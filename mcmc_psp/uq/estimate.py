"""``estimate``: the answer and its error bar, from runs that were made elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.adapters.inputs.columns import VarNames
from mcmc_psp.adapters.inputs.containers import describe_group, open_container
from mcmc_psp.adapters.inputs.layout import Dims, Layout, find_layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.outputs.groups import find_drawn_group
from mcmc_psp.adapters.outputs.provenance import check_index_survived, find_rows
from mcmc_psp.adapters.outputs.record import PreviousResult, read_previous
from mcmc_psp.adapters.tables.frames import remembered_roles
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.correction.choice import Request
from mcmc_psp.uq.full_draws import FullDraws
from mcmc_psp.uq.results.estimate_class import Estimate, Study
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.output_labels import UNNAMED, Outputs
from mcmc_psp.uq.surrogate.chain import Chain


def estimate(
    full: Any,
    thinned: Any,
    values: Any,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    weights: Any = None,
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
) -> Estimate:
    """A function's posterior mean with its standard error, from its values at the kept draws.

    A surrogate is fitted to the values and averaged over the whole chain, and the mean of its
    residuals is added. The function itself is never needed at any other draw.

    Parameters
    ----------
    full
        The draws that were thinned, of any type that `thin_psp` takes.
    thinned
        The result of `thin_psp`.
    values : DataArray, Dataset, dict, DataFrame or array_like
        A number or an array for each kept draw: laid out like ``thinned``, or with a first axis
        of the n draws, chain by chain. After ``by=``, the slices' dimensions come next.
    var_names, filter_vars
        The parameters that the function may depend on, as in `thin_psp`. By default all.
    weights : str or array_like, optional
        The weights of the full draws, if they were thinned with any.
    model, gradients, log_density : optional
        As in `thin_psp`. They lower the chain's part of the error.

    Returns
    -------
    Estimate

    References
    ----------
    C.-E. Särndal, B. Swensson and J. Wretman (1992). Model Assisted Survey Sampling. Springer.

    Examples
    --------
    >>> from mcmc_psp import thin_psp
    >>> full = xr.Dataset({"a": ("draw", np.random.default_rng(0).normal(size=4000))})
    >>> thinned = thin_psp(full, 40)
    >>> result = estimate(full, thinned, np.cos(thinned["a"]))
    >>> bool(abs(result.mean - np.exp(-0.5)) < 2 * result.se < 0.02)
    True
    """
    previous = read_previous(thinned, "thinned")
    if previous.settings.get("weighted") and weights is None:
        raise ValueError("thinned was made with weights. Pass the same weights= to estimate.")
    if not previous.settings.get("joint", 1):
        raise ValueError("thinned comes from per_variable=True, and has no joint draws to run.")
    stated = Stated(remembered=remembered_roles(thinned))
    container = open_container(full, "full", previous.layout.out_dims, stated)
    main, layout = find_drawn_group(container, previous)
    rows = find_rows(previous, container.groups[main], layout, describe_group(main), "names")
    if isinstance(thinned, pd.DataFrame | pd.Series):
        check_index_survived(rows, layout)
    by = rows.dims[:-1]
    request = Request(model, gradients, log_density)
    full_draws = FullDraws(container, main, layout, (var_names, filter_vars), weights, request, by)
    outputs, matrix, reshape = _read_values(values, previous, thinned, by)
    groups = OutputGroups(
        matrix, outputs.events(matrix), _slices(full_draws, previous, rows, outputs)
    )
    return Estimate(Study(groups, outputs, full_draws.labels, thinned, reshape), values)


def _read_values(
    values: Any, previous: PreviousResult, thinned: Any, by: Dims
) -> tuple[Outputs, Floats, Callable[[Floats], Any]]:
    """One draw's layout; a row for each draw, in the order of ``thinned``; and the way back."""
    layout = previous.layout
    if isinstance(values, xr.DataTree) and values.is_leaf:
        values = values.to_dataset()
    if isinstance(values, xr.DataArray | xr.Dataset):
        dataset = values if isinstance(values, xr.Dataset) else values.to_dataset(name="__only__")
        own = _layout_of(dataset, layout)
        outputs = Outputs.of(values.isel(dict.fromkeys(own.dims, 0)))
        order = _order_in(own, layout)
        arrays = [read_all(array.variable, own)[order] for array in dataset.values()]
    else:
        if isinstance(values, pd.DataFrame | pd.Series) and isinstance(
            thinned, pd.DataFrame | pd.Series
        ):
            values = _in_order(values, thinned.index)
        named = values if isinstance(values, Mapping) else {UNNAMED: values}
        arrays = [_by_draw(np.asarray(array), layout) for array in named.values()]
        first = {
            name: _first_draw(array, name, by) for name, array in zip(named, arrays, strict=True)
        }
        outputs = Outputs.of(
            values.iloc[0].astype(float) if isinstance(values, pd.DataFrame) else first
        )
        if not isinstance(values, Mapping | pd.DataFrame):
            outputs = replace(outputs, kind="array")

    def reshape(matrix: Floats) -> Any:
        if outputs.kind == "array" or previous.dataset is None or isinstance(values, pd.DataFrame):
            return outputs.shaped(matrix, {"draw": np.arange(len(matrix))})
        labels = {dim: previous.dataset.get_index(dim).to_flat_index() for dim in layout.dims}
        return outputs.shaped(matrix.reshape(*layout.shape, -1), labels)

    return outputs, outputs.columns.join(arrays).astype(float), reshape


def _first_draw(array: np.ndarray, name: Hashable, by: Dims) -> xr.DataArray:
    """One draw of an array without labels, whose first axes are those of any slices."""
    dims = [by[k] if k < len(by) else f"{name}_dim_{k}" for k in range(array.ndim - 1)]
    return xr.DataArray(array[0], dims=dims)


def _layout_of(dataset: xr.Dataset, thinned: Layout) -> Layout:
    dims = thinned.dims if set(thinned.dims) <= set(dataset.dims) else None
    layout = find_layout(dataset, dims, "values", "Lay them out like thinned, or pass an array.")
    if lacking := [name for name in dataset if not set(layout.dims) <= set(dataset[name].dims)]:
        raise ValueError(f"values has {lacking[0]!r}, which is not given for each draw. Drop it.")
    return layout


def _order_in(own: Layout, thinned: Layout) -> Integers:
    """For each draw of the thinned result, in its own order, its row among the values."""
    rows = np.arange(thinned.count) if thinned.order is None else np.argsort(thinned.order)
    if own.matches(thinned):
        return rows
    found = own.find(thinned.chain_labels(rows), thinned.draw_labels(rows))
    if own.count != thinned.count or (found < 0).any():
        raise ValueError(
            f"values ({own.describe()}) does not have the chain and draw labels of thinned "
            f"({thinned.describe()}). Compute them from thinned, or take them with thin_like."
        )
    return found


def _in_order(values: pd.DataFrame | pd.Series, index: pd.Index) -> pd.DataFrame | pd.Series:
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.isin(values.index).all()):
        raise ValueError("values does not have the index of thinned. Pass values.to_numpy().")
    return values.loc[index]


def _by_draw(array: np.ndarray, layout: Layout) -> np.ndarray:
    if array.shape[: len(layout.shape)] == layout.shape and array.shape[0] != layout.count:
        return array.reshape(layout.count, *array.shape[len(layout.shape) :])
    if array.shape[:1] != (layout.count,):
        raise ValueError(
            f"values has shape {array.shape}, but thinned has {layout.count} draws. Pass one "
            "value or array for each, along the first axis."
        )
    return array


def _slices(
    full_draws: FullDraws, previous: PreviousResult, rows: xr.DataArray, outputs: Outputs
) -> Iterator[tuple[Chain, Integers, Integers]]:
    """For each slice: its chain, the rows that were run, and the columns of its outputs."""
    by, template = rows.dims[:-1], outputs.template
    numbers = outputs.columns.split(np.arange(outputs.columns.width), cast=False)
    arrays = [template[name].copy(data=numbers[name]) for name in template]
    for dim in by:
        labels = full_draws.dataset.get_index(dim)
        for k, array in enumerate(arrays):
            known = array.indexes.get(dim, labels[: array.sizes.get(dim, 0)])
            if array.sizes.get(dim) != len(labels) or not labels.isin(known).all():
                raise ValueError(
                    f"thinned has its own draws for each {dim!r}, so values needs that dimension "
                    "too, with the same labels."
                )
            arrays[k] = array.isel({dim: known.get_indexer(labels)})
    for index in np.ndindex(rows.shape[:-1]):
        where = dict(zip(by, index, strict=True))
        columns = np.hstack([array.isel(where).values.ravel() for array in arrays])
        yield full_draws.chain(where), previous.arrange(rows.values[index]).ravel(), columns
