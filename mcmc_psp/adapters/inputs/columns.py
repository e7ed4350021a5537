"""Variables as the columns of a matrix: which ones, in what order, and with what weight."""

from __future__ import annotations

import itertools
import json
import math
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import check_option, listing
from mcmc_psp._utils.options import option, option_name
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import DrawGroup
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.adapters.names import natural_order, split_element, variable_of
from mcmc_psp.adapters.tables.roles import Role, statistics_warning
from mcmc_psp.kernels import recipe

VarNames = Hashable | Sequence[Hashable] | None
# The attribute that lists a file's columns that became labels, under other names.
SET_ASIDE = "label_columns"


def _match_names(group: DrawGroup, var_names: VarNames, filter_vars: str | None) -> list[Hashable]:
    """The names that ``var_names`` asks for, as in ArviZ; a leading ``~`` excludes.

    It is no error to exclude a column that is already set aside as a label or a statistic.
    """
    check_option("filter_vars", filter_vars, [None, "like", "regex"])
    names, set_aside = list(group.dataset.data_vars), _set_aside(group)
    if var_names is None:
        return names
    alone = isinstance(var_names, str) or not isinstance(var_names, Iterable)
    patterns = [var_names] if alone else list(var_names)  # type: ignore[call-overload]
    wanted: set[Hashable] = set()
    unwanted: set[Hashable] = set()
    for pattern in patterns:
        negated = isinstance(pattern, str) and pattern.startswith("~") and pattern not in names
        matches = _matching(names, str(pattern)[1:] if negated else pattern, filter_vars)
        if not matches and not (negated and _matching(set_aside, str(pattern)[1:], filter_vars)):
            raise ValueError(
                f"var_names has {pattern!r}, which matches no variable in {group.where}. "
                + _choices(names, str(pattern).removeprefix("~"))
            )
        (unwanted if negated else wanted).update(matches)
    if patterns and not wanted:
        wanted = set(names)
    return [name for name in names if name in wanted and name not in unwanted]


def _choices(names: list[Hashable], pattern: str) -> str:
    variable, indices = split_element(pattern)
    if indices and variable in names:
        return (
            f"It takes whole variables, such as {variable!r}. To leave out some columns of a "
            f"table, name those in {option_name('statistics')}."
        )
    return f"Choose from: {listing(names, most=20)}."


def _matching(names: list[Hashable], pattern: Hashable, filter_vars: str | None) -> list[Hashable]:
    if filter_vars is None:
        if pattern in ("chain", "draw") and pattern not in names:
            pattern = f"{pattern}_"  # A table's parameter of that name gave way to the labels.
        return [name for name in names if pattern in (name, split_element(name)[0])]
    try:
        search = re.compile(re.escape(str(pattern)) if filter_vars == "like" else str(pattern))
    except re.error as error:
        raise ValueError(
            f"{pattern!r} is not a regular expression: {error}. Mend it, or use "
            f"{option('filter_vars', 'like')}."
        ) from None
    return [name for name in names if search.search(str(name))]


def numeric_names(dataset: xr.Dataset, layout: Layout) -> list[Hashable]:
    """The variables that hold numbers for every draw."""
    return [
        name
        for name in dataset.data_vars
        if isinstance((variable := dataset.variables[name]).dtype, np.dtype)
        and variable.dtype.kind in "biufc"
        and variable.size
        and set(layout.dims) <= set(variable.dims)
    ]


def _set_aside(group: DrawGroup) -> list[Hashable]:
    if group.container.roles is not None:
        return list(group.container.roles.of)
    labels = json.loads(group.dataset.attrs.get(SET_ASIDE, "[]"))
    return [*group.container.groups.get("sample_stats", ()), *labels]


def selection_names(
    group: DrawGroup, var_names: VarNames, filter_vars: str | None
) -> list[Hashable]:
    """The numeric variables asked for. By default a table's sampler columns are not among them."""
    container, dataset, where = group.container, group.dataset, group.where
    names = _match_names(group, var_names, filter_vars)
    if (roles := container.roles) is not None:
        patterns = {str(pattern) for pattern in np.atleast_1d(np.array(var_names, object))}
        left_out = {
            name for name in container.statistics.intersection(names) if str(name) not in patterns
        }
        names = [name for name in names if name not in left_out]
        for message in roles.warnings:
            warn(InputWarning, message)
        if unconfirmed := [name for name in roles.unconfirmed_statistics if name in left_out]:
            sure = [name for name in roles.having(Role.STATISTIC) if name not in unconfirmed]
            warn(InputWarning, statistics_warning(unconfirmed, sure))
    numeric = set(numeric_names(dataset, group.layout))
    if not numeric.intersection(names):
        raise ValueError(
            f"There is nothing numeric to select by in {where}, among: {listing(names)}. Give it, "
            f"or name in {option_name('var_names')}, a variable that has a number for "
            "every draw."
        )
    return [name for name in names if name in numeric]


