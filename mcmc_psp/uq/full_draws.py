"""The full draws that a function is run on, opened once for ``estimate`` and ``propagate``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.corrections import find_evidence
from mcmc_psp.adapters.inputs.columns import Columns, VarNames, selection_names
from mcmc_psp.adapters.inputs.containers import Container
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.adapters.inputs.padding import with_plain_padding
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.inputs.weights import extract_weights
from mcmc_psp.correction.choice import Request
from mcmc_psp.uq.surrogate.chain import Chain


class FullDraws:
    """The parameters of one group, with any weights, or evidence for a correction."""

    def __init__(
        self,
        container: Container,
        main: str,
        layout: Layout,
        names: tuple[VarNames, str | None],
        weights: Any,
        request: Request,
        by: Dims = (),
    ) -> None:
        """``names`` is (var_names, filter_vars)."""
        request.check(weighted=weights is not None, joint=not by)
        self.container, self.weights = extract_weights(container, main, layout, weights, by)
        self.dataset, self.layout = self.container.groups[main], layout
        selected = selection_names(self.container, main, layout, *names)
        self.columns = Columns.of(self.dataset, selected, (*layout.dims, *by))
        self.labels = self.columns.labels(self.dataset)
        numbers = with_plain_padding(self.container, main, layout)
        self._numbers = numbers.groups[main]
        self._evidence = find_evidence(numbers, main, layout, request, selected, silent)

    def draw_labels(self) -> xr.Coordinates | pd.Index:
        """The coordinates along the draws, or the index of a table."""
        if self.container.table is not None:
            return self.container.table.index
        own = set(self.layout.dims)
        others = [k for k, c in self.dataset.coords.items() if not c.dims or set(c.dims) - own]
        return self.dataset.coords.to_dataset().drop_vars(others).coords

    def chain(
        self, where: Mapping[Hashable, int] | None = None, advance: Advance = silent
    ) -> Chain:
        """The chain of the slice at these positions."""

        def read(variable: Any) -> np.ndarray:
            return read_all(variable.isel(where, missing_dims="ignore"), self.layout)

        matrix = self.columns.join([read(self._numbers.variables[k]) for k in self.columns.names])
        weights = None if self.weights is None else read(self.weights)
        chain = Chain(matrix, weights, self._evidence, advance)
        if chain.valid.nonfinite.any():
            names = listing(map(repr, self.columns.owners(chain.valid.nonfinite)))
            warn(
                InputWarning,
                f"Columns that hold NaN or infinity were not used for the surrogate, in: {names}.",
            )
        return chain
