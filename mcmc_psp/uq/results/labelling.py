"""Between arrays and the user's labels: the runs' record, an event's limits, a saved estimate."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.results.output_groups import OutputGroups, Sensitivities
from mcmc_psp.uq.runs.label_matching import index_coordinates, label_values
from mcmc_psp.uq.runs.output_labels import DrawLayout, Outputs


@dataclass(frozen=True)
class RunRecord:
    """The runs and where they came from, which an estimate shares with its probabilities.

    Attributes
    ----------
    groups
        Their values, and the surrogates.
    like_values
        Lays a (runs, outputs) matrix out as the function's values are.
    parameters, layout, labels
        The names of the full draws' columns, the layout of those draws, and their labels.
    draws, rows
        The draws that were run, and their rows among the full ones; None if each slice has its own.
    errors
        The exception of each run that was skipped, by its number.
    dims
        The dimensions of each variable among the ``parameters``, other than those of the draws.
    numbers, inputs
        The runs' numbers, and their values of any random inputs. Without those, ``rows`` serves.
    tail
        The one that the runs were aimed at.
    """

    groups: OutputGroups
    like_values: DrawLayout
    parameters: list[str]
    layout: Layout
    labels: xr.Coordinates | pd.Index
    draws: Any
    rows: Integers | None
    errors: dict[int, str]
    dims: dict[Hashable, Dims]
    numbers: Integers | None = None
    inputs: dict[str, Floats] = field(default_factory=dict)
    tail: str | None = None

    @property
    def outputs(self) -> Outputs:
        """The layout of one draw's values."""
        return self.like_values.outputs

    def about_runs(self) -> dict[str, np.ndarray]:
        """Each run's labels in the full draws, any exception, and any random inputs."""
        if self.rows is None:
            return {}
        numbers = self.rows if self.numbers is None else self.numbers
        return {
            "source_chain": self.layout.chain_labels(self.rows),
            "source_draw": self.layout.draw_labels(self.rows),
            "error": np.array([self.errors.get(row, "") for row in numbers.tolist()]),
            **self.inputs,
        }

    def like_draws(self, matrix: Floats) -> Any:
        """(rows of the full draws, outputs), laid out and labelled as those draws are."""
        layout, outputs = self.layout, self.outputs
        arranged = np.empty((*layout.shape, matrix.shape[1]))
        arranged[layout.positions(np.arange(layout.count))] = matrix
        is_table = isinstance(self.labels, pd.Index)
        dims = ("draw",) if is_table else layout.dims
        dataset = outputs.as_dataset(
            arranged, dict(zip(dims, map(range, layout.shape), strict=True))
        )
        (first, *others) = dataset.values()
        if isinstance(self.labels, xr.Coordinates):
            dataset = dataset.assign_coords(self.labels)
        elif not others and first.ndim <= 2 and outputs.kind != "Dataset":
            return first.to_pandas().set_axis(self.labels)
        else:
            dataset = dataset.assign_coords(index_coordinates("draw", self.labels))
        return dataset if outputs.kind == "Dataset" else dataset[first.name]

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """Those of the outputs to the ``parameters``."""
        return self.groups.sensitivities(len(self.parameters))


def limits(outputs: Outputs, above: Any, below: Any, joint: str | None) -> tuple[Floats, Floats]:
    """Each output's two limits, which are infinite where it has none."""
    lows, highs = _by_variable(outputs, above), _by_variable(outputs, below)
    if missing := [name for name in outputs.template if name not in lows and name not in highs]:
        raise ValueError(
            f"There is no limit for {listing(map(repr, missing))}. Give each output one, which "
            "may be infinite."
        )
    low, high = _row(outputs, lows, -np.inf), _row(outputs, highs, np.inf)
    if np.isnan([low, high]).any():
        raise ValueError("A limit is NaN, or lacks a label. Each must cover every label.")
    if joint is None and ((low >= high) & np.isfinite(low) & np.isfinite(high)).any():
        raise ValueError(
            "above must be less than below. For the chance of lying above the one or below the "
            "other, outside a band, add joint='any'."
        )
    return low, high


def aimed_limits(outputs: Outputs, limit: Any) -> Floats:
    """The ``limit`` of a study for each output; NaN for one that has none."""
    return _row(outputs, _by_variable(outputs, limit), np.nan)


