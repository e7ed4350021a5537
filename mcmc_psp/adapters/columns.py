"""Variables as the columns of a matrix: which ones, in what order, and with what say."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import check_option, listing
from mcmc_psp.adapters.containers import Container, describe_group
from mcmc_psp.adapters.layout import Dims, Layout
from mcmc_psp.adapters.names import is_sampler_column, natural_order, split_element

VarNames = Hashable | Sequence[Hashable] | None


def match_names(
    names: Iterable[Hashable], var_names: VarNames, filter_vars: str | None, where: str
) -> list[Hashable]:
    """The names that ``var_names`` asks for, as in ArviZ; a leading ``~`` excludes."""
    check_option("filter_vars", filter_vars, [None, "like", "regex"])
    names = list(names)
    if var_names is None:
        return names
    alone = isinstance(var_names, str) or not isinstance(var_names, Iterable)
    patterns = [var_names] if alone else list(var_names)  # type: ignore[call-overload]
    wanted: set[Hashable] = set()
    unwanted: set[Hashable] = set()
    for pattern in patterns:
        negated = isinstance(pattern, str) and pattern.startswith("~") and pattern not in names
        found = _matching(names, str(pattern)[1:] if negated else pattern, filter_vars)
        if not found:
            raise ValueError(
                f"var_names has {pattern!r}, which matches no variable in {where}. "
                f"Choose from: {listing(names, most=20)}."
            )
        (unwanted if negated else wanted).update(found)
    if unwanted and not wanted:
        wanted = set(names)
    return [name for name in names if name in wanted and name not in unwanted]


def _matching(names: list[Hashable], pattern: Hashable, filter_vars: str | None) -> list[Hashable]:
    if filter_vars is None:
        return [name for name in names if pattern in (name, split_element(name)[0])]
    try:
        search = re.compile(re.escape(str(pattern)) if filter_vars == "like" else str(pattern))
    except re.error as error:
        raise ValueError(
            f"{pattern!r} is not a regular expression: {error}. Mend it, or use filter_vars='like'."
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


def steering_names(
    container: Container, group: str, layout: Layout, var_names: VarNames, filter_vars: str | None
) -> list[Hashable]:
    """The numeric variables asked for. By default a table's sampler columns are not among them."""
    dataset, where = container.groups[group], describe_group(group)
    names = match_names(dataset.data_vars, var_names, filter_vars, where)
    if container.table is not None:
        patterns = {str(pattern) for pattern in np.atleast_1d(np.array(var_names, object))}
        names = [name for name in names if name in patterns or not is_sampler_column(name)]
    numeric = set(numeric_names(dataset, layout))
    if not numeric.intersection(names):
        raise ValueError(
            f"There is nothing numeric to steer by in {where}, among: {listing(names)}. Give it, "
            f"or name in var_names, a variable that has a number for every draw."
        )
    return [name for name in names if name in numeric]


@dataclass(frozen=True)
class Field:
    """One variable's part of a draw. One that does not steer only tells padding from draws."""

    name: Hashable
    dims: Dims
    shape: tuple[int, ...]
    dtype: np.dtype
    steers: bool = True

    @property
    def width(self) -> int:
        """How many real columns it takes."""
        return math.prod(self.shape) * (2 if self.dtype.kind == "c" else 1)


@dataclass(frozen=True)
class Columns:
    """The fields that make up a row of the matrix."""

    fields: tuple[Field, ...]

    @classmethod
    def of(cls, dataset: xr.Dataset, names: Iterable[Hashable], outer_dims: Dims) -> Columns:
        """Columns for the named variables, less the dimensions of draws and slices."""
        fields = []
        for name in names:
            variable = dataset.variables[name]
            inner = {dim: size for dim, size in variable.sizes.items() if dim not in outer_dims}
            fields.append(Field(name, tuple(inner), tuple(inner.values()), variable.dtype))
        return cls(tuple(fields))

    @classmethod
    def for_steering(
        cls, dataset: xr.Dataset, names: list[Hashable], others: list[Hashable], outer_dims: Dims
    ) -> Columns:
        """Steering columns, sorted because stores reorder variables, and one witness.

        A NaN in the steering variables is padding only if the witness, one number of another
        variable, is NaN too.
        """
        fields = cls.of(dataset, sorted(names, key=natural_order), outer_dims).fields
        if others:
            name = min(others, key=lambda name: (dataset.variables[name].size, str(name)))
            fields += (Field(name, (), (), dataset.variables[name].dtype, steers=False),)
        return cls(fields)

    @property
    def width(self) -> int:
        """How many columns there are."""
        return sum(field.width for field in self.fields)

    def spans(self) -> list[slice]:
        """Each field's columns."""
        ends = [0, *itertools.accumulate(field.width for field in self.fields)]
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def shares(self) -> Floats:
        """Each column's say: size ** -0.5 of its variable, so no long vector drowns a scalar."""
        bases = [split_element(field.name)[0] for field in self.fields]
        sizes: Counter[Hashable] = Counter()
        for base, field in zip(bases, self.fields, strict=True):
            sizes[base] += field.width
        shares = [f.steers * sizes[b] ** -0.5 for b, f in zip(bases, self.fields, strict=True)]
        return np.repeat(shares, [field.width for field in self.fields])

    def variables(self, dataset: xr.Dataset, outer_dims: Dims) -> list[xr.Variable]:
        """The data of each field, not yet loaded."""
        found = []
        for field in self.fields:
            variable = dataset.variables[field.name]
            surplus = set(variable.dims) - {*outer_dims, *field.dims}
            found.append(variable.isel(dict.fromkeys(surplus, 0)) if surplus else variable)
        return found

    def owners(self, mask: np.ndarray) -> list[Hashable]:
        """The variables that have a column in the mask."""
        pairs = zip(self.fields, self.spans(), strict=True)
        return [field.name for field, span in pairs if mask[span].any()]

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """One (rows, *shape) array for each field, side by side."""
        parts = [array.reshape(len(array), -1) for array in arrays]
        parts = [
            np.ascontiguousarray(part).view(part.real.dtype) if part.dtype.kind == "c" else part
            for part in parts
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def split(self, points: np.ndarray, *, cast: bool = True) -> dict[Hashable, np.ndarray]:
        """The inverse of ``join``, for any leading dimensions, and for Dask arrays too."""
        arrays = {}
        for field, span in zip(self.fields, self.spans(), strict=True):
            part = points[..., span]
            if field.dtype.kind == "c":
                part = part[..., ::2] + 1j * part[..., 1::2]
            part = part.reshape(*part.shape[:-1], *field.shape)
            arrays[field.name] = part.astype(field.dtype) if cast else part
        return arrays

    def labels(self, dataset: xr.Dataset) -> list[str]:
        """A name for each column, as ArviZ writes it: ``theta[Choate]``."""
        labels = []
        for field in self.fields:
            for key in itertools.product(*(dataset.get_index(dim) for dim in field.dims)):
                label = f"{field.name}[{', '.join(map(str, key))}]" if key else str(field.name)
                labels += [f"{label}.real", f"{label}.imag"] if field.dtype.kind == "c" else [label]
        return labels
