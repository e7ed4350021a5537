"""The table of formats: how each is recognised, and what reads it."""

from __future__ import annotations

from collections.abc import Callable

from mcmc_psp.io.formats import (
    anesthetic,
    arrow,
    bilby,
    coda,
    cosmosis,
    emcee,
    getdist,
    json_results,
    npy,
    phylogenetics,
    pymcmcstat,
    queso,
    quoted_table,
    refused,
    stan,
    stores,
    table,
    workbook,
)
from mcmc_psp.io.source import Contents, Source

# The first that recognises a file reads it. Binary formats come first, since the others decode it.
FORMATS: list[tuple[Callable[[Source], bool], Callable[[Source], Contents]]] = [
    (emcee.recognises, emcee.read),
    (bilby.is_hdf5_result, bilby.read_hdf5),
    (pymcmcstat.has_blocks, pymcmcstat.read_blocks),
    (stores.is_netcdf, stores.read_netcdf),
    (npy.is_npy, npy.read_npy),
    (npy.is_npz, npy.read_npz),
    (arrow.recognises, arrow.read),
    (workbook.recognises, workbook.read),
    (refused.recognises, refused.refuse),
    (json_results.recognises, json_results.read),
    (quoted_table.recognises, quoted_table.read),
    (queso.is_matlab_text, queso.read_matlab_text),
    (queso.has_size_line, queso.read_sized_text),
    (pymcmcstat.is_side_text, pymcmcstat.read_side_text),
    (stan.recognises, stan.read),
    (coda.recognises, coda.read),
    (cosmosis.recognises, cosmosis.read),
    (anesthetic.recognises, anesthetic.read),
    (phylogenetics.recognises, phylogenetics.read),
    (getdist.recognises, getdist.read),
]


def read_file(source: Source) -> Contents:
    """Read a file as the format that it has. Any other text is a plain table."""
    if source.path.is_dir():
        return stores.read_zarr(source)
    if not source.path.is_file():
        raise ValueError("a pipe or a device cannot be read twice. Save it to a file first.")
    if not source.start:
        raise ValueError("the file is empty. Check that the sampler ran.")
    return next((read for recognises, read in FORMATS if recognises(source)), table.read)(source)
