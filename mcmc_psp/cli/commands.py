"""What the command line does: read, thin or compare, and write."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from typing import Any

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.terminal import show
from mcmc_psp.adapters.inputs.containers import RECORD_GROUP
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.adapters.outputs.record import read_previous
from mcmc_psp.cli.inputs import Input, naming, read_input
from mcmc_psp.cli.summary import selected_by
from mcmc_psp.diagnostics.compare import compare
from mcmc_psp.diagnostics.report import Comparison
from mcmc_psp.io.read import expand, find_chains, read_draws
from mcmc_psp.io.write import DRAW_SUFFIXES, check_output, replacing, write_draws
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.thinning import thin_psp


def thin(options: Namespace, warned: list[str]) -> str:
    """Thin the inputs into the output, and return an account of what was kept.

    The caller adds each warning to ``warned`` as it is given.
    """
    inputs, output = expand(options.inputs), options.output
    files = find_chains(inputs)
    sources = files.chains + files.companions + (expand(options.keep) if options.keep else [])
    check_output(output, sources, options.force, DRAW_SUFFIXES)
    is_table = output.suffix.lower() == ".csv"
    if is_table and (options.by or options.per_variable):
        raise ValueError(
            f"{output}: with --by or --per-variable a row of CSV would pass for one joint draw. "
            "Write .nc or .zarr."
        )
    given = read_input(inputs, files, options)
    tree, group, log_density = given.tree, given.group, given.log_density
    keep = read_draws(options.keep) if options.keep else None
    with naming(inputs):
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
            **_shared(given, options),
        )
    write_draws(thinned, group, output, options.force)

    before = find_layout(tree[group].to_dataset(), options.sample_dims, "the input")
    after = read_previous(thinned, "the result").layout
    what = "draws" if options.method == "draws" else "free points"
    offered = before.describe() if len(before.dims) == 2 else before.count
    lines = [
        given.account,
        f"Kept {after.count} {what} ({after.describe()}) of {offered} draws"
        f"{selected_by(thinned, group, after.dims, warned)}.",
        f"Wrote {output}. To check them, run mcmc-psp compare with --reduced {output}.",
    ]
    if log_density is not None and thinned[RECORD_GROUP].attrs["corrected"]:
        lines.insert(2, f"They were corrected by the log density {log_density.name!r}.")
    written = group, RECORD_GROUP, "sample_stats"
    if is_table and (others := [name for name in thinned.children if name not in written]):
        lines.append(f"CSV does not hold these groups, which .nc would: {listing(others)}.")
    return "\n".join(lines)


def compare_files(options: Namespace) -> Comparison:
    """Compare the reduced draws with the inputs, and save what was asked."""
    inputs, reduced_paths = expand(options.inputs), expand(options.reduced)
    files = find_chains(inputs)
    sources = files.chains + files.companions + reduced_paths
    for path, suffixes in (options.plot, (".png", ".pdf", ".svg")), (options.json, None):
        if path is not None:
            check_output(path, sources, options.force, suffixes)
    given = read_input(inputs, files, options)
    group = given.group
    reduced = read_draws(reduced_paths)
    if group not in reduced.children and "posterior" in reduced.children:
        # A CSV file is always read as the posterior, whichever group was written to it.
        reduced[group] = reduced["posterior"].to_dataset()
    with naming(inputs + reduced_paths):
        comparison = compare(given.tree, reduced, **_shared(given, options))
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
    show(given.account, sys.stderr)
    return comparison


def _shared(given: Input, options: Namespace) -> dict[str, Any]:
    """The arguments that `thin_psp` and `compare` have in common."""
    return {
        "group": given.group,
        "weights": given.weights,
        "log_density": given.log_density,
        "var_names": given.var_names,
        "filter_vars": options.filter_vars,
        "sample_dims": options.sample_dims,
        "progressbar": options.progressbar,
    }
