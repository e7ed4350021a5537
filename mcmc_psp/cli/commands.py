"""What the command line does: read, thin or compare, and write."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.containers import RECORD_GROUP, open_container
from mcmc_psp.adapters.groups import family
from mcmc_psp.adapters.layout import find_layout
from mcmc_psp.adapters.record import read_previous
from mcmc_psp.diagnostics.compare import compare
from mcmc_psp.diagnostics.report import Comparison
from mcmc_psp.io.read import expand, read_draws
from mcmc_psp.io.write import DRAW_SUFFIXES, check_output, replacing, write_draws
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.thinning import thin_psp


def thin(options: Namespace) -> str:
    """Thin the inputs into the output, and return an account of what was kept."""
    inputs, output = expand(options.inputs), options.output
    check_output(
        output,
        inputs + (expand(options.keep) if options.keep else []),
        options.force,
        DRAW_SUFFIXES,
    )
    is_table = output.suffix.lower() == ".csv"
    if is_table and (options.by or options.per_variable):
        raise ValueError(
            f"{output}: with --by or --per-variable a row of CSV would pass for one joint draw. "
            "Write .nc or .zarr."
        )
    tree = read_draws(inputs, encoding=options.encoding, decimal=options.decimal)
    keep = read_draws(options.keep) if options.keep else None
    with _naming(inputs):
        tree = _prepare(tree, options)
        thinned = thin_psp(
            tree,
            options.n,
            combined=options.combined,
            by=options.by,
            per_variable=options.per_variable,
            keep=keep,
            labels=options.labels,
            method=options.method,
            kernel=SpInKernel(options.nu, options.lam),
            effort=options.effort,
            random_seed=options.random_seed,
            **_shared(options),
        )
    write_draws(thinned, options.group, output, options.force)

    before = find_layout(tree[options.group].to_dataset(), options.sample_dims, "the input")
    after = read_previous(thinned, "the result").layout
    selected = json.loads(thinned[RECORD_GROUP].attrs["var_names"])
    what = "draws" if options.method == "draws" else "free points"
    lines = [
        f"Kept {after.count} {what} ({after.describe()}) for {before.describe()} draws, "
        f"selected by {listing(selected)}.",
        f"Wrote {output}. To see how close they are, run mcmc-psp compare.",
    ]
    written = options.group, RECORD_GROUP, "sample_stats"
    if is_table and (others := [name for name in thinned.children if name not in written]):
        lines.append(f"CSV does not hold these groups, which .nc would: {listing(others)}.")
    return "\n".join(lines)


def compare_files(options: Namespace) -> Comparison:
    """Compare the reduced draws with the inputs, and save what was asked."""
    inputs, reduced_paths = expand(options.inputs), expand(options.reduced)
    for path, suffixes in (options.plot, (".png", ".pdf", ".svg")), (options.json, None):
        if path is not None:
            check_output(path, inputs + reduced_paths, options.force, suffixes)
    full = read_draws(inputs, encoding=options.encoding, decimal=options.decimal)
    reduced = read_draws(reduced_paths)
    if options.group not in reduced.children and "posterior" in reduced.children:
        # A CSV file is always read as the posterior, whichever group was written to it.
        reduced[options.group] = reduced["posterior"].to_dataset()
    with _naming(inputs + reduced_paths):
        comparison = compare(_prepare(full, options), reduced, **_shared(options))
    if options.plot is not None:
        with replacing(options.plot, options.force) as temporary:
            comparison.plot().savefig(temporary, dpi=150)
    if options.json is not None:
        tables = {"summary": comparison.summary.reset_index(), "table": comparison.table}
        report = {
            name: json.loads(
                table.to_json(orient="records", double_precision=15, date_format="iso")
            )
            for name, table in tables.items()
        }
        with replacing(options.json, options.force) as temporary:
            temporary.write_text(json.dumps({"ok": comparison.ok, **report}, indent=1))
    return comparison


def _shared(options: Namespace) -> dict[str, Any]:
    names = "var_names", "filter_vars", "group", "sample_dims", "progressbar"
    weights = options.weights or options.log_weights
    return {name: getattr(options, name) for name in names} | {"weights": weights}


@contextmanager
def _naming(paths: list[Path]) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{listing(paths, most=2)}: {error}") from None


def _prepare(tree: xr.DataTree, options: Namespace) -> xr.DataTree:
    """Drop the burn-in, and turn log weights into weights."""
    container = open_container(tree)
    main = container.resolve(options.group)
    groups = dict(container.groups)
    if options.burn_in:
        layout = find_layout(groups[main], options.sample_dims, repr(main))
        dim, length = layout.dims[-1], layout.shape[-1]
        count = int(options.burn_in * length) if 0 < options.burn_in < 1 else options.burn_in
        if not (0 <= count < length and float(count).is_integer()):
            raise ValueError(
                f"--burn-in {options.burn_in:g} does not fit chains of {length} draws. Pass a "
                "smaller whole number, or a fraction."
            )
        for name, dataset in container.groups.items():
            same = dim in dataset.dims and dataset.get_index(dim).equals(
                container.groups[main].get_index(dim)
            )
            if same and family(name) == family(main):
                labelled = dataset.assign_coords({dim: dataset.get_index(dim)})
                groups[name] = labelled.isel({dim: slice(int(count), None)})
    for home in main, "sample_stats":
        if options.log_weights in groups.get(home, ()):
            logs = groups[home][options.log_weights]
            groups[home] = groups[home].assign({options.log_weights: np.exp(logs - logs.max())})
            break
    return xr.DataTree.from_dict(groups)
