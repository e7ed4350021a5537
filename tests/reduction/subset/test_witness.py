import numpy as np
import pytest

from mcmc_psp import SpInKernel
from mcmc_psp._compiled.short_floats import unpack
from mcmc_psp._utils.progress import silent
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.reduction.subset import witness as witness_module
from mcmc_psp.reduction.subset.witness import gram_and_witness
from tests import oracles


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize(("tied", "count"), [(1, 5), (1, 128), (1, 301), (3, 101)])
def test_the_matrix_and_the_witness_are_the_kernels(rng, monkeypatch, tied, count, in_pieces):
    if in_pieces:
        monkeypatch.setattr(witness_module, "WORK_PER_CALL", 2**14)
    valid, error = find_valid_draws(rng.gamma(3, size=(500, 4))), rng.normal(size=500)
    error[::7] = 0
    features = Features(valid, np.ones(4), SpInKernel(), 30, rng)
    features.blend, features.block = features.blend._replace(shallow=False), 64
    paired, linear = features(valid.sample.matrix)
    kernel = oracles.blend(paired, paired, features.blend) + linear @ linear.T
    members = rng.permutation(500)[: tied * count].reshape(tied, count)

    gram, witness = gram_and_witness(valid.sample, features, members, error, silent)
    with_sets = kernel[:, members].sum(axis=1)
    np.testing.assert_allclose(witness[:count], error @ with_sets, atol=2e-2)
    values, expected = unpack(gram)[:, :count], with_sets[members].sum(axis=0)
    expected -= np.median(expected - values)
    np.testing.assert_allclose(values, expected, rtol=2e-3, atol=1e-3 * tied)
