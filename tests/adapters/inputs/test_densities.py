"""``log_density=`` in each function and with each kind of input."""

import arviz as az
import emcee
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import (
    CorrectionWarning,
    compare,
    estimate,
    propagate,
    read_draws,
    select_draws,
    thin_psp,
)
from mcmc_psp.cli import main
from tests.correction.density.targets import metropolis, normal
from tests.helpers import DRAWS, make_idata

pytestmark = pytest.mark.usefixtures("quick_density")


@pytest.fixture(scope="module")
def run():
    draws, values = metropolis(normal(2), np.random.default_rng(1), chains=4, steps=700)
    labels = {"chain": range(4), "draw": range(100, 800)}
    posterior = xr.Dataset({"a": (DRAWS, draws[..., 0]), "b": (DRAWS, draws[..., 1])}, labels)
    assert error(posterior) > 0.05
    return posterior, xr.DataArray(values, labels, DRAWS)


def error(draws):
    return float(np.hypot(np.mean(draws["a"]), np.mean(draws["b"])))


def as_idata(run, attrs=None, **statistics):
    posterior, lp = run
    return make_idata(
        posterior=posterior.assign_attrs(attrs or {}),
        sample_stats=xr.Dataset({"lp": lp} | statistics),
    )


def test_every_way_to_pass_it_chooses_the_same_draws(run):
    posterior, lp = run
    result = thin_psp(as_idata(run), 200, log_density="lp")
    assert error(result["posterior"]) < 0.02
    assert (result["thinning"].attrs["corrected"], result["thinning"].attrs["correction"]) == (
        1,
        "log_density",
    )
    expected = result["posterior"]["a"].values
    assert (
        len(
            np.unique(result["thinning"]["source_draw"] + 1000 * result["thinning"]["source_chain"])
        )
        == 200
    )
    for given in lp.values, lp.values.ravel(), lp.T.isel(draw=slice(None, None, -1)):
        np.testing.assert_array_equal(thin_psp(posterior, 200, log_density=given)["a"], expected)


def test_a_table_an_array_and_a_selection_by_some_variables(run):
    posterior, lp = run
    table = posterior.assign(height=lp).to_dataframe()
    assert error(thin_psp(table, 200, log_density="height")) < 0.02
    shuffled = table["height"].sample(frac=1, random_state=0)
    assert error(thin_psp(table[["a", "b"]], 200, log_density=shuffled)) < 0.02
    rows = select_draws(table[["a", "b"]].to_numpy(), 200, log_density=lp.values.ravel())
    assert error(table.iloc[rows]) < 0.02
    assert abs(thin_psp(posterior, 200, var_names="b", log_density=lp)["b"].mean()) < 0.02


def test_padding_is_left_out(run):
    posterior, lp = (part.where((part["chain"] < 3) | (part["draw"] < 500)) for part in run)
    assert error(thin_psp(posterior, 200, log_density=lp)) < 0.02


def test_a_stuck_chain_need_not_give_its_share(run):
    posterior, lp = (part.copy(deep=True) for part in run)
    posterior["a"][3], posterior["b"][3], lp[3] = 2.5, 0, -3.125
    result = thin_psp(posterior, 200, log_density=lp)
    assert result.sizes["chain"] == 1
    assert error(result) < 0.1 < 0.5 < error(posterior)


def test_emcee_from_the_sampler_from_arviz_and_from_its_file(tmp_path, capsys):
    path = tmp_path / "run.h5"
    sampler = emcee.EnsembleSampler(
        12, 2, normal(2).log_density, vectorize=True, backend=emcee.backends.HDFBackend(path)
    )
    sampler.random_state = np.random.RandomState(2).get_state()
    sampler.run_mcmc(np.random.default_rng(0).normal(size=(12, 2)), 250)
    assert np.abs(sampler.get_chain(flat=True).mean(0)).max() > 0.04
    for data in sampler, read_draws(path):
        assert abs(thin_psp(data, 200, log_density="lp")["posterior"]["x"].mean(DRAWS)).max() < 0.02
    assert (
        error(
            thin_psp(az.from_emcee(sampler, var_names=["a", "b"]), 200, log_density="lp")[
                "posterior"
            ]
        )
        < 0.02
    )
    flat = sampler.get_chain(flat=True)
    assert (
        np.abs(
            flat[select_draws(flat, 200, log_density=sampler.get_log_prob(flat=True))].mean(0)
        ).max()
        < 0.02
    )

    out = tmp_path / "thinned.nc"
    assert (
        main(
            [
                "thin",
                str(path),
                "-n",
                "200",
                "-o",
                str(out),
                "--log-density",
                "lp",
                "--burn-in",
                "10",
            ]
        )
        == 0
    )
    assert abs(read_draws(out)["posterior"]["x"].mean(DRAWS)).max() < 0.02
    assert main(["compare", str(path), "--reduced", str(out), "--log-density", "lp"]) == 0
    assert "gain over the full chain" in capsys.readouterr().out


