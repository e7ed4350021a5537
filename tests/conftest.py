import importlib
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from tests.helpers import STREAM_FOLDER, make_posterior, path_with_stream

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

STREAM = int(os.environ.get("MCMC_PSP_TEST_STREAM") or 0)
# A worker of pytest-xdist has inherited the path, and so has the switch already.
if STREAM and STREAM_FOLDER not in os.environ.get("PYTHONPATH", ""):
    importlib.import_module("tests.stream.sitecustomize")
    os.environ["PYTHONPATH"] = path_with_stream()
collect_ignore = ["stream"]  # A search for its doctests would import it, and apply it twice.


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_report_header():
    return [f"MCMC_PSP_TEST_STREAM={STREAM} changes every selection"] if STREAM else []


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def posterior():
    return make_posterior()


@pytest.fixture
def outside_data():
    if "MCMC_PSP_TEST_DATA" not in os.environ:
        pytest.skip("MCMC_PSP_TEST_DATA does not name a folder of sampler output")
    return Path(os.environ["MCMC_PSP_TEST_DATA"])


@pytest.fixture
def quick_density(monkeypatch):
    """A smaller fit of the log density, which is enough for a few parameters."""
    from mcmc_psp.correction.density import approximation, integration

    monkeypatch.setattr(approximation, "MAX_TRAINING_DRAWS", 2000)
    monkeypatch.setattr(approximation, "STEPS", 12)
    monkeypatch.setattr(approximation, "MAX_UNITS", 12)
    monkeypatch.setattr(integration, "PILOT_SIZE", 2000)
    monkeypatch.setattr(integration, "NODES", 2**15)
