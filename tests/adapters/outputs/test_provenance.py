import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import thin_like, thin_psp
from tests.helpers import make_posterior


def join(parts, dim):
    joined = xr.concat(parts, dim)
    return joined.assign_coords({dim: range(joined.sizes[dim])})


def derived(data):
    return (data["mu"] * data["tau"]).rename("product")


@pytest.mark.parametrize("options", [{}, {"combined": True}, {"labels": "source"}])
@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_joined_results(dim, options):
    fits = [make_posterior(seed=seed) for seed in (0, 1)]
    results = [thin_psp(fit, 40, **options) for fit in fits]
    results = [result.assign_coords(draw=range(result.sizes["draw"])) for result in results]
    full, joined = join(fits, dim), join(results, dim)
    with pytest.warns(UserWarning, match="may name other draws"):
        thin_like(derived(full), joined)
    for other in full, full["mu"]:
        with pytest.raises(ValueError, match="does not belong"):
            thin_like(other, joined)


@pytest.mark.parametrize(
    "part", [{"draw": slice(50, None)}, {"draw": slice(None, None, 2)}, {"chain": [2, 3]}]
)
def test_a_result_of_a_relabelled_part(posterior, part):
    (dim,), sliced = part, posterior.isel(part)
    thinned = thin_psp(sliced.assign_coords({dim: range(sliced.sizes[dim])}), 40)
    with pytest.warns(UserWarning, match="perhaps renumbered"):
        thin_like(derived(posterior), thinned)
    with pytest.raises(ValueError, match="does not belong"):
        thin_like(posterior["mu"], thinned)

    honest = thin_psp(sliced, 40)
    np.testing.assert_array_equal(thin_like(derived(posterior), honest), derived(honest))


def test_values_can_confirm_labels_that_are_in_doubt(posterior):
    thinned = thin_psp(posterior.isel(draw=slice(100)), 40)
    np.testing.assert_array_equal(thin_like(posterior["mu"], thinned), thinned["mu"])


def test_a_record_that_was_left_behind(posterior):
    tree = thin_psp(xr.DataTree.from_dict({"posterior": posterior}), 40)
    tree["posterior"] = tree["posterior"].to_dataset().isel(draw=slice(5))
    with pytest.raises(ValueError, match="no longer describes"):
        thin_like(derived(posterior), tree)


@pytest.mark.parametrize(
    "form",
    [lambda x: pd.Series(x, name="y"), lambda x: pd.DataFrame({"y": x}), lambda x: {"y": x}],
)
def test_a_table_knows_how_long_its_source_was(form, rng):
    x = rng.normal(size=1000)
    renumbered = thin_psp(pd.DataFrame({"x": x[200:]}), 50)
    with pytest.warns(UserWarning, match="thinned from 800 draws"):
        thin_like(form(x), renumbered)
    with pytest.warns(UserWarning, match="these are only 799"):
        thin_like(form(x[201:]), renumbered.query("index < 799"))
    from_one = thin_psp(pd.DataFrame({"draw": np.arange(1, 1001), "x": x}), 50)
    with pytest.warns(UserWarning, match="numbered from 0"):
        thin_like(form(x), from_one.query("draw < 1000"))
    for other, thinned in (x[200:], renumbered), (x, thin_psp(pd.DataFrame({"x": x})[200:], 50)):
        found = thin_like(form(other), thinned)
        values = found if isinstance(found, pd.Series) else found["y"]
        np.testing.assert_array_equal(np.ravel(values), thinned["x"])


def test_a_table_numbered_from_one_gets_a_warning(rng):
    frame = pd.DataFrame({"x": rng.normal(size=600)})
    with pytest.warns(UserWarning, match="and these are not"):
        thin_like(pd.Series(0.5, range(1, 601), name="y"), thin_psp(frame, 10))


def test_a_table_comes_in_the_order_of_thinned(rng):
    frame = pd.DataFrame({"chain": np.arange(600) % 2, "draw": np.arange(600) // 2})
    frame = frame.assign(x=rng.normal(size=600))
    other = frame.sort_values("x").rename(columns={"x": "y"})
    as_xarray = thin_psp(frame.set_index(["chain", "draw"]).to_xarray(), 20)
    for thinned in thin_psp(frame, 20), thin_psp(frame, 20)[::-1], as_xarray:
        np.testing.assert_array_equal(thin_like(other, thinned)["y"], np.ravel(thinned["x"]))