@dataclass(frozen=True)
class VariableColumns:
    """One variable's columns. If it is not ``selected``, it only helps to recognise padding."""

    name: Hashable
    dims: Dims
    shape: tuple[int, ...]
    dtype: np.dtype
    selected: bool = True

    @property
    def width(self) -> int:
        """How many real columns it takes."""
        return math.prod(self.shape) * (2 if self.dtype.kind == "c" else 1)


@dataclass(frozen=True)
class Columns:
    """The variables that make up a row of the matrix, side by side."""

    variables: tuple[VariableColumns, ...]

    @classmethod
    def of(cls, dataset: xr.Dataset, names: Iterable[Hashable], outer_dims: Dims) -> Columns:
        """Columns for the named variables, less the dimensions of draws and slices."""
        variables = []
        for name in names:
            variable = dataset.variables[name]
            inner = {dim: size for dim, size in variable.sizes.items() if dim not in outer_dims}
            variables.append(
                VariableColumns(name, tuple(inner), tuple(inner.values()), variable.dtype)
            )
        return cls(tuple(variables))

    @classmethod
    def for_selection(
        cls, dataset: xr.Dataset, names: list[Hashable], layout: Layout, by: Dims
    ) -> Columns:
        """The named variables, sorted because a store may reorder them, and one more column.

        That column is one number of a variable that is not named. A draw whose named variables
        are all NaN is then padding only if this number is NaN too.
        """
        variables = cls.of(dataset, sorted(names, key=natural_order), (*layout.dims, *by)).variables
        if others := set(numeric_names(dataset, layout)).difference(names):
            name = min(others, key=lambda name: (dataset.variables[name].size, str(name)))
            variables += (VariableColumns(name, (), (), dataset.variables[name].dtype, False),)
        return cls(variables)

    @property
    def names(self) -> list[Hashable]:
        """The selected variables."""
        return [part.name for part in self.variables if part.selected]

    @property
    def width(self) -> int:
        """How many columns there are."""
        return sum(part.width for part in self.variables)

    def spans(self) -> list[slice]:
        """Each variable's columns."""
        ends = [0, *itertools.accumulate(part.width for part in self.variables)]
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def weights(self) -> Floats:
        """How much each column counts. ``x[0]`` and ``x[1]`` of a table count as one variable."""
        numbers, widths = self.variable_numbers(), [part.width for part in self.variables]
        selected = np.repeat([part.selected for part in self.variables], widths)
        sizes = np.bincount(numbers, selected).clip(1)[numbers]
        return np.asarray(selected * sizes**recipe.VARIABLE_SIZE_EXPONENT)

    def variable_numbers(self) -> Integers:
        """For each column, a number that it shares with the other elements of its variable."""
        numbers: dict[Hashable, int] = {}
        own = [numbers.setdefault(variable_of(part.name), len(numbers)) for part in self.variables]
        return np.repeat(own, [part.width for part in self.variables])

    def data(self, dataset: xr.Dataset, outer_dims: Dims) -> list[xr.Variable]:
        """The data of each variable, not yet loaded."""
        variables = []
        for part in self.variables:
            variable = dataset.variables[part.name]
            surplus = set(variable.dims) - {*outer_dims, *part.dims}
            variables.append(variable.isel(dict.fromkeys(surplus, 0)) if surplus else variable)
        return variables

    def owners(self, mask: np.ndarray) -> list[Hashable]:
        """The variables that have a column in the mask."""
        pairs = zip(self.variables, self.spans(), strict=True)
        return [part.name for part, span in pairs if mask[span].any()]

    @staticmethod
    def join(arrays: Sequence[np.ndarray]) -> np.ndarray:
        """One (rows, *shape) array for each variable, side by side."""
        parts = [array.reshape(len(array), -1) for array in arrays]
        parts = [
            np.ascontiguousarray(part).view(part.real.dtype) if part.dtype.kind == "c" else part
            for part in parts
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def split(self, points: np.ndarray, *, cast: bool = True) -> dict[Hashable, np.ndarray]:
        """The inverse of ``join``, for any leading dimensions, and for Dask arrays too."""
        arrays = {}
        for part, span in zip(self.variables, self.spans(), strict=True):
            values = points[..., span]
            if part.dtype.kind == "c":
                values = values[..., ::2] + 1j * values[..., 1::2]
            values = values.reshape((*values.shape[:-1], *part.shape))
            arrays[part.name] = values.astype(part.dtype) if cast else values
        return arrays

    def labels(self, dataset: xr.Dataset) -> list[str]:
        """A name for each column, as ArviZ writes it: ``theta[Choate]``."""
        labels = []
        for part in self.variables:
            for key in itertools.product(*(dataset.get_index(dim) for dim in part.dims)):
                label = f"{part.name}[{', '.join(map(str, key))}]" if key else str(part.name)
                labels += [f"{label}.real", f"{label}.imag"] if part.dtype.kind == "c" else [label]
        return labels
