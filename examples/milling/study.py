"""The study: reduce each time step's chain, predict at the centre, and measure the errors."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

from examples.milling.emulator import Emulator, band
from examples.milling.sampler import STEPS_AT_ONCE, convergence, sample
from examples.milling.simulator import simulate
from mcmc_psp import herding, psp_mm, psp_mm_seq, support_points, thin_psp

CENTRE = np.full(6, 0.5)
DRAWS = "chain", "draw"
QUANTITIES = "prediction", "variance"
_HELD_OUT_RUNS = 50


@dataclass(frozen=True)
class Size:
    """Every step gets stride and the default at n = 100; ``table_steps`` of them get it all."""

    steps: int
    draws: int
    long_draws: int
    table_steps: int

    def batches(self) -> list[tuple[list[int], bool]]:
        """The steps of each piece of work, and whether it fills the whole table."""
        chosen = np.linspace(0, self.steps - 1, self.table_steps).round().astype(int).tolist()
        others = sorted(set(range(self.steps)) - set(chosen))
        # Two pieces at least, so that a small study also fills two cores.
        size = min(STEPS_AT_ONCE, -(-len(chosen) // 2))
        return [(chosen[i : i + size], True) for i in range(0, len(chosen), size)] + [
            (others[i : i + STEPS_AT_ONCE], False) for i in range(0, len(others), STEPS_AT_ONCE)
        ]


def stride(posterior: xr.Dataset, n: int) -> xr.Dataset:
    """Every k-th draw."""
    step = posterior.sizes["chain"] * posterior.sizes["draw"] // n
    return posterior.isel(draw=slice(None, None, step))


def default(posterior: xr.Dataset, n: int) -> xr.Dataset:
    """The one line that this study is about."""
    return thin_psp(posterior, n, by="time", progressbar=False)


def free_points(place: Callable[..., np.ndarray], posterior: xr.Dataset, n: int) -> xr.Dataset:
    """A function of plain arrays, applied to each time step."""
    effort = "fast" if n > 100 and place in (psp_mm, support_points) else "balanced"
    points = np.empty((1, n, posterior.sizes["time"], 2 + posterior.sizes["input"]))
    for t in range(posterior.sizes["time"]):
        one = posterior.isel(time=t)
        matrix = np.dstack([one["eta"], one["sigma2"], one["tau"]]).reshape(-1, points.shape[-1])
        points[0, :, t] = place(matrix, n, effort=effort, random_seed=t, progressbar=False)
    dims = (*DRAWS, "time")
    variables = {
        "eta": (dims, points[..., 0]),
        "sigma2": (dims, points[..., 1]),
        "tau": ((*dims, "input"), points[..., 2:]),
    }
    return xr.Dataset(variables, {"time": posterior["time"]})


METHODS: dict[str, Callable[[xr.Dataset, int], xr.Dataset]] = {
    "stride": stride,
    **{f.__name__: partial(free_points, f) for f in (support_points, herding, psp_mm, psp_mm_seq)},
    "thin_psp": default,
}


def run_batch(emulator: Emulator, size: Size, steps: Sequence[int], whole: bool) -> pd.DataFrame:
    """A row for each step, method and n. Times are processor seconds for one step."""
    long = emulator.predict(
        sample(emulator, steps, size.long_draws, 1)["posterior"].to_dataset(), CENTRE
    )
    reference = {f"long_{name}": long[name].mean(DRAWS) for name in QUANTITIES}
    reference |= {f"spread_{name}": long[name].var(DRAWS) for name in QUANTITIES}
    del long
    posterior = sample(emulator, steps, size.draws)["posterior"].to_dataset()
    if whole:
        reference |= {str(name): values for name, values in convergence(posterior).items()}
        reference["coverage"] = coverage(emulator, default(posterior, 100))

    cells = [("full chain", size.draws), ("stride", 100), ("thin_psp", 100)]
    if whole:
        cells[1:] = [(method, n) for n in (100, 1000) for method in METHODS]
        for reduce in METHODS.values():  # compile before the clock starts
            reduce(posterior.isel(time=[0], draw=slice(100)), 4)
    rows = []
    for method, n in cells:
        started = time.process_time()
        reduced = METHODS[method](posterior, n) if method in METHODS else posterior
        halfway = time.process_time()
        predicted = emulator.predict(reduced, CENTRE)
        seconds = np.diff([started, halfway, time.process_time()]) / len(steps)
        means = predicted.mean(DRAWS)
        if method == "full chain":
            reference |= {f"full_{name}": means[name] for name in QUANTITIES}
        frame = (
            means.assign(reference)
            .assign(half_width=band(predicted)[1])
            .to_dataframe()
            .reset_index()
        )
        rows.append(
            frame.assign(
                method=method,
                n=n,
                whole=whole,
                reduce_seconds=seconds[0],
                predict_seconds=seconds[1],
            )
        )
    return pd.concat(rows)


def coverage(emulator: Emulator, reduced: xr.Dataset) -> xr.DataArray:
    """At each step, the share of new simulator runs that lie within the 95% band."""
    inputs = np.random.default_rng(1).random((_HELD_OUT_RUNS, len(CENTRE)))
    truths = simulate(inputs, emulator.forces.shape[1], reduced["time"].values)
    bands = (band(emulator.predict(reduced, new_input)) for new_input in inputs)
    inside = [
        abs(centre - truth) <= half for (centre, half), truth in zip(bands, truths, strict=True)
    ]
    return xr.concat(inside, "run").mean("run")


def _save_batch(emulator: Emulator, size: Size, steps: list[int], whole: bool, path: Path) -> int:
    unfinished = path.with_suffix(".part")
    run_batch(emulator, size, steps, whole).to_csv(unfinished, index=False)
    unfinished.replace(path)
    return len(steps)


def run_study(emulator: Emulator, size: Size, folder: Path, workers: int = 2) -> pd.DataFrame:
    """All the batches. Each is saved as it ends, so that a second run goes on from there."""
    store = folder / f"batches-{size.steps}-{size.draws}-{size.long_draws}-{size.table_steps}"
    store.mkdir(parents=True, exist_ok=True)
    batches = {store / f"{index}.csv": batch for index, batch in enumerate(size.batches())}
    todo = {path: batch for path, batch in batches.items() if not path.exists()}
    done = size.steps - sum(len(steps) for steps, _ in todo.values())

    # One thread for each worker, so that the times are those of one core, as in the paper.
    before = dict(os.environ)
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = [pool.submit(_save_batch, emulator, size, *todo[path], path) for path in todo]
        with tqdm(total=size.steps, initial=done, unit="step") as bar:
            for future in as_completed(futures):
                bar.update(future.result())
    finally:
        os.environ.clear()
        os.environ.update(before)
        pool.shutdown(cancel_futures=True)
    return pd.concat(map(pd.read_csv, batches), ignore_index=True).sort_values(
        "time", kind="stable"
    )
