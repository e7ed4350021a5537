"""The part of the command's summary that says which variables steered the selection."""

from __future__ import annotations

import json
import re

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import RECORD_GROUP
from mcmc_psp.adapters.inputs.layout import Dims


def selected_by(thinned: xr.DataTree, group: str, dims: Dims, warned: list[str]) -> str:
    """A clause that names those variables; empty if the warnings leave none that is sure.

    The record lists the variables that were offered. Only the warnings of the call say which of
    them could not be used. ``dims`` are the result's sample dimensions.
    """
    unused = " ".join(message for message in warned if "did not steer the choice" in message)
    is_cut_short = re.search(r" and \d+ more", unused)
    if is_cut_short or any("nothing to steer by" in message for message in warned):
        return ""
    offered = json.loads(thinned[RECORD_GROUP].attrs["var_names"])
    whole = [name for name in offered if repr(name) not in unused]
    kept = thinned[group].dataset
    partly = [name for name in offered if name not in whole and _has_finite_part(kept[name], dims)]
    parts = [listing(whole)] if whole else []
    if partly:
        parts.append(f"any finite columns of {listing(partly)}")
    return f", selected by {' and '.join(parts)}" if parts else ""


def _has_finite_part(kept: xr.DataArray, dims: Dims) -> bool:
    """Whether a variable has several columns, of which one is finite in the kept draws."""
    finite = xr.apply_ufunc(np.isfinite, kept, dask="allowed").all(dims)
    return finite.size > 1 and bool(finite.any())
