import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import xarray as xr

from tests.helpers import DRAWS

FULL = xr.Dataset({"x": ((*DRAWS, "k"), np.random.default_rng(0).normal(size=(2, 400, 8)))})
FULL = FULL.assign_coords(chain=[0, 1], draw=range(400))
SMALL = xr.Dataset({"a": FULL["x"][..., 0] + 1, "b": FULL["x"][..., 1] / 2 + 3})


def sparse(draw):
    x = draw["x"].values
    return np.sin(2 * x[..., 1]) + x[..., 4] * x[..., 6]


class Counted:
    def __init__(self, function=sparse, fail_at=None, error=ZeroDivisionError):
        self.function, self.fail_at, self.error, self.calls = function, fail_at, error, []

    def __call__(self, draw):
        self.calls.append((int(draw["chain"]), int(draw["draw"])))
        if len(self.calls) == self.fail_at:
            raise self.error("no")
        return self.function(draw)


def never(draw):
    raise AssertionError("this run should not have been made")


# Starting other processes takes seconds.
EXECUTORS = "threads", *(pytest.param(k, marks=pytest.mark.slow) for k in ("processes", "cluster"))


@contextmanager
def open_executor(kind):
    """With two workers."""
    with ExitStack() as stack:
        if kind == "cluster":
            from distributed import Client, LocalCluster

            options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            executor = Client(stack.enter_context(LocalCluster(n_workers=2, **options)))
        elif kind == "processes":
            executor = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        else:
            executor = ThreadPoolExecutor(2)
        yield stack.enter_context(executor)
