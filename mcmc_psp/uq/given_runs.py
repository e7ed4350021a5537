"""The draws at which ``estimate`` was given values: a result of ``thin_psp``, or any subset."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Mask
from mcmc_psp.adapters.inputs.containers import DrawGroup, open_container, open_group
from mcmc_psp.adapters.inputs.draws import Draws, ReadOptions, open_draws
from mcmc_psp.adapters.inputs.unlabelled import is_array
from mcmc_psp.adapters.outputs.by_values import find_by_values
from mcmc_psp.adapters.outputs.groups import find_drawn_group
from mcmc_psp.adapters.outputs.provenance import check_index_survived, find_rows
from mcmc_psp.adapters.outputs.record import PreviousResult, read_previous


@dataclass(frozen=True)
class GivenRuns:
    """The full draws, the user's subset of them, and its ``rows`` among them."""

    draws: Draws
    subset: PreviousResult
    rows: xr.DataArray

    @property
    def is_whole_result(self) -> bool:
        """Whether the subset is all of a result of ``thin_psp``, and so was chosen to be even."""
        settings = self.subset.settings
        is_aimed = settings.get("focused") or "aimed" in settings
        return settings.get("n") == self.subset.layout.count and not is_aimed

    @property
    def is_representative(self) -> Mask:
        """All the runs, but for those that ``propagate`` has recorded as aimed."""
        settings, marks = self.subset.settings, np.ones(self.subset.layout.count, bool)
        if settings.get("n") == len(marks):
            marks[json.loads(settings.get("aimed", "[]"))] = False
        return marks


def find_runs(full: Any, thinned: Any, options: ReadOptions, group: str | None) -> GivenRuns:
    """By the record of the thinning if that holds, or else by the draws' values.

    Without a ``group``, the draws are in the one that the record names.
    """
    try:
        main, subset, rows = _by_record(full, thinned, options, group)
    except (ValueError, TypeError) as error:
        failure = error
    else:
        return GivenRuns(Draws.of(main, replace(options, by=rows.dims[:-1])), subset, rows)
    draws = open_draws(full, options, "full")
    return GivenRuns(draws, *find_by_values(draws, thinned, options, "thinned", failure))


def _by_record(
    full: Any, thinned: Any, options: ReadOptions, group: str | None
) -> tuple[DrawGroup, PreviousResult, xr.DataArray]:
    previous = read_previous(thinned, "thinned", options.stated.as_memory())
    if not previous.settings.get("joint", 1):
        raise ValueError("thinned comes from per_variable=True, and has no joint draws to run.")
    if group is not None:
        previous = replace(previous, settings=previous.settings | {"group": group})
    if options.sample_dims is None and not is_array(full):
        container = open_container(full, "full", previous.layout.out_dims, options.stated)
        main = find_drawn_group(container, previous)
    else:
        name = previous.settings.get("group", options.group)
        main = open_group(full, "full", name, options.sample_dims, options.stated)
    rows = find_rows(previous, main, "names")
    if isinstance(thinned, pd.DataFrame | pd.Series):
        check_index_survived(rows, main.layout)
    return main, previous, rows
