import numpy as np
import pytest

from mcmc_psp.diagnostics.margins import Margins


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("count", [1, 2, 7, 64, 101])
def test_the_distribution_function_with_ties_and_beyond_the_range(rng, count, weighted):
    values = rng.integers(6, size=(count, 4)).astype(float)
    margins = Margins(values, rng.dirichlet(np.ones(count)) if weighted else None)
    columns, at = np.array([3, 1]), rng.permuted(np.tile(np.arange(-1, 7, 0.5), (2, 1)), axis=1)
    for strict, below in (False, np.less_equal), (True, np.less):
        expected = below(values.T[columns, None], at[..., None]) @ margins.weights
        np.testing.assert_allclose(margins.cdf(at, columns, strict=strict), expected, atol=1e-12)
