import numpy as np

from mcmc_psp.predictive.neighbours import into_cells, rough_argsort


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
