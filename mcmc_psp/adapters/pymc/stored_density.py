"""What a sampler's statistics say of the log density of its draws."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.log_density import LP_NAMES
from mcmc_psp.adapters.inputs.reading import read_all

BAMBI_REMEDY = (
    "Build it with bambi.Model(..., center_predictors=False), fit it by NUTS with "
    "omit_offsets=False, and pass the whole result with model=model.backend.model"
)
BAMBI_MISMATCH = (
    "These draws are from Bambi, and their stored log density does not show them to be those of "
    "this model. By default Bambi shifts the intercept and drops the offsets after sampling. "
    + BAMBI_REMEDY
)

_NUTS_OF_PM_SAMPLE = "pymc", "nutpie", "numpyro", "blackjax"
_STATISTICS_OF_NUTS = {"tree_depth", "depth", "diverging"}
_STATISTICS_OF_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}


def is_from_bambi(dataset: xr.Dataset) -> bool:
    """Whether Bambi has marked these draws as its own."""
    return dataset.attrs.get("modeling_interface") == "bambi"


def is_from_nuts_alone(dataset: xr.Dataset, statistics: xr.Dataset) -> bool:
    """Whether the only step was a NUTS that PyMC can call, and that so works on PyMC's scale.

    The density of another program, such as Stan, may differ from PyMC's by a transform's Jacobian.
    """
    library = (dataset.attrs | statistics.attrs).get("inference_library")
    return (
        library in (None, *_NUTS_OF_PM_SAMPLE)
        and not _STATISTICS_OF_NUTS.isdisjoint(statistics.data_vars)
        and has_one_step(statistics)
    )


def stored_log_density(statistics: xr.Dataset, layout: Layout) -> np.ndarray | None:
    """One for each row, of either sign; None unless the statistics have it for these very draws."""
    name = _lp_name(statistics)
    if name is None or set(statistics[name].dims) != set(layout.dims):
        return None
    own = layout_like(statistics[[name]], layout, "sample_stats")
    if own is None or not own.matches(layout):
        return None
    return read_all(statistics.variables[name], own)


def has_one_step(statistics: xr.Dataset) -> bool:
    """Whether nothing shows that a later step may have moved a draw after its ``lp`` was stored."""
    if _STATISTICS_OF_OTHER_STEPS & set(statistics.data_vars):
        return False
    if (name := _lp_name(statistics)) is None:
        return True
    # PyMC has a column for each step that computes lp, and leaves it 0 unless that step came last.
    lp = statistics[name]
    return lp.ndim <= 2 and bool(np.nan_to_num(lp.values).any())


def _lp_name(statistics: xr.Dataset) -> str | None:
    return next((name for name in LP_NAMES if name in statistics), None)


def density_from_acceptance(
    statistics: xr.Dataset, layout: Layout, points: Floats
) -> Floats | None:
    """The log density up to a constant for each chain, if the sampler's statistics give it.

    A differential-evolution step proposes symmetrically, and moves all its variables at once. So
    ``accept`` is the ratio of two densities, and its logarithms add up over the accepted moves.
    """
    names = ["accept", "accepted", "lambda"]
    if any(
        name not in statistics or set(statistics[name].dims) != set(layout.dims) for name in names
    ):
        return None
    own = layout_like(statistics[names], layout, "sample_stats")
    if own is None or not own.matches(layout) or {"lp", "nstep_in", "p_jump"} & set(statistics):
        return None
    ratio, accepted = (read_all(statistics.variables[name], own) for name in names[:2])
    moved = np.append(False, (np.abs(np.diff(points, axis=0)) > 0).any(axis=1))
    follows = np.isfinite(points).all(axis=1)
    follows[layout.starts[:-1]] = False
    # A stride of the chain, or a second step method, has moves that these ratios leave out.
    if (moved & follows & (accepted != 1)).any() or not (follows & ~moved).any():
        return None
    with np.errstate(divide="ignore"):
        steps = np.log(np.where(moved & follows, ratio, 1))
    return np.hstack([np.cumsum(part) for part in np.split(steps, layout.starts[1:-1])])
