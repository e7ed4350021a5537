import numba
import numpy as np
import pytest

from mcmc_psp._compiled import simd


def test_lane_functions(rng):
    step = -simd.SHALLOW_DEPTH / (simd.WIDTH - 1)

    @numba.njit
    def apply(x, out):
        value = simd.load(x, 0)
        simd.store(out, 0, simd.log2(value))
        simd.store(out, simd.WIDTH, simd.exp2(simd.log2(value)))
        simd.store(out, 2 * simd.WIDTH, simd.sqrt(value) / 2)
        simd.store(out, 3 * simd.WIDTH, simd.bit_log2(value) + simd.bit_log2_shortfall(value))
        simd.store(out, 4 * simd.WIDTH, simd.rough_exp2(simd.log2(value)))
        simd.store(out, 5 * simd.WIDTH, simd.absolute(simd.log2(value)))
        simd.store(out, 6 * simd.WIDTH, simd.shallow_exp2(simd.lane_numbers() * step))
        return simd.total(value), simd.smallest(value)

    x, out = (
        np.exp(rng.uniform(-40, 40, simd.WIDTH)).astype(np.float32),
        np.empty((7, simd.WIDTH), np.float32),
    )
    total, least = apply(x, out)
    np.testing.assert_allclose(out[0], np.log2(x), atol=1e-5)
    np.testing.assert_allclose(out[1:3], [x, np.sqrt(x) / 2], rtol=1e-5)
    np.testing.assert_allclose(out[3] / simd.BIT_UNIT - 127, np.log2(x), atol=1e-3)
    np.testing.assert_allclose(out[4], x, rtol=2e-4)
    np.testing.assert_allclose(out[5], np.abs(np.log2(x)), atol=1e-5)
    np.testing.assert_allclose(out[6], 2 ** (step * np.arange(simd.WIDTH)), atol=1e-3)
    assert (total, least) == (pytest.approx(x.sum(), rel=1e-5), x.min())


def test_compress_keeps_the_chosen_numbers_in_order():
    compress = numba.njit(lambda array, chosen: simd.compress(array, 1, chosen, 9))
    for chosen in range(256):
        array = np.arange(17, dtype=np.float32)
        count = compress(array, chosen)
        assert list(array[9 : 9 + count]) == [1 + i for i in range(8) if chosen >> i & 1]
