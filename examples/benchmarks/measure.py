"""Timing on a noisy machine, and peak memory."""

from __future__ import annotations

import multiprocessing
import os
import platform
import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from llvmlite.binding import get_host_cpu_name


def processor() -> str:
    """The processor's name, and the model that Numba compiles for."""
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    target = os.environ.get("NUMBA_CPU_NAME") or get_host_cpu_name()
    return f"{named[1] if named else platform.processor()}, compiled for {target}"


def seconds(call: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def side_by_side(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median times of calls that take turns, so that all meet the same noise."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.median(times, axis=0).tolist(), strict=True))


def time_and_memory(call: Callable[[], object]) -> tuple[float, float, float]:
    """Seconds, and the process's resident GB before the call and at its peak, sampled each 5 ms."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        took = seconds(call)
    finally:
        done.set()
        watcher.join()
    return took, sizes[0] / 1e9, max(sizes) / 1e9


def in_new_process(function: Callable[..., Any], *arguments: object, **environment: str) -> Any:
    """Call a function where no earlier work has left memory or compiled code behind."""
    before = dict(os.environ)
    os.environ.update(environment)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()
    finally:
        os.environ.clear()
        os.environ.update(before)
