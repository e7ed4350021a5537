import numpy as np
import pytest
from scipy import stats

from examples.benchmarks import calibrations, gradient_free
from examples.worth import squared_errors

pytestmark = pytest.mark.slow


def test_the_importance_sample_finds_a_known_posterior():
    exact = stats.gamma([3, 6])
    model = calibrations.Calibration(lambda x: exact.logpdf(x).sum(1), exact.mean(), np.asarray)
    found = calibrations.Margins(*calibrations.importance_sample(model, 200_000))
    draws = exact.rvs((500, 2), random_state=0) * 1.2
    assert found.mean() == pytest.approx(exact.mean(), rel=0.005)
    assert squared_errors(draws, found) == pytest.approx(squared_errors(draws, exact), rel=0.1)


def test_log_densities_beat_the_chain():
    models = {"fin": calibrations.fin()}
    worth = gradient_free.score(models, [200], 1, 8000, 100_000, with_peer=False)
    overall = gradient_free.pooled(worth)["overall"][200]
    assert overall["log_density="] > 3 * overall["full chain"]


def test_log_densities_shrink_the_error_bar():
    table = gradient_free.coverage(1)
    assert not table["refused"].any()
    assert (table.xs("linear", level="output")["se"] > 2).all()
