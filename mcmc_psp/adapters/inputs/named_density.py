"""The values that the text of ``log_density=`` stands for: a variable, or a sum of several."""

from __future__ import annotations

import json
from collections.abc import Mapping

import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import DrawGroup
from mcmc_psp.adapters.tables.densities import (
    FACTORS,
    known_factors,
    missing_part_warning,
    parse_sum,
    write_sum,
)


def named_density(
    group: DrawGroup, text: str, renamed: Mapping[str, str] | None = None
) -> xr.DataArray:
    """The log density of each draw. A sum is named by its formula, with the factors that it got.

    A bare name gets the factor that its format defines, and one with a minus sign or a number is
    taken as written. ``renamed`` has the variable of each column whose name a reader changed.
    """
    dataset, statistics = group.dataset, group.sample_stats
    homes = {name: (home, name) for home in (statistics, dataset) for name in home.variables}
    for column, name in (renamed or {}).items():
        if column not in dataset.variables and (name in statistics or name in dataset):
            homes[column] = statistics if name in statistics else dataset, name
    if not (terms := parse_sum(text, homes)):
        raise ValueError(
            f"{option('log_density', text)} names no variable. Choose from: "
            f"{listing([*statistics, *dataset], most=20)}. You can also add and scale them, as in "
            "'logprior - chi2/2'."
        )
    if message := missing_part_warning([term.name for term in terms], list(map(str, homes))):
        warn(InputWarning, message)
    known = _format_factors(group)
    factors = [known.get(name, 1.0) if factor is None else factor for name, factor in terms]
    arrays = [home[name] for home, name in (homes[term.name] for term in terms)]
    if factors == [1.0]:
        return arrays[0]
    total = xr.DataArray(0.0)
    for term, factor, array in zip(terms, factors, arrays, strict=True):
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{term.name!r} has dtype {array.dtype}. Name columns of real numbers.")
        total = total + factor * array.astype(float)
    return total.rename(write_sum(zip((term.name for term in terms), factors, strict=True)))


def _format_factors(group: DrawGroup) -> dict[str, float]:
    """Those of a DataFrame's format, or those that a file's reader noted."""
    if (roles := group.container.roles) is not None:
        return known_factors(roles.sampler)
    noted = (home.attrs.get(FACTORS, "{}") for home in (group.sample_stats, group.dataset))
    return {name: factor for text in noted for name, factor in json.loads(text).items()}
