"""The way in: every call that reads a chain starts with `open_draws`, and passes on its result."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Mask
from mcmc_psp.adapters.inputs.columns import Columns, VarNames, selection_names
from mcmc_psp.adapters.inputs.containers import DrawGroup, open_group
from mcmc_psp.adapters.inputs.layout import Dims, SampleDims
from mcmc_psp.adapters.inputs.padding import hidden_padding, with_nan_at
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.inputs.weights import extract_weights
from mcmc_psp.adapters.tables.roles import Stated


@dataclass(frozen=True)
class ReadOptions:
    """The options that say how to read the draws. ``stated`` has the roles of a table's columns."""

    var_names: VarNames = None
    filter_vars: str | None = None
    group: str = "posterior"
    sample_dims: SampleDims = None
    weights: Any = None
    stated: Stated = field(default_factory=Stated)
    by: Dims = ()


@dataclass(frozen=True)
class Draws(DrawGroup):
    """A group of draws, with all that a call needs to read them. No values need be in memory yet.

    Attributes
    ----------
    names
        The numeric variables that were asked for.
    by
        The dimensions whose slices each have their own draws.
    weights
        One for each draw, if there are any. The variable that held them has left the container.
    padding
        The rows that are no draws, although an integer variable has a number there.
    names_were_given
        Whether the user named the variables, and did not merely leave some out.
    """

    names: list[Hashable]
    by: Dims = ()
    weights: xr.Variable | None = None
    padding: Mask | None = None
    names_were_given: bool = False

    @classmethod
    def of(cls, group: DrawGroup, options: ReadOptions) -> Draws:
        """Find the weights, the variables and the padding of a group."""
        group, weights = extract_weights(group, options.weights, options.by)
        names = selection_names(group, options.var_names, options.filter_vars)
        padding = hidden_padding(group)
        patterns = np.atleast_1d(np.array(options.var_names, object))
        given = any(name is not None and not str(name).startswith("~") for name in patterns)
        where = group.container, group.name, group.layout
        return cls(*where, names, options.by, weights, padding, given)

    @cached_property
    def numbers(self) -> xr.Dataset:
        """The dataset to compute with, whose padding is all NaN. Results copy from ``dataset``."""
        return with_nan_at(self.padding, self.dataset, self.layout)

    @property
    def columns(self) -> Columns:
        """The columns of one slice's matrix."""
        return Columns.of(self.dataset, self.names, (*self.layout.dims, *self.by))

    def read(
        self, index: dict[Hashable, int] | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The (rows, columns) matrix and the weights; with ``by``, of the slice at ``index``."""

        def read(variable: xr.Variable) -> np.ndarray:
            return read_all(variable.isel(index, missing_dims="ignore"), self.layout)

        matrix = self.columns.join([read(self.numbers.variables[name]) for name in self.names])
        return matrix, None if self.weights is None else read(self.weights)


def open_draws(data: Any, options: ReadOptions, role: str = "data") -> Draws:
    """Open any supported object, without copying or changing it. Messages call it ``role``."""
    group = open_group(data, role, options.group, options.sample_dims, options.stated)
    return Draws.of(group, options)
