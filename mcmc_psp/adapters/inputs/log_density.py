"""Reading ``log_density=``, and telling a sampler's own density from the user's."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.alignment import one_for_each_draw
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.named_density import named_density
from mcmc_psp.adapters.inputs.reading import read_all

# The names under which samplers store the log posterior.
LP_NAMES = "lp", "lp__", "logp"  # Those of the samplers that transform their draws.
_USUAL_NAMES = *LP_NAMES, "log_prob", "lnprob", "log_post", "logpost", "log_posterior"
# These samplers work on an unconstrained scale, and store the density of that.
_TRANSFORMING_LIBRARIES = "pymc", "stan", "pyro", "nutpie", "blackjax"
_HAMILTONIAN_STATISTICS = {"diverging", "divergent__", "tree_depth", "treedepth__", "energy__"}
_ROUNDING = 5e-4  # The sd of the error in a difference of values that were rounded to 3 decimals.


class GivenDensity(NamedTuple):
    """A log density for each draw, and whether it is a sampler's own, of unconstrained draws.

    A sampler's own is as the sampler stored it, and so may have either sign.
    """

    variable: xr.Variable
    unconstrained: bool


def read_log_density(draws: Draws, given: Any) -> GivenDensity:
    """From values that are laid out like the draws, or the name of a variable."""
    dataset, statistics, layout = draws.numbers, draws.sample_stats, draws.layout

    if callable(given):
        raise TypeError(
            "log_density is a function, and would cost a run for each draw. Pass the values that "
            "the sampler stored, such as emcee's sampler.get_log_prob().T, or their name."
        )
    if isinstance(given, str):
        given = named_density(draws, given)
    if isinstance(given, xr.DataArray) and given.name in LP_NAMES and given.name in statistics:
        given = _of_last_step(given, dataset)
    variable = one_for_each_draw(given, draws, draws.by, "log_density")
    if missing := [dim for dim in draws.by if dim not in variable.dims]:
        raise ValueError(
            f"With {option('by')}, each slice needs its own log density, and this one lacks the "
            f"dimension {missing[0]!r}. Pass one that has it, or {option('gradients')} or "
            f"{option('model')}, or leave one of the two options out."
        )
    # The density that a sampler stores has no slices, so one with slices is the user's own.
    if draws.by or not _transforms_its_draws(dataset, statistics):
        return GivenDensity(variable, False)
    stored = [group[name] for group in (statistics, dataset) for name in LP_NAMES if name in group]
    if not stored:  # The statistics were left behind, so only the name is left to go by.
        return GivenDensity(variable, getattr(given, "name", None) in LP_NAMES)
    for array in (_of_last_step(array, dataset) for array in stored):
        if set(array.dims) == set(layout.dims):
            lp = one_for_each_draw(array, draws, (), "log_density")
            if _change_alike(read_all(variable, layout), read_all(lp, layout), layout.starts):
                return GivenDensity(lp, True)
    return GivenDensity(variable, False)


def _of_last_step(lp: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """PyMC gives ``lp`` a further axis if several steps compute it, and fills only the last."""
    axis = f"{lp.name}_dim_0"
    return lp.isel({axis: -1}) if axis in lp.dims and axis not in dataset.dims else lp


def _change_alike(first: np.ndarray, second: np.ndarray, starts: Integers) -> bool:
    """Whether two series are equal, up to their sign, a constant for each chain, and rounding."""
    both = np.array([first, second], float)
    both[~np.isfinite(both)] = np.nan
    changes = np.hstack([np.diff(chain) for chain in np.split(both, starts[1:-1], axis=1)])
    one, other = changes[:, ~np.isnan(changes).any(axis=0)]
    if not len(one):
        return np.array_equal(both[0], both[1], equal_nan=True)
    precision = max(np.finfo(np.result_type(a, np.float32)).eps for a in (first, second))
    tolerance = _ROUNDING + 2 * precision * np.nanmedian(np.abs(both), axis=1).max()
    return any(np.mean((one - sign * other) ** 2) <= tolerance**2 for sign in (1, -1))


def _transforms_its_draws(dataset: xr.Dataset, statistics: xr.Dataset) -> bool:
    names = {*dataset.data_vars, *statistics.data_vars}
    library = str(dataset.attrs.get("inference_library", "")).lower()
    return (
        "lp__" in names
        or not names.isdisjoint(_HAMILTONIAN_STATISTICS)
        or any(part in library for part in _TRANSFORMING_LIBRARIES)
    )


def suggested_option(draws: Draws) -> str | None:
    """The option that would correct these draws by what their sampler stored, if there is one."""
    dataset, statistics = draws.dataset, draws.sample_stats
    names = [name for name in _USUAL_NAMES if name in statistics or name in dataset]
    if not _transforms_its_draws(dataset, statistics):
        return option("log_density", names[0]) if names else None
    # If PyMC called another library's sampler, it has marked only the groups that hold the data.
    groups = draws.container.groups.values()
    from_pymc = any(group.attrs.get("inference_library") == "pymc" for group in groups)
    return "model=" if from_pymc and (names or "accept" in statistics) else None