@pytest.mark.parametrize("signs", [{"attrs": {"inference_library": "pymc"}}, {"diverging": False}])
def test_the_density_of_a_sampler_that_transforms_is_not_used_in_silence(run, signs):
    idata = as_idata(run, **signs)
    for given in "lp", run[1].values, run[1] + 1:
        with pytest.warns(CorrectionWarning, match="unconstrained draws.*pass model="):
            result = thin_psp(idata, 40, log_density=given)
        assert result["posterior"]["a"].equals(thin_psp(idata, 40)["posterior"]["a"])
        assert result["thinning"].attrs["corrected"] == 0
    own = run[1] + 0.01 * run[0]["a"]
    assert thin_psp(idata, 40, log_density=own)["thinning"].attrs["corrected"] == 1


def test_compare_suggests_it_and_then_says_what_was_gained(run):
    idata = as_idata(run)
    assert "Thin with log_density='lp'" in str(compare(idata, thin_psp(idata, 200)))
    assert "log_density" not in str(compare(run[0], thin_psp(run[0], 200)))
    corrected = thin_psp(idata, 200, log_density="lp")
    assert "on purpose" in str(compare(idata, corrected))
    result = compare(idata, corrected, log_density="lp")
    assert result.ok
    assert result.summary.loc["mean", "gain_over_chain"] > 10
    assert (
        compare(idata, thin_psp(idata, 200), log_density="lp").summary.loc[
            "mean", "gain_over_chain"
        ]
        < 3
    )


def test_the_chains_part_of_an_error_bar_shrinks(run):
    posterior, lp = run
    thinned = thin_psp(posterior, 40)
    plain = estimate(posterior, thinned, thinned["a"] + thinned["b"])
    for result in (
        estimate(posterior, thinned, thinned["a"] + thinned["b"], log_density=lp),
        propagate(lambda draw: draw["a"] + draw["b"], posterior, 40, log_density=lp),
    ):
        assert abs(result.mean) < 2 * result.se < 0.5 * plain.se


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_density": "logp"}, "names no variable. Choose from: lp, a, b"),
        ({"log_density": np.zeros((700, 4))}, "Transpose it"),
        ({"log_density": np.zeros(5)}, "one number for each draw"),
        ({"log_density": np.sum}, "is a function"),
        ({"log_density": pd.Series(["x"] * 2800)}, "real numbers"),
        (
            {"log_density": "lp", "weights": np.full(2800, 1.5)},
            "cannot be used with weights= that are not whole",
        ),
        ({"log_density": "lp", "method": "mm"}, "free points"),
        ({"log_density": "lp", "gradients": {}}, "not both"),
    ],
)
def test_bad_input(run, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        thin_psp(as_idata(run), 40, **options)


@pytest.mark.parametrize("name", ["lp", "score"])
def test_a_named_column_is_known_to_be_a_statistic(run, name):
    posterior, lp = run
    table = posterior.assign({name: lp}).to_dataframe().reset_index()
    kept = thin_psp(table, 100, log_density=name)
    assert error(kept) < 0.03
    assert name not in estimate(table, kept, kept["a"], log_density=name).importance


def test_repeat_counts_stand_for_the_repeats(run):
    posterior, lp = run
    chain = posterior.assign(lp=lp).to_dataframe().reset_index(drop=True)
    table = chain.groupby(list(chain), sort=False).size().rename("count").reset_index()
    options = {"weights": "count", "log_density": "lp"}
    kept = thin_psp(table, 200, **options)
    assert error(kept) < 0.02
    assert compare(table, kept, **options).summary.loc["mean", "gain_over_chain"] > 5
    counted = estimate(table, kept, kept["a"], **options)
    assert abs(counted.mean) < 2 * counted.se < 0.04
    assert abs(propagate(lambda draw: draw["a"], table, 30, **options).mean) < 0.02
    points = table[["a", "b"]].to_numpy()
    for given in {"log_density": table["lp"]}, {"gradients": -points}:
        assert error(table.iloc[select_draws(points, 200, weights=table["count"], **given)]) < 0.02


def test_repeat_counts_go_with_slices(rng):
    x = xr.DataArray(rng.normal(size=(2, 500, 2)), dims=(*DRAWS, "site"))
    counts = xr.DataArray(rng.geometric(0.3, (2, 500)), dims=DRAWS)
    kept = thin_psp(x.to_dataset(name="x"), 50, by="site", weights=counts, log_density=-(x**2) / 2)
    assert kept["corrected"].all()
    assert abs(kept["x"].mean(DRAWS)).max() < 0.02


def test_columns_can_be_negated_and_added_by_name(run):
    posterior, _ = run
    parts = {"chi2": posterior["a"] ** 2, "prior": -(posterior["b"] ** 2) / 2}
    idata = make_idata(posterior=posterior, sample_stats=xr.Dataset(parts))
    assert error(thin_psp(idata, 200, log_density="prior - chi2/2")["posterior"]) < 0.02
