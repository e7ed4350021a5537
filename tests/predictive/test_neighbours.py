import numpy as np
import pytest

from mcmc_psp.predictive.neighbours import into_cells, rough_argsort, shuffled_nearby


def test_the_order_is_numpys(rng):
    keys = rng.standard_cauchy((1025, 3)).T
    np.testing.assert_array_equal(rough_argsort(keys), np.argsort(keys))
    labels = rng.permutation(3 * 1025).reshape(3, -1)
    expected = np.take_along_axis(labels, np.argsort(keys), axis=1)
    np.testing.assert_array_equal(rough_argsort(keys, labels), expected)


def test_the_cells_agree_with_plain_numpy(rng):
    location, spread = rng.normal(size=200), rng.lognormal(0, 0.5, 200)
    order = np.argsort(location)
    aspect = 1.5 * np.abs(np.diff(spread[order])).sum() / np.abs(location - location.mean()).sum()
    band = np.arange(200) // (3 * round(np.sqrt(200 / 3 * aspect)))
    assert 3 < band.max() < 20
    found = into_cells(order[None], location[None], spread[None], 3)
    np.testing.assert_array_equal(found[0], order[np.lexsort([spread[order], band])])


@pytest.mark.parametrize("n", [1, 4, 3000])
def test_the_shuffle_is_a_sort_by_shifted_places(rng, n):
    order = rng.permutation(40 * n).reshape(40, n)
    shifts = np.random.default_rng(1).integers(0, 2**16, order.shape, np.uint16)
    places = np.argsort(np.arange(n) + 6.0 * shifts / 2**16, kind="stable")
    found = shuffled_nearby(order, 6, np.random.default_rng(1))
    np.testing.assert_array_equal(found, np.take_along_axis(order, places, axis=1))
