"""Reading ``log_density=``, and telling a sampler's own density from the user's."""

from __future__ import annotations

from typing import Any, NamedTuple

import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.alignment import one_for_each_draw
from mcmc_psp.adapters.inputs.draws import Draws

# The names under which samplers store the log posterior.
_LP_NAMES = "lp", "lp__", "logp"  # Those of the samplers that transform their draws.
_USUAL_NAMES = *_LP_NAMES, "log_prob", "lnprob", "log_post", "logpost", "log_posterior"
# These samplers work on an unconstrained scale, and store the density of that.
_TRANSFORMING_LIBRARIES = "pymc", "stan", "pyro", "nutpie", "blackjax"
_HAMILTONIAN_STATISTICS = {"diverging", "divergent__", "tree_depth", "treedepth__", "energy__"}


class GivenDensity(NamedTuple):
    """A log density for each draw, and whether it is a sampler's own, of unconstrained draws."""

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
        given = _named_variable(dataset, statistics, given)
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
    stored = [group[name] for group in (statistics, dataset) for name in _LP_NAMES if name in group]
    if not stored:  # The statistics were left behind, so only the name is left to go by.
        return GivenDensity(variable, getattr(given, "name", None) in _LP_NAMES)
    samplers = (
        one_for_each_draw(array, draws, (), "log_density")
        for array in stored
        if set(array.dims) == set(layout.dims)
    )
    return GivenDensity(
        variable, any(lp.transpose(*variable.dims).equals(variable) for lp in samplers)
    )


def _named_variable(dataset: xr.Dataset, statistics: xr.Dataset, name: str) -> xr.DataArray:
    for group in dataset, statistics:
        if name in group.variables:
            return group[name]
    raise ValueError(
        f"{option('log_density', name)} names no variable. Choose from: "
        f"{listing([*statistics, *dataset], most=20)}."
    )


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
    from_pymc = dataset.attrs.get("inference_library") == "pymc"
    return "model=" if from_pymc and (names or "accept" in statistics) else None
