import numba
import numpy as np
import pytest

from mcmc_psp._compiled import simd


def test_lane_functions(rng):
    @numba.njit
    def apply(x, out):
        value = simd.load(x, 0)
        simd.store(out, 0, simd.log2(value))
        simd.store(out, 64, simd.exp2(simd.log2(value)))
        simd.store(out, 128, simd.sqrt(value) / 2)
        return simd.total(value), simd.smallest(value)

    x, out = np.exp(rng.uniform(-40, 40, 64)).astype(np.float32), np.empty((3, 64), np.float32)
    total, least = apply(x, out)
    np.testing.assert_allclose(out[0], np.log2(x), atol=1e-5)
    np.testing.assert_allclose(out[1:], [x, np.sqrt(x) / 2], rtol=1e-5)
    assert (total, least) == (pytest.approx(x.sum(), rel=1e-5), x.min())
