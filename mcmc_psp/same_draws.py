"""``thin_like``: take from another object the draws that an earlier thinning kept."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mcmc_psp.adapters.inputs.containers import Container, open_container
from mcmc_psp.adapters.inputs.layout import Dims
from mcmc_psp.adapters.inputs.unlabelled import is_array
from mcmc_psp.adapters.inputs.weights import DROPPED, drop_weights
from mcmc_psp.adapters.outputs.groups import find_drawn_group, select_everywhere, take_everywhere
from mcmc_psp.adapters.outputs.provenance import Trust, check_index_survived, find_rows
from mcmc_psp.adapters.outputs.record import PreviousResult, read_previous
from mcmc_psp.adapters.tables.frames import frame_roles, remembered_roles
from mcmc_psp.adapters.tables.roles import Role, Stated

Data = TypeVar("Data")


def thin_like(other: Data, thinned: Any) -> Data:
    """Take from ``other`` the draws that ``thin_psp`` kept in ``thinned``.

    Parameters
    ----------
    other : any type that `thin_psp` takes
        Anything with the chain and draw labels of the data that were thinned. If those were
        a table of several chains, one of its columns will do, and is found by its index.
    thinned
        A result of `thin_psp`.

    Returns
    -------
    The type of ``other``
        Laid out as ``thinned`` is, draw for draw.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from mcmc_psp import thin_psp
    >>> mu = xr.DataArray(np.random.default_rng(0).normal(size=(4, 500)), dims=("chain", "draw"))
    >>> thinned = thin_psp(mu, n=100)
    >>> bool((thin_like(np.exp(mu), thinned) == np.exp(thinned)).all())
    True
    """
    previous = read_previous(thinned, "thinned")
    stated = Stated(remembered=remembered_roles(thinned))
    container = open_container(other, "other", _axes_of(other, previous), stated)
    if isinstance(thinned, pd.DataFrame) and _shares_only_the_index(container, previous):
        previous = read_previous(_without_label_columns(thinned), "thinned")
    if not container.is_lone_array:
        container = drop_weights(container, previous.settings.get(DROPPED, ""))
    main = find_drawn_group(container, previous)
    layout = main.layout
    trust: Trust = "arithmetic" if container.is_lone_array else "names"
    if not (container.is_bare or main.name == previous.settings.get("group", "posterior")):
        trust = "no values"
    rows = find_rows(previous, main, trust)
    if isinstance(thinned, pd.DataFrame | pd.Series):
        check_index_survived(rows, layout)
    attrs = {"n": previous.layout.count, "method": "draws", "joint": 1} | previous.settings
    if not container.is_bare:
        attrs["group"] = main.name
    if attrs.get("labels") == "source":
        taken = select_everywhere(main, previous.arrange(rows.values), attrs)
    else:
        taken = take_everywhere(main, rows, previous.grid_for(layout), attrs)
    if container.table is not None:  # A table's rows come in its own order, and not in thinned's.
        (positions,) = layout.positions(previous.arrange(rows.values).ravel())
        taken = taken.iloc[np.argsort(np.argsort(positions, kind="stable"))]
    return cast(Data, taken)


def _axes_of(other: Any, previous: PreviousResult) -> Dims:
    """The leading axes of unlabelled arrays. Beside a table of one chain, they may lack chains."""
    layout = previous.layout
    arrays = [other] if is_array(other) else other.values() if type(other) is dict else []
    if arrays and len(layout.dims) == len(layout.chains) == 1:
        lengths = {np.shape(values)[:1] for values in arrays}
        if lengths != {(1,)} and list(layout.chains) == [0]:
            return ("draw",)
    return layout.out_dims


def _shares_only_the_index(other: Container, previous: PreviousResult) -> bool:
    """Whether a table is as long as the thinned one was, but lacks its chain and draw columns."""
    if other.table is None or other.roles is None or other.roles.having(Role.CHAIN, Role.DRAW):
        return False
    is_whole = len(other.table) == previous.settings.get("source_size")
    # With one chain, the index may itself hold the draw labels.
    return is_whole and other.table.index.is_unique and len(previous.layout.chains) > 1


def _without_label_columns(thinned: pd.DataFrame) -> pd.DataFrame:
    """The same rows, which only their index now names."""
    labels = frame_roles(thinned, Stated()).having(Role.CHAIN, Role.DRAW)
    bare = thinned.drop(columns=[name for name in labels if name in thinned.columns])
    if bare.shape != thinned.shape:
        bare.attrs.pop("source_from_zero", None)  # That was said of the draw column.
    return bare
