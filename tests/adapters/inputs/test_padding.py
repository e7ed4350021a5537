"""Integers, flags and text do not hide the padding of an interrupted run."""

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import InputWarning, compare, estimate, propagate, read_draws, suggest_n, thin_psp
from mcmc_psp.cli import main
from tests.helpers import DRAWS, dataset, make_idata

DRAWN = np.arange(200) < np.array([[200], [90], [40], [0]])


def interrupted(fill=0, drawn=DRAWN):
    rng = np.random.default_rng(0)
    variables = {
        "rate": (DRAWS, np.where(drawn, rng.normal(size=drawn.shape), np.nan)),
        "field": ((*DRAWS, "t"), np.where(drawn[..., None], rng.normal(size=(4, 200, 2)), np.nan)),
        "count": (DRAWS, np.where(drawn, rng.poisson(20, drawn.shape), fill)),
        "flag": (DRAWS, drawn & (rng.random(drawn.shape) < 0.7)),
        "note": (DRAWS, np.where(drawn, "ran", "")),
    }
    return xr.Dataset(variables, {"chain": range(4), "draw": range(200)})


MEAN = interrupted()["count"].values[DRAWN].mean()


@pytest.mark.parametrize(
    "options", [{}, {"var_names": "count"}, {"var_names": "rate"}, {"by": "t"}]
)
@pytest.mark.parametrize("fill", [0, -1, 0.0, np.iinfo(np.int64).min])
@pytest.mark.parametrize("lazy", [False, True])
def test_no_padding_is_kept(options, fill, lazy):
    full = interrupted(fill)
    if lazy:
        full = full.chunk(draw=50).assign(count=full["count"].astype(int).chunk())
    thinned = thin_psp(full, 40, combined=True, **options)
    assert (thinned["note"] == "ran").all()
    assert thinned["count"].dtype == full["count"].dtype


def test_every_call_leaves_it_out():
    full = interrupted()
    thinned = thin_psp(full, 40)
    assert thinned["count"].mean() == pytest.approx(MEAN, abs=0.3)
    for names in None, "count":
        table = compare(full, thinned, var_names=names).table.set_index(["statistic", "quantity"])
        assert table.loc[("mean", "count"), "full"] == pytest.approx(MEAN)
    stride = full.isel(draw=slice(None, None, 4))
    table = compare(full, stride).table.set_index(["statistic", "quantity"])
    assert table.loc[("mean", "count"), "reduced"] == pytest.approx(MEAN, abs=1)
    assert suggest_n(full) <= DRAWN.sum()
    assert estimate(full, thinned, thinned["count"]).mean == pytest.approx(MEAN, abs=0.01)
    found = propagate(lambda draw: len(range(draw["count"].item())), full, 30)
    assert found.mean == pytest.approx(MEAN, abs=0.01)


def test_tables_and_files(tmp_path):
    frame = interrupted().drop_vars("field").to_dataframe().reset_index()
    assert (thin_psp(frame, 40)["note"] == "ran").all()
    frame.to_csv(tmp_path / "in.csv", index=False)
    assert main(["thin", str(tmp_path / "in.csv"), "-n", "40", "-o", str(tmp_path / "o.nc")]) == 0
    assert read_draws(tmp_path / "o.nc")["posterior"]["count"].min() > 0


def test_the_statistics_show_it_where_every_parameter_is_discrete():
    full = interrupted()
    fit = make_idata(posterior=full[["count", "flag"]], sample_stats=full[["rate"]])
    assert dataset(thin_psp(fit, 40))["count"].min() > 0
    fit = make_idata(posterior_predictive=full[["count"]], sample_stats=full[["rate"]])
    assert (
        thin_psp(fit, 40, group="posterior_predictive")["posterior_predictive"]["count"].min() > 0
    )


@pytest.mark.parametrize("fill", [2, np.arange(200) % 2])
def test_an_unusual_fill_gets_a_warning(fill):
    with pytest.warns(InputWarning, match="taken for padding"):
        assert thin_psp(interrupted(fill), 40)["count"].min() > 2


def test_a_nan_within_a_chain_is_not_dropped_in_silence():
    gaps = np.random.default_rng(1).random((4, 200)) > 0.2
    with pytest.warns(InputWarning, match=f"{(~gaps).sum()} draws were taken for padding"):
        assert thin_psp(interrupted(drawn=gaps), 40)["count"].min() > 0
    varied = interrupted(np.arange(200) % 3, gaps)
    with pytest.warns(InputWarning, match="did not steer"):
        assert (thin_psp(varied, 40)["count"] < 3).mean() == pytest.approx(0.2, abs=0.05)
