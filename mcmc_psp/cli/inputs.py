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
from mcmc_psp.adapters.inputs.named_density import named_density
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
    """The draws, the arguments that go with them, and which columns were taken for what."""

    tree: xr.DataTree
    group: str
    weights: str | xr.DataArray | None
    log_density: xr.DataArray | None
    var_names: list[str] | None
    account: str


def read_input(paths: list[Path], files: ChainFiles, options: Namespace) -> Input:
    """Read the files that the user's ``paths`` stand for, as the options say."""
    stated = Stated(options.chain, options.draw, options.statistics)
    stated = stated.with_density(options.log_density)
    contents = read_files(
        files, options.encoding, options.decimal, stated, options.sample_dims, options.group
    )
    group = options.group if contents.run is None else "posterior"
    name, are_logs = _weights_column(contents, options)
    with naming(paths):
        main = open_group(
            xr.DataTree.from_dict(contents.groups), "data", group, options.sample_dims
        )
        if name is not None and are_logs:
            main = set_element_apart(main, name)
        groups = _after_burn_in(main, options.burn_in)
        weights = _from_logs(groups, main.name, name) if name is not None and are_logs else name
        tree, log_density = xr.DataTree.from_dict(groups), None
        if options.log_density is not None:
            main = open_group(tree, "data", group, options.sample_dims)
            if weights is not None and name == contents.weights:
                _require_counts(weights, main, contents)
            log_density = named_density(main, options.log_density, contents.renamed)
    names, account = _var_names(contents, name, options), _describe(contents, name, are_logs)
    return Input(tree, group, weights, log_density, names, account)


def _var_names(contents: Contents, weights: str | None, options: Namespace) -> list[str] | None:
    """The format's weights are no parameter, even where the user declines them."""
    names: list[str] = options.var_names or []
    variables = contents.groups.get(options.group, ())
    is_declined = contents.weights != weights and contents.weights in variables
    if is_declined and not options.filter_vars and all(name.startswith("~") for name in names):
        return [*names, f"~{contents.weights}"]
    return names or None


def _require_counts(weights: str | xr.DataArray, main: DrawGroup, contents: Contents) -> None:
    """Refuse the format's own weights here, since the user passed no option that could be named."""
    values = main.dataset.get(weights) if isinstance(weights, str) else weights
    if values is not None and (values % 1 > 0).any():
        raise ValueError(
            f"its rows are weighted by {contents.weights!r}, which does not hold whole repeat "
            "counts, and a log density can only correct a chain as it was sampled. Leave out "
            "--log-density."
        )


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
