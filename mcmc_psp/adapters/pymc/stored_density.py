"""Whether draws are those of a model, by the log density that the sampler stored with each."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.layout import Layout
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

# Log densities whose difference has this sd give means that differ by at most as many sds. That
# is the error of a chain of 100,000 independent draws.
_TOLERANCE = 0.003
_FEWEST_DRAWS = 3  # The constant is free, so fewer could agree by chance.
_STATISTICS_OF_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}


def is_from_bambi(dataset: xr.Dataset) -> bool:
    """Whether Bambi has marked these draws as its own."""
    return dataset.attrs.get("modeling_interface") == "bambi"


def is_from_nuts_alone(statistics: xr.Dataset) -> bool:
    """Whether PyMC's NUTS was the only step. A later step moves a draw after ``lp`` is stored."""
    return (
        statistics.attrs.get("inference_library") == "pymc"
        and "tree_depth" in statistics
        and has_one_step(statistics)
    )


def stored_log_density(statistics: xr.Dataset, layout: Layout) -> np.ndarray | None:
    """One for each row; None unless the statistics have it for exactly these draws."""
    name = "lp" if "lp" in statistics else "logp"  # The second is nutpie's name.
    if name not in statistics or set(statistics[name].dims) != set(layout.dims):
        return None
    own = layout_like(statistics[[name]], layout, "sample_stats")
    if own is None or not own.matches(layout):
        return None
    return read_all(statistics.variables[name], own)


def has_one_step(statistics: xr.Dataset) -> bool:
    """Whether no later step can have moved a draw after its ``lp`` was stored."""
    return not _STATISTICS_OF_OTHER_STEPS & set(statistics.data_vars)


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


def densities_agree(stored: np.ndarray, computed: Floats, draws: list[np.ndarray]) -> bool:
    """Whether two log densities differ by a constant and by rounding, and by nothing else."""
    if len(stored) < _FEWEST_DRAWS or not np.isfinite([stored, computed]).all():
        return False
    precision = max(
        np.finfo(a.dtype).eps for a in (computed, stored, *draws) if a.dtype.kind == "f"
    )
    tolerance = _TOLERANCE + 4 * precision * np.abs(computed).max()
    # Some samplers store the potential energy, which has the other sign.
    return bool(min(np.std(computed - stored), np.std(computed + stored)) <= tolerance)
