"""What an estimate shares with the probabilities that are asked of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.uq.results.cautions import study_cautions
from mcmc_psp.uq.results.effects import shapley_effects
from mcmc_psp.uq.results.failures import describe_failures
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.label_matching import index_coordinates
from mcmc_psp.uq.runs.output_labels import DrawLayout, Outputs


@dataclass(frozen=True)
class Study:
    """The runs, and where they came from.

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
        The exception of each run that was skipped, by its row.
    """

    groups: OutputGroups
    like_values: DrawLayout
    parameters: list[str]
    layout: Layout
    labels: xr.Coordinates | pd.Index
    draws: Any
    rows: Integers | None
    errors: dict[int, str]

    @property
    def outputs(self) -> Outputs:
        """The layout of one draw's values."""
        return self.like_values.outputs

    def about_runs(self) -> dict[str, np.ndarray]:
        """Each run's labels in the full draws, and any exception."""
        if self.rows is None:
            return {}
        return {
            "source_chain": self.layout.chain_labels(self.rows),
            "source_draw": self.layout.draw_labels(self.rows),
            "error": np.array([self.errors.get(row, "") for row in self.rows.tolist()]),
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
    def effects(self) -> tuple[Floats, Floats]:
        """The (parameters, outputs) Shapley effects, and the share of each output explained."""
        width = len(self.parameters)
        found = self.groups.gather(width + 1, lambda _, part: shapley_effects(part, width))
        return found[:-1], found[-1]

    @cached_property
    def cautions(self) -> list[str]:
        """The reasons to doubt every answer from these runs."""
        groups, inputs, names = self.groups, np.empty((0, 0)), []
        if self.rows is not None and groups.parts:
            chain = groups.parts[0][1].chain
            inputs = chain.valid.sample.values(chain.positions(self.rows))
            names = [self.parameters[j] for j in chain.columns]
        errors = list(self.about_runs().get("error", []))
        failures = describe_failures(
            groups.values, self.outputs.labels(), list(map(str, errors)), inputs, names
        )
        return [*failures, *study_cautions(groups, self.outputs)]
