"""``sample_predictive`` beside ``pm.sample_posterior_predictive``, on generated models.

Set ``MCMC_PSP_GENERATED_MODELS=300``, and pass ``--slow``, for a longer run.
"""

import os
import warnings

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

from mcmc_psp import InputWarning, sample_predictive
from tests.helpers import dataset
from tests.predictive.generated_models import CALLS, COUNT, generate
from tests.predictive.helpers import assert_like_pymcs

# The usual rewrites, without the wait for machine code.
QUICK = {"mode": Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt")}
SEEDS = [
    pytest.param(seed, marks=[pytest.mark.slow] if seed >= 4 else [])
    for seed in range(int(os.environ.get("MCMC_PSP_GENERATED_MODELS", "12")))
]


def run(predict, seed):
    model, idata, options = generate(seed)
    CALLS.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = predict(
            idata, model, random_seed=seed, progressbar=False, compile_kwargs=dict(QUICK), **options
        )
    of_reuse = [w for w in caught if "implicitly frozen" in str(w.message)]
    group = "predictions" if options["predictions"] else "posterior_predictive"
    stored, predicted = dataset(idata), dataset(result, group)
    reused = {k for k in predicted if k in stored and np.array_equal(predicted[k], stored[k])}
    return result, predicted, reused, CALLS.copy(), of_reuse


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_model_is_predicted_as_in_pymc(seed):
    pymcs, expected, pymc_reused, pymc_calls, pymc_warnings = run(
        pm.sample_posterior_predictive, seed
    )
    ours, found, reused, calls, our_warnings = run(sample_predictive, seed)
    assert_like_pymcs(ours, pymcs)
    assert reused == pymc_reused
    assert calls <= pymc_calls
    assert [w.category for w in our_warnings] == [InputWarning] * len(pymc_warnings)

    def columns(predicted):
        matrix = np.hstack([predicted[name].values.reshape(COUNT, -1) for name in expected])
        # Differences show whether two variables come from the same run of a simulator.
        return np.hstack([matrix, matrix[:, 3:] - matrix[:, :-3], matrix.sum(1, keepdims=True)])

    a, b = (columns(predicted).round(9) for predicted in (expected, found))
    assert stats.ks_2samp(a, b, method="asymp").pvalue.min() > 1e-6
