"""Our two ways to predict beside ``pm.sample_posterior_predictive``, on generated models.

Set ``MCMC_PSP_GENERATED_MODELS=300``, and pass ``--slow``, for a longer run.
"""

import os
import warnings

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

from mcmc_psp import InputWarning, predict, sample_predictive
from tests.helpers import dataset
from tests.predictive.generated_models import CALLS, COUNT, generate
from tests.predictive.helpers import assert_like_pymcs

# The usual rewrites, without the wait for machine code.
QUICK = {"mode": Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt")}
SEEDS = [
    pytest.param(seed, marks=[pytest.mark.slow] if seed >= 4 else [])
    for seed in range(int(os.environ.get("MCMC_PSP_GENERATED_MODELS", "12")))
]


def run(sample, seed):
    model, idata, options = generate(seed)
    CALLS.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sample(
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(len(SEEDS) // 2))
def test_a_generated_model_has_pymcs_distribution(seed):
    model, idata, options = generate(seed)
    options = {"var_names": options.get("var_names"), "progressbar": False}
    prediction = predict(idata, model, **options)
    runs = [
        pm.sample_posterior_predictive(
            idata,
            model,
            random_seed=k,
            return_inferencedata=False,
            compile_kwargs=dict(QUICK),
            **options,
        )
        for k in range(4)
    ]
    assert set(prediction.mean) == set(runs[0])
    medians = prediction.quantile(0.5)
    for name, median in medians.items():
        sample = np.stack([run[name] for run in runs]).reshape(-1, *median.shape).astype(float)
        # A simulator with noise of its own is run only once for each of the COUNT draws.
        error = 6 / np.sqrt(COUNT if CALLS else 4 * COUNT)
        unseen = 5 / len(sample)  # A rare count may be 0 throughout, and then its sd is 0 too.
        assert (abs(prediction.mean[name] - sample.mean(0)) <= error * sample.std(0) + unseen).all()
        limit = median.values + 1e-9
        assert (
            abs(prediction.probability(above={name: limit})[name] - (sample > limit).mean(0))
            < error / 2
        ).all()
