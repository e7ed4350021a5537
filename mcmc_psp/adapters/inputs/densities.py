"""``log_density=``, as the arrays that the correction needs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.alignment import one_for_each_draw
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.correction.density.densities import Densities

# The names under which samplers store the log posterior.
_USUAL_NAMES = "lp", "lp__", "logp", "log_prob", "lnprob", "log_post", "logpost", "log_posterior"
# These samplers work on an unconstrained scale, and store the density of that.
_TRANSFORMING_LIBRARIES = "pymc", "stan", "pyro", "nutpie", "blackjax"
_HAMILTONIAN_STATISTICS = {"diverging", "divergent__", "tree_depth", "treedepth__", "energy__"}


class GivenDensity(NamedTuple):
    """A log density for each row, and whether it is a sampler's own, of unconstrained draws."""

    values: Floats
    unconstrained: bool


def read_log_density(draws: Draws, given: Any) -> GivenDensity:
    """From values that are laid out like the draws, or the name of a variable."""
    dataset, statistics, layout = draws.numbers, draws.sample_stats, draws.layout

    def read(values: Any) -> Floats:
        variable = one_for_each_draw(values, draws, (), "log_density")
        return read_all(variable, layout).astype(float)

    if callable(given):
        raise TypeError(
            "log_density is a function, and would cost a run for each draw. Pass the values that "
            "the sampler stored, such as emcee's sampler.get_log_prob().T, or their name."
        )
    if isinstance(given, str):
        given = _named_variable(dataset, statistics, given)
    values = read(given)
    if not _transforms_its_draws(dataset, statistics):
        return GivenDensity(values, False)
    stored = [
        group[name] for group in (statistics, dataset) for name in _USUAL_NAMES[:3] if name in group
    ]
    if not stored:  # The statistics were left behind, so only the name is left to go by.
        return GivenDensity(values, getattr(given, "name", None) in _USUAL_NAMES[:3])
    own = [read(array) for array in stored if set(array.dims) == set(layout.dims)]
    return GivenDensity(values, any(np.array_equal(values, lp, equal_nan=True) for lp in own))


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


def given_densities(draws: Draws, values: Floats) -> Densities:
    """All the variables that the density may depend on, with those that were asked for marked."""
    dataset, layout, selected = draws.numbers, draws.layout, draws.names
    statistics = draws.container.statistics
    names = [
        name
        for name in numeric_names(dataset, layout)
        if name in selected or name not in statistics
    ]
    columns = Columns.of(dataset, names, layout.dims)
    require_memory(
        24 * layout.count * columns.width,
        f"Correcting {layout.count:,} draws of {columns.width:,} columns by their log densities",
        "Thin the parameters alone, and take the rest with thin_like.",
    )
    points = columns.join([read_all(dataset.variables[name], layout) for name in names])
    named = np.repeat(
        [name in selected for name in names], [part.width for part in columns.variables]
    )
    chain = layout.chain_of(np.arange(layout.count))
    return Densities(points.astype(float), values, columns.labels(dataset), chain, named)


def suggested_option(draws: Draws) -> str | None:
    """The option that would correct these draws by what their sampler stored, if there is one."""
    dataset, statistics = draws.dataset, draws.sample_stats
    names = [name for name in _USUAL_NAMES if name in statistics or name in dataset]
    if not _transforms_its_draws(dataset, statistics):
        return option("log_density", names[0]) if names else None
    from_pymc = dataset.attrs.get("inference_library") == "pymc"
    return "model=" if from_pymc and (names or "accept" in statistics) else None
