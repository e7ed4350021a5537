"""The full draws that a function is run on, as ``estimate`` and ``propagate`` need them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.corrections import find_correction_data
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.names import describe_slice
from mcmc_psp.correction.choice import Refusals, Request
from mcmc_psp.uq.surrogate.chain import Chain


def draw_labels(draws: Draws) -> xr.Coordinates | pd.Index:
    """The coordinates along the draws, or the index of a table."""
    if draws.container.table is not None:
        return draws.container.table.index
    coords, dims = draws.dataset.coords, set(draws.layout.dims)
    others = [name for name, coord in coords.items() if not coord.dims or set(coord.dims) - dims]
    return coords.to_dataset().drop_vars(others).coords


def read_chains(
    draws: Draws,
    request: Request,
    indexes: Iterable[dict[Hashable, int]],
    advance: Advance = silent,
) -> Iterator[Chain]:
    """The draws of the slice at each index as a surrogate's inputs, corrected if so asked.

    Draws without slices have the one index ``{}``.
    """
    source, refusals = find_correction_data(draws, request, silent), Refusals()
    chains = draws.layout.chain_of(np.arange(draws.layout.count))
    for index in indexes:
        data = None if source is None else source.read(draws.layout, index)
        label = describe_slice({dim: draws.dataset.get_index(dim)[k] for dim, k in index.items()})
        chain = Chain(*draws.read(index), data, advance, partial(refusals.fit, label), chains)
        if chain.valid.nonfinite.any():
            names = listing(map(repr, draws.columns.owners(chain.valid.nonfinite)))
            warn(
                InputWarning,
                f"Columns that hold NaN or infinity were not used for the surrogate, in: {names}.",
            )
        if chain.batches.is_sorted and chain.has_equal_weights:
            warn(
                InputWarning,
                "The rows seem to be sorted, so the error bar takes them for independent draws, as "
                "a nested sampler's are. If they come from MCMC, pass them in the sampler's order.",
            )
        yield chain
    refusals.tell()
