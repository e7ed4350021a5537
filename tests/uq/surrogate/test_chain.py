import numpy as np
import pytest
from scipy.signal import lfilter

from mcmc_psp._utils.batch_means import batch_variance
from mcmc_psp.uq.surrogate.chain import Chain


@pytest.mark.parametrize("rho", [0, 0.98])
def test_the_error_of_a_mean_is_that_of_an_autoregression(rng, rho):
    # At 0.98 a batch is no longer than the chain's memory, so batches are correlated too.
    series = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(3000, 400)), axis=0)[1000:]
    chain = Chain(series[:, :1], None, None)
    found = batch_variance(chain.average(series)[1:]).mean()
    assert found == pytest.approx((1 + rho) / (1 - rho) / 2000, rel=0.25)
