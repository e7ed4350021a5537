"""emcee's sampler, or one of its backends, as groups with a chain for each walker."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr


def is_ensemble(data: Any) -> bool:
    """Whether an object hands out its draws as emcee's do. emcee itself need not be installed."""
    return all(callable(getattr(data, method, None)) for method in ("get_chain", "get_log_prob"))


def ensemble_to_tree(sampler: Any) -> xr.DataTree:
    """The parameters as ``x``, and their log density as ``lp``, as `read_draws` names them."""
    if not getattr(sampler, "iteration", 1):
        raise ValueError("The sampler has no draws yet. Run it first.")
    draws, lp = (
        np.asarray(a).swapaxes(0, 1) for a in (sampler.get_chain(), sampler.get_log_prob())
    )
    dims = "chain", "draw", "x_dim_0"
    labels = {dim: np.arange(size) for dim, size in zip(dims, draws.shape, strict=True)}
    statistics = xr.Dataset({"lp": (dims[:2], lp)}, {dim: labels[dim] for dim in dims[:2]})
    posterior = xr.Dataset({"x": (dims, draws)}, labels)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
