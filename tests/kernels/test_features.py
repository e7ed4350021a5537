import numpy as np
import pytest
from scipy import stats

from mcmc_psp import SpInKernel
from mcmc_psp._compiled.short_floats import unpack
from mcmc_psp._utils.progress import silent
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.reduction.subset.witness import gram_and_witness
from tests import oracles


@pytest.mark.parametrize(("width", "n"), [(3, 50), (20, 500)])
def test_the_kernel_is_the_documented_one(rng, width, n):
    draws = rng.gamma(3, size=(400, width)) @ (np.eye(width) + rng.random((width, width)) / 2)
    valid = find_valid_draws(draws)
    features = Features(valid, np.ones(width), SpInKernel(), n, rng)
    gram = unpack(
        gram_and_witness(valid.sample, features, np.arange(400), np.zeros(400), silent)[0]
    )
    terms = oracles.documented_kernel(draws, n)
    # Regress the kernel on the documented terms, so that even the smallest must have its weight.
    design = np.column_stack([*(term.ravel() for term in terms.values()), np.ones(400**2)])
    multiples = np.linalg.lstsq(design, gram[:, :400].ravel())[0][:-1]
    for name, multiple in zip(terms, multiples, strict=True):
        # The two radius terms are nearly collinear, so the scores' interpolation moves them most.
        assert multiple == pytest.approx(1, abs=0.2 if "radius" in name else 0.05), name
    assert np.std(gram[:, :400] - sum(terms.values())) < 0.03 * gram[:, :400].std()


def test_the_term_for_the_margins_is_the_documented_one(rng, monkeypatch):
    monkeypatch.setattr("mcmc_psp.kernels.recipe.CORRECTED_VARIANCES", 1)
    valid, everything = find_valid_draws(rng.gamma(3, size=(300, 4))), np.arange(300)
    plain, sharper = (
        unpack(gram_and_witness(valid.sample, features, everything, np.zeros(300), silent)[0])[
            :, :300
        ]
        for features in (
            Features(valid, np.ones(4), SpInKernel(), 30, rng, m) for m in (False, True)
        )
    )
    z = stats.norm.ppf((stats.rankdata(valid.sample.matrix, axis=0) - 0.5) / 300)
    stretched = z + 0.8 * z**3
    expected = -0.7 * np.abs(stretched[:, None] - stretched).mean(axis=-1)
    assert np.std(sharper - plain - expected) < 0.03 * expected.std()


def test_fourier_features_average_to_the_users_kernel(rng):
    draws = stats.norm.ppf(rng.permuted(np.tile(np.arange(0.5, 200) / 200, (2, 1)), axis=1)).T
    kernel = SpInKernel(prior=[2.0, 0.1])
    features = Features(find_valid_draws(draws), np.ones(2), kernel, 20, rng)
    waves = features(np.ascontiguousarray(draws)).linear[:, -1024:]
    assert np.abs(waves @ waves.T / 3 - kernel(draws, draws)).mean() < 0.04
