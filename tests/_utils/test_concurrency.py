import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mcmc_psp import psp_mm, select_draws
from mcmc_psp._utils.blas import single_threaded_blas

DRAWS = np.random.default_rng(0).normal(size=(9000, 40))


def choose(_=None):
    return select_draws(DRAWS, 100).tolist()


def test_any_number_of_threads_gives_the_same_result(monkeypatch):
    results = []
    for threads in 1, 2, 5:
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", threads)
        with threadpool_limits(min(threads, 2)):
            results.append((choose(), psp_mm(DRAWS, 60, effort="fast").tolist()))
    assert results[0] == results[1] == results[2]


def test_blas_is_limited_from_any_thread_and_then_restored():
    def counts():
        return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}

    def while_limited():
        with single_threaded_blas():
            return counts()

    choose()
    before = counts()
    with ThreadPoolExecutor(1) as pool:
        seen = [while_limited(), pool.submit(while_limited).result(), while_limited()]
    with threadpool_limits(2):
        seen.append(while_limited())
    assert seen == [{1} if before else set()] * 4
    assert counts() == before


def test_two_calling_threads():
    expected, before = choose(), threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(choose, range(4))) == [expected] * 4
    assert threadpool_info() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child():
    expected = choose()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(choose).get(120) == expected


@pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
def test_ctrl_c_ends_a_long_run():
    script = (
        "import signal, numpy as np, mcmc_psp;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "draws = np.random.default_rng(0).normal(size=(2_000_000, 8));"
        "mcmc_psp.select_draws(draws, 400_000, effort='thorough', progressbar=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(1)  # the bar has appeared
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_plain_arrays_import_nothing_slow():
    script = "import sys; from mcmc_psp import select_draws; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numba" in modules
    assert not {"arviz", "xarray", "matplotlib", "dask"} & set(modules)