def _by_variable(outputs: Outputs, limit: Any) -> Mapping[Any, Any]:
    if limit is None:
        return {}
    if not isinstance(limit, Mapping):
        return dict.fromkeys(outputs.template, limit)
    names = list(outputs.template)
    by_label = isinstance(limit, dict) and outputs.kind == "Series" and list(limit) != names
    known = (
        list(outputs.template.get_index(outputs.template[names[0]].dims[0])) if by_label else names
    )
    if unknown := [key for key in limit if key not in known]:
        raise ValueError(
            f"There is a limit for {listing(map(repr, unknown))}, but no such output. The outputs "
            f"are {listing(map(repr, known))}."
        )
    return {names[0]: pd.Series(limit)} if by_label else limit


def _row(outputs: Outputs, given: Mapping[Any, Any], default: float) -> Floats:
    row = []
    for name, array in outputs.template.items():
        try:
            row.append(lined_up(given.get(name, default), array).ravel())
        except (IndexError, TypeError, ValueError):
            raise ValueError(
                f"A limit must be a number, or fit the values, and that for {name!r} does not fit "
                f"their shape {array.shape}. For several limits, ask once for each."
            ) from None
    return np.hstack(row)


def lined_up(limit: Any, array: xr.DataArray) -> Floats:
    """A limit in the shape of an array, by any labels that it has; NaN where it lacks one."""
    if isinstance(limit, pd.Series):
        limit = limit.reindex(array.get_index(array.dims[-1])).to_numpy()
    if isinstance(limit, pd.DataFrame):
        rows, columns = map(array.get_index, array.dims)
        limit = limit.reindex(index=rows, columns=columns).to_numpy()
    if isinstance(limit, xr.DataArray):
        limit = limit.reindex_like(array).variable.set_dims(array.sizes).values
    return np.broadcast_to(np.asarray(limit, float), array.shape)


def to_dataset(
    record: RunRecord,
    figures: Mapping[str, Floats],
    stacks: Mapping[str, tuple[str, np.ndarray, Floats]],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """A Dataset that netCDF can hold, with a variable ``<output>_<figure>`` for each pair.

    Each of the ``figures`` is one row of outputs. Each of the ``stacks`` has a dimension's name,
    its labels, and a row for each of those.
    """
    outputs = record.outputs
    taken = [*outputs.template.variables, *outputs.template.dims]
    run = free_name("run", taken)
    parts = {name: outputs.as_dataset(row) for name, row in figures.items()}
    for name, (dim, along, rows) in stacks.items():
        layout = outputs.without_attributes() if name == "sensitivity" else outputs
        parts[name] = layout.as_dataset(rows, {free_name(dim, taken): along})
    variables: dict[str, xr.DataArray] = {}
    owners = {_plain_name(label): label for label in taken if label not in outputs.template}
    for output, figure in product(outputs.template, parts):
        key = _plain_name(f"{output}_{figure}")
        if key in owners:
            raise ValueError(
                f"{output!r} and {owners[key]!r} would both be saved as {key!r}. Rename one "
                "in this result's .values, and pass that with its .draws to estimate, which makes "
                "no new run."
            )
        variables[key], owners[key] = parts[figure][output], output
    labels = {free_name(name, taken): (run, values) for name, values in record.about_runs().items()}
    dataset = xr.Dataset(variables, attrs={**outputs.template.attrs, **attrs}).assign_coords(labels)
    return storable(dataset)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """With labels and attributes that netCDF has no type for as text, and zoned times in UTC."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    variables = {}
    for name, variable in dataset.variables.items():
        values, attrs = label_values(variable), _plain_attributes(variable.attrs)
        if values.dtype == object:
            labels = pd.Index(values.ravel().tolist(), tupleize_cols=False)
            if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
                labels, attrs = labels.tz_convert(None), attrs | {"time_zone": str(labels.tz)}
            if labels.dtype.kind not in "biufmM":
                labels = np.array([str(label) for label in labels])
            values = np.asarray(labels).reshape(values.shape)
        dims = [_plain_name(dim) for dim in variable.dims]
        variables[_plain_name(name)] = xr.Variable(dims, values, attrs)
    coords = {name: variables.pop(name) for name in map(_plain_name, dataset.coords)}
    return xr.Dataset(variables, coords, _plain_attributes(dataset.attrs))


def _plain_name(name: Any) -> str:
    return str(name).replace("/", "_per_")


def _plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        numbers = (
            isinstance(value, np.ndarray | np.generic)
            and value.dtype.kind in "iuf"
            and value.ndim < 2
        )
        return value if numbers or type(value) in (str, int, float) else str(value)

    return {str(key): plain(value) for key, value in attrs.items()}
