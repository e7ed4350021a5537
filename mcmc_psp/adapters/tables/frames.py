"""A DataFrame as a dataset with one dimension, and back."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.options import option
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.roles import (
    Role,
    Roles,
    Stated,
    decide_roles,
    repeated_label_warnings,
)
from mcmc_psp.adapters.tables.samplers import Table, column_values, columns_by_chain

TABLE_SETTINGS = "method", "joint"
ROW = "__row__"
_POSITION = "__position__"
SOURCE_SETTINGS = "source_size", "source_from_zero"
_ROLES = "column_roles"


def remembered_roles(data: object) -> Mapping[str, str]:
    """The roles that a thinned DataFrame carries from its source; none for any other object."""
    return data.attrs.get(_ROLES, {}) if isinstance(data, pd.DataFrame) else {}


def frame_roles(frame: pd.DataFrame, stated: Stated) -> Roles:
    """A DataFrame's roles, with a warning for each that could be wrong."""
    remembered = {**remembered_roles(frame), **stated.remembered}
    roles = decide_roles(frame, replace(stated, remembered=remembered))
    roles.warnings += repeated_label_warnings(frame, roles)
    if stated.chain is None and columns_by_chain(roles.having(Role.PARAMETER, Role.STATISTIC)):
        roles.warnings.append(
            "The DataFrame seems to have a set of columns for each chain, but each row is taken "
            "for one draw. read_draws reads such a file as chains. If a row is one draw, pass "
            f"{option('chain', False)}."
        )
    return roles


def variable_names(frame: pd.DataFrame, roles: Roles) -> dict[Hashable, Hashable]:
    """The variable for each column of data. A parameter ``draw`` gives way to the labels."""
    return {
        name: free_name(str(name), roles.of) if name in ("chain", "draw") else name
        for name in roles.having(Role.PARAMETER, Role.STATISTIC)
        if name in frame
    }


def frame_to_dataset(frame: pd.DataFrame, roles: Roles) -> xr.Dataset:
    """The columns along one dimension, with chain and draw labels from columns or the index."""
    table = Table(frame)
    coords = {
        "chain": np.zeros(len(frame), int) if roles.chain is None else table[roles.chain],
        "draw": frame.index if roles.draw is None else table[roles.draw],
        _POSITION: np.arange(len(frame)),
    }
    names = variable_names(frame, roles)
    variables = {
        names[name]: (ROW, column_values(column)) for name, column in frame.items() if name in names
    }
    return xr.Dataset(variables, {key: (ROW, np.asarray(at)) for key, at in coords.items()})


def dataset_to_frame(
    reduced: xr.Dataset, source: pd.DataFrame, roles: Roles, settings: dict
) -> pd.DataFrame:
    """The source's own rows where whole rows were kept, or else a table of the new values."""
    names = variable_names(source, roles)
    if _POSITION in reduced.coords:
        rows = np.sort(reduced[_POSITION].values.ravel())
        kept = [name not in names or names[name] in reduced for name in source]
        frame = source.loc[:, kept].iloc[rows].copy()
        # Thinned again, a table still has the labels of its first source.
        if "source_size" not in source.attrs or settings.get("source_from_zero"):
            frame.attrs |= {key: int(settings[key]) for key in SOURCE_SETTINGS if key in settings}
        if settings.get("corrected"):
            frame.attrs["corrected"] = 1
    else:
        labels = (grid.values.ravel() for grid in xr.broadcast(reduced["chain"], reduced["draw"]))
        columns = {
            name: reduced.variables[key].values.ravel()
            for name, key in names.items()
            if key in reduced
        }
        columns |= dict(zip((roles.chain, roles.draw), labels, strict=True))
        frame = pd.DataFrame({name: columns[name] for name in source.columns if name in columns})
        frame.attrs = copy.deepcopy(source.attrs) | {key: settings[key] for key in TABLE_SETTINGS}
    _remember_roles(frame, source, roles)
    return frame


def _remember_roles(result: pd.DataFrame, source: pd.DataFrame, roles: Roles) -> None:
    """Note in the result each role that a later call could guess otherwise.

    The user may have stated it, and a few rows say less about a column than all of them did.
    """
    differing = {
        str(name): str(roles.of[name])
        for frame in (result, source)
        for name, guess in decide_roles(frame, Stated()).of.items()
        if roles.of.get(name, guess) != guess
    }
    if differing:
        result.attrs[_ROLES] = differing
