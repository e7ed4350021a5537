import threading
import time

import numba
import pytest

from mcmc_psp._utils.parallel import in_background, thread_count, thread_map


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)


def test_the_caller_shares_the_work_and_starts_no_threads_from_within_it():
    both = threading.Barrier(2, timeout=30)

    def meet(item):
        if item < 2:
            both.wait()
        return item, threading.get_ident(), thread_count()

    items, threads, counts = zip(*thread_map(meet, range(40)), strict=True)
    assert items == tuple(range(40))
    assert threading.get_ident() in threads
    assert set(counts) == {1}
    assert thread_count() == 2


def test_the_first_items_error_is_raised_though_a_later_one_fails_sooner():
    later_failed = threading.Event()

    def fail(item):
        if item == 0:
            later_failed.wait(30)
        later_failed.set()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        list(thread_map(fail, range(5)))


def test_work_in_the_background_gives_its_result_or_stops_with_the_block():
    with in_background(lambda: sum(thread_map(abs, [-1, -2, 3]))) as wait:
        assert wait() == 6
    done = []

    def step(item):
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(KeyError), in_background(lambda: list(thread_map(step, range(1000)))):
        raise KeyError
    assert len(done) < 500
