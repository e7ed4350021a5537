import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from tests.helpers import make_posterior

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
