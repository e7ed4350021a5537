"""Slices in memory, a Zarr store of the paper's size, and one very long chain.

The full size writes 12 GB to the temporary folder.
"""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr

from examples.benchmarks.measure import in_new_process, side_by_side, time_and_memory
from examples.benchmarks.posteriors import skewed
from examples.options import study_parser
from mcmc_psp import select_draws, thin_psp

_DRAWS = "chain", "draw"


def mean_gain(full: xr.DataArray, thinned: xr.DataArray, n: int) -> float:
    """A random subset's squared error in the means, over that of the thinned draws."""
    errors = (thinned.mean(_DRAWS) - full.mean(_DRAWS)) / full.std(_DRAWS)
    return float((1 / n - 1 / full.sizes["chain"] / full.sizes["draw"]) / (errors**2).mean())


def in_memory(steps: int, count: int) -> None:
    """``by=`` beside a loop over ``select_draws``."""
    values = np.array([skewed(count, 8, seed) for seed in range(steps)])
    full = xr.DataArray(values.reshape(steps, 4, -1, 8), dims=("time", *_DRAWS, "k"))
    thin = partial(thin_psp, full, 100, by="time", progressbar=False)
    gain = mean_gain(full, thin(), 100)
    times = side_by_side({"by": thin, "loop": lambda: [select_draws(v, 100) for v in values]}, 2)
    print(
        f"{steps} slices of {count:,} x 8 -> 100: gain {gain:.0f}; "
        f"{1e3 * times['by'] / steps:.0f} ms a slice, "
        f"and {1e3 * times['loop'] / steps:.0f} ms by select_draws",
        flush=True,
    )


def _write(store: Path, sizes: dict[str, int], chunks: tuple[int, ...]) -> None:
    values = dask.array.random.default_rng(0).gamma(4, size=tuple(sizes.values()), chunks=chunks)
    xr.Dataset({"x": (tuple(sizes), values)}).to_zarr(
        store, encoding={"x": {"compressors": None}}, consolidated=False
    )


def _reduce(store: Path, n: int, by: str | None, chunks: dict | None) -> str:
    full = xr.open_zarr(store, chunks=chunks, consolidated=False)
    results = []
    took, _, peak = time_and_memory(
        lambda: results.append(thin_psp(full, n, by=by, progressbar=False).compute())
    )
    some = {} if by is None else {by: slice(20)}
    gain = mean_gain(full["x"].isel(some).chunk("auto"), results[0]["x"].isel(some), n)
    return f"{full.nbytes / 1e9:.1f} GB in {took:.0f} s, peak {peak:.2f} GB, gain {gain:.0f}"


def main(quick: bool) -> None:
    """Print each measurement."""
    in_memory(*((4, 1000) if quick else (200, 10_000)))
    steps, draws, length = (4, 250, 5000) if quick else (3373, 12_500, 20_000_000)
    with tempfile.TemporaryDirectory() as folder:
        paper, long = Path(folder, "paper.zarr"), Path(folder, "long.zarr")
        _write(long, {"chain": 1, "draw": length, "k": 8}, (1, 2**19, 8))
        for label, chunks in ("on Dask", {}), ("without Dask", None):
            result = in_new_process(_reduce, long, 1000, None, chunks)
            print(f"{length:,} x 8 -> 1,000 {label}: {result}", flush=True)
        _write(paper, {"chain": 4, "draw": draws, "time": steps, "k": 8}, (4, draws, 16, 8))
        print(f"{steps:,} slices -> 100 on Dask:", in_new_process(_reduce, paper, 100, "time", {}))


if __name__ == "__main__":
    main(study_parser(__doc__).parse_args().quick)
