"""The command's input: read, described, cut at the burn-in, and with its weights found."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import DrawGroup, Groups, open_group
from mcmc_psp.adapters.inputs.weights import set_element_apart
from mcmc_psp.adapters.names import is_log_weight_like
from mcmc_psp.adapters.outputs.groups import family
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.io.read import ChainFiles, read_files
from mcmc_psp.io.source import Contents


@contextmanager
def naming(paths: list[Path]) -> Iterator[None]:
    """Start any error of the block with the files' names."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{listing(paths, most=2)}: {error}") from None


class Input(NamedTuple):
    """The draws, their weights and log density, and which columns were taken for what."""

    tree: xr.DataTree
    weights: str | xr.DataArray | None
    log_density: str | None
    account: str


def read_input(paths: list[Path], files: ChainFiles, options: Namespace) -> Input:
    """Read the files that the user's ``paths`` stand for, as the options say."""
    stated = Stated(options.chain, options.draw, options.statistics)
    stated = stated.with_density(options.log_density)
    contents = read_files(files, options.encoding, options.decimal, stated, options.sample_dims)
    with naming(paths):
        tree = xr.DataTree.from_dict(contents.groups)
        main = open_group(tree, "data", options.group, options.sample_dims)
        name, are_logs = _weights_column(contents, options)
        if name is not None and are_logs:
            main = set_element_apart(main, name)
        groups = _after_burn_in(main, options.burn_in)
        weights = _from_logs(groups, main.name, name) if name is not None and are_logs else name
    log_density = options.log_density and _variable_for(contents, options, options.log_density)
    account = _describe(contents, name, are_logs)
    return Input(xr.DataTree.from_dict(groups), weights, log_density, account)


def _variable_for(contents: Contents, options: Namespace, column: str) -> str:
    """The name that a file's column has been given, as Stan's ``lp__`` becomes ``lp``."""
    if column in contents.groups.get(options.group, ()):
        return column
    return contents.renamed.get(column, column)


def _weights_column(contents: Contents, options: Namespace) -> tuple[str | None, bool]:
    """The variable that weighs the draws, by the user's word or the format's; and if by logs."""
    if given := options.weights or options.log_weights:
        return _variable_for(contents, options, given), bool(options.log_weights)
    if options.no_weights or contents.weights is None:
        return None, False
    return contents.weights, is_log_weight_like(contents.weights)


def _describe(contents: Contents, weights: str | None, are_logs: bool) -> str:
    taken = contents.taken | {
        "log weights" if are_logs else "weights": [weights] if weights else []
    }
    parts = [f"{role}: {listing(names, most=12)}" for role, names in taken.items() if names]
    if not parts:
        return f"Read as {contents.format}."
    return f"Read as {contents.format}. Columns taken for {'; '.join(parts)}."


def _after_burn_in(main: DrawGroup, burn_in: float) -> Groups:
    groups = dict(main.container.groups)
    if not burn_in:
        return groups
    dim, length = main.layout.dims[-1], main.layout.shape[-1]
    count = int(burn_in * length) if 0 < burn_in < 1 else burn_in
    if not (0 <= count < length and float(count).is_integer()):
        raise ValueError(
            f"--burn-in {burn_in:g} does not fit chains of {length} draws. Pass a smaller whole "
            "number, or a fraction."
        )
    labels = main.dataset.get_index(dim)
    for name, dataset in main.container.groups.items():
        same = dim in dataset.dims and dataset.get_index(dim).equals(labels)
        if same and family(name) == family(main.name):
            groups[name] = dataset.assign_coords({dim: labels}).isel({dim: slice(int(count), None)})
    return groups


def _from_logs(groups: Groups, main: str, name: str) -> str | xr.DataArray:
    """Weights from their logarithms, such that the variable that holds those will be dropped."""
    for home in main, "sample_stats":
        if name in groups.get(home, ()):
            logs = groups[home][name]
            weights = xr.apply_ufunc(np.exp, logs - logs.max())
            if is_log_weight_like(name):  # It is known by that name, and refused as the weights.
                return weights
            groups[home] = groups[home].assign({name: weights})
            break
    return name
