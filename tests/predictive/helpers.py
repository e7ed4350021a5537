import xarray as xr

from tests.helpers import dataset, group_names


def predicted(result, name="y", group="posterior_predictive"):
    return result[group][name]


def assert_like_pymcs(ours, pymcs):
    assert (type(ours), group_names(ours)) == (type(pymcs), group_names(pymcs))
    for group in group_names(pymcs):
        expected = dataset(pymcs, group)
        assert dataset(ours, group).dtypes == expected.dtypes
        xr.testing.assert_equal(xr.zeros_like(dataset(ours, group)), xr.zeros_like(expected))
