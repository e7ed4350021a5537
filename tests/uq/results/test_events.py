"""Chances over random inputs and of systems, against their closed forms."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from examples.benchmarks import small_chances
from mcmc_psp import PrecisionWarning, Study, estimate, propagate, thin_psp
from tests.helpers import dataset, make_idata
from tests.uq.helpers import SMALL, Counted, never, open_executor

LOAD, WIND = stats.gumbel_r(10, 1.5), stats.lognorm(0.3)
INPUTS, LIMITS = {"load": LOAD, "wind": WIND}, {"stress": 9.0, "sway": 16.0}
A, B = SMALL["a"], SMALL["b"] / 2 + 2.5
FULL = xr.Dataset({"a": A, "b": B})
quiet = pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")


def structure(draw):
    return {"stress": draw["load"] / draw["b"], "sway": draw["wind"] ** 2 * np.exp(draw["a"] / 9)}


def exact(load=LOAD, wind=WIND):
    """Each draw's chances of passing the two limits."""
    return load.sf(9 * B.values), wind.sf(4 * np.exp(-A.values / 18))


@pytest.fixture(scope="module")
def result():
    return propagate(structure, FULL, 48, inputs=INPUTS, tail="upper", limit=LIMITS)


@pytest.fixture(scope="module")
def chance(result):
    return result.probability(above=LIMITS)


def test_every_answer_is_over_the_draws_and_the_inputs(result):
    assert result.mean["stress"].item() == pytest.approx(
        LOAD.mean() * (1 / B.values).mean(), rel=2e-3
    )
    square = WIND.moment(4) * np.exp(2 * A.values / 9).mean()
    assert np.hypot(result.mean["sway"], result.sd["sway"]).item() == pytest.approx(
        square**0.5, rel=0.02
    )
    far = result.quantile(1 - 1e-5)["stress"].item()
    assert LOAD.sf(far * B.values).mean() == pytest.approx(1e-5, rel=0.15)
    assert result.sensitivity["sway"].idxmax() == "wind"
    assert list(result.sensitivity.index) == ["a", "b", "load", "wind"]
    np.testing.assert_allclose(result.predicted["stress"], LOAD.mean() / B, rtol=0.04)
    xr.testing.assert_allclose(
        xr.Dataset(structure(result.draws)).reset_coords(drop=True), result.values
    )
    np.testing.assert_array_equal(result.to_dataset()["load"], result.draws["load"][0])


def test_small_chances_and_the_chance_for_each_draw(chance):
    for name, given_draw in zip(LIMITS, exact(), strict=True):
        assert chance.mean[name].item() == pytest.approx(given_draw.mean(), rel=0.1)
        ratios = chance.given_draw[name].values / given_draw
        assert np.median(np.abs(ratios[given_draw > 1e-8] - 1)) < 0.15
    low, high = chance._shown().iloc[1, -2:]
    np.testing.assert_allclose([low, high], np.quantile(exact()[1], [0.05, 0.95]), rtol=0.35)
    assert "given_draw_95%" in str(chance)
    assert pickle.loads(pickle.dumps(chance)).table.equals(chance.table)


def test_the_printed_interval_is_that_of_all_the_draws(rng):
    full = xr.Dataset({name: (("chain", "draw"), rng.normal(size=(4, 500))) for name in "ab"})
    options = {"inputs": {"load": stats.norm(0, 3)}, "tail": "upper", "limit": 13}
    result = propagate(lambda d: (d["a"] - d["b"] + d["load"]).item(), full, 24, **options)
    chance = result.probability(above=13)
    expected = np.quantile(stats.norm.sf((13 - full["a"] + full["b"]) / 3), [0.05, 0.95])
    np.testing.assert_allclose(chance._shown().iloc[0, -2:], expected, rtol=0.2)


@quiet
def test_a_system_fails_by_any_or_by_all(result):
    stress, sway = exact()
    either = result.probability(above=LIMITS, joint="any")
    assert either.mean == pytest.approx(np.mean(stress + sway - stress * sway), rel=0.1)
    both = result.probability(above={"stress": 4, "sway": 3}, joint="all")
    expected = LOAD.sf(4 * B.values) * WIND.sf(3**0.5 * np.exp(-A.values / 18))
    assert both.mean == pytest.approx(expected.mean(), rel=0.06)
    assert "any of stress > 9, sway > 16" in str(either)
    assert either.to_dataset()["output_mean"] == either.mean


def test_a_system_and_a_band_without_inputs():
    result = propagate(lambda draw: draw[["a", "b"]], SMALL, 30)
    a, b = SMALL["a"].values, SMALL["b"].values
    for options, event in (
        ({"above": {"a": 2, "b": 3.5}, "joint": "any"}, (a > 2) | (b > 3.5)),
        ({"above": {"a": 1}, "below": {"b": 3}, "joint": "all"}, (a > 1) & (b < 3)),
        ({"above": {"a": 2, "b": np.inf}, "below": {"a": 0}, "joint": "any"}, abs(a - 1) > 1),
    ):
        chance = result.probability(**options)
        assert chance.mean == pytest.approx(event.mean(), abs=0.002)
        assert chance.se == pytest.approx(event.std() / 800**0.5, rel=0.45)
        assert np.mean(chance.predicted.values != event) < 0.003
    with pytest.raises(ValueError, match="outside a band, add joint='any'"):
        result.probability(above=2, below=0)
    with pytest.raises(ValueError, match="Pass inputs= to propagate"):
        chance.given_draw.mean()


def test_a_chance_names_what_drives_the_failures_and_not_the_variance(rng):
    full = {"dead": rng.normal(10, 1, 8000), "impact": rng.lognormal(-1.3, 1, 8000)}
    result = propagate(lambda d: d["dead"].item() + d["impact"].item(), full, 30, tail="upper")
    assert "matter most: dead" in str(result)
    assert "drives the event: impact" in str(result.probability(above=14.5))


def test_what_if_needs_no_run(result):
    calmer = stats.lognorm(0.36, scale=0.9)
    found = result.probability(above={"stress": 4, "sway": 16}, inputs={"wind": calmer, "load": 15})
    assert found.mean["sway"].item() == pytest.approx(exact(wind=calmer)[1].mean(), rel=0.12)
    assert found.mean["stress"].item() == pytest.approx(np.mean(15 / B.values > 4), abs=0.004)
    with pytest.warns(PrecisionWarning, match="beyond the range of the runs"):
        result.probability(above=LIMITS, inputs={"load": 70})
    with pytest.raises(ValueError, match="not among this study's inputs"):
        result.probability(above=1, inputs={"a": 0})


def test_the_surrogate_can_be_asked_and_checked(result):
    points = pd.DataFrame({"a": [0, 2], "b": 4.2, "load": [11, 20], "wind": 1.5}, index=["p", "q"])
    for given in points, dict(points), {**points, "b": 4.2}:
        mean, sd = result.surrogate(given)
        for name, expected in structure(points).items():
            np.testing.assert_allclose(mean[name], expected, rtol=0.01)
            assert 0 < sd[name].min() <= sd[name].max() < 0.05
    with pytest.warns(PrecisionWarning, match="1 of the points lie beyond.*in load"):
        result.surrogate(points.assign(load=[11, 90]))
    with pytest.raises(ValueError, match="lacks 'wind'"):
        result.surrogate(points.drop(columns="wind"))
    table = result.validation.xs("sway", level="quantity")
    np.testing.assert_array_equal(table["value"], result.values["sway"][0])
    np.testing.assert_allclose(table["prediction"], table["value"], rtol=0.05)


def test_a_run_that_is_left_out_is_not_known_to_its_prediction(rng):
    thinned = thin_psp(SMALL, 60)
    values = thinned["a"].values.ravel() + rng.normal(0, 0.2, 60)
    table = estimate(SMALL, thinned, values).validation
    assert np.std((table["value"] - table["prediction"]) / table["sd"]) == pytest.approx(1, abs=0.2)
    assert table["sd"].median() == pytest.approx(0.2, rel=0.35)


def test_the_plots(result, chance):
    for answer, last in (result, "What matters"), (chance, "What drives the event"):
        panels = {axes.get_title(): axes for axes in answer.plot().axes}
        assert panels["sway: the tail"].get_yscale() == "log"
        assert list(panels)[-2:] == ["Each run, left out", last]
    x, y = np.random.default_rng(0).random((2, 40))
    nodes = {"y": ("node", y), "x": ("node", x)}
    field = propagate(lambda d: xr.DataArray(d["a"].item() * x + y, nodes, "node"), SMALL, 16)
    np.testing.assert_array_equal(field.plot().axes[0].collections[0].get_offsets(), np.c_[x, y])
    plt.close("all")


def test_each_reason_for_a_rough_chance_is_named():
    options = {"inputs": {"load": stats.norm()}, "n": 24}
    result = propagate(lambda d: 0.1 * d["a"] + d["load"], SMALL, **options)
    with pytest.warns(PrecisionWarning, match="beyond the range of the runs.*tail= and limit="):
        assert result.probability(above=6).mean == pytest.approx(
            stats.norm.sf(6 - 0.1 * A).mean(), rel=0.3
        )
    result = propagate(
        lambda d: d["a"] + 0.2 * d["load"], SMALL, tail="upper", limit=4.3, **options
    )
    with pytest.warns(PrecisionWarning) as caught:
        result.probability(above=4.3)
    assert any("posterior's own tail decides" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": {"a": LOAD}}, "which the draws have too"),
        ({"inputs": {"draw": LOAD}}, "which the draws have too"),
        ({"inputs": {"x": 3.0}}, "not a distribution"),
        ({"inputs": {"x": stats.norm}}, "parameters given"),
        ({"inputs": {"x": stats.Normal}}, "parameters given"),
        ({"inputs": {"x": stats.multivariate_normal([0, 0])}}, "of one number"),
        ({"inputs": {"x": stats.norm(0, -1)}}, "Check its parameters"),
        ({"inputs": [LOAD]}, "must be a dict"),
        ({"limit": 3}, "Pass tail="),
        ({"limit": "high", "tail": "upper"}, "Pass a number"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        propagate(never, SMALL, 20, **options)


def test_inputs_go_through_a_study_a_checkpoint_and_an_executor(tmp_path):
    options = {"inputs": {"cars": stats.poisson([3, 9])}, "tail": "upper", "checkpoint": tmp_path}
    function = Counted(lambda d: d["b"].item() * d["cars"].values.sum())
    study = Study(SMALL, 24, **options)
    due = study.ask()
    assert due.dtypes.tolist() == [float, float, np.int64, np.int64]
    study.tell(due["b"] * (due["cars[0]"] + due["cars[1]"]))
    with open_executor("threads") as pool:
        result = propagate(function, SMALL, 24, executor=pool, **options)
    assert len(function.calls) == 24 - len(due)
    assert result.mean == pytest.approx(12 * SMALL["b"].values.mean(), rel=0.005)
    with pytest.raises(ValueError, match=r"other inputs \(cars\[1\]\)"):
        Study(SMALL, 24, **options | {"inputs": {"cars": stats.poisson([3, 8])}})


DATA = {
    "table": (SMALL.to_dataframe().reset_index(), {}, 1),
    "dict": ({"a": A.values.ravel()}, {}, 1),
    "array": (A.rename("a"), {}, 1),
    "ArviZ": (make_idata(posterior=SMALL), {}, 1),
    "weights": (SMALL, {"weights": np.exp(-A / 2)}, 0.5),
    "gradients": (SMALL[["a"]], {"gradients": 1 - SMALL[["a"]]}, 1),
    "one value": ({"a": np.ones(1)}, {}, 1),
}


@pytest.mark.parametrize("kind", DATA)
def test_inputs_with_each_kind_of_draws(kind):
    data, options, mean = DATA[kind]
    result = propagate(
        lambda d: d["a"] + d["u"], data, 20, inputs={"u": stats.uniform()}, **options
    )
    assert abs(result.mean - mean - 0.5) < 3 * result.se + 1e-4
    assert result.se < (0.005 if kind in ("gradients", "one value") else 0.07)
    runs = dataset(result.draws) if kind == "ArviZ" else result.draws
    np.testing.assert_allclose(np.ravel(runs["a"] + runs["u"]), np.ravel(result.values))


def test_a_discrete_input_and_the_ends_of_a_uniform_one_get_no_warning():
    inputs = {"fans": stats.binom(3, 0.8), "width": stats.uniform(1, 2)}
    result = propagate(lambda d: d["b"] / d["width"] - d["fans"], SMALL, 40, inputs=inputs)
    for width in 1, 3:
        chance = result.probability(above=-0.5, inputs={"width": width})
        exact = inputs["fans"].cdf(SMALL["b"].values / width + 0.5).mean()
        assert chance.mean == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_a_small_chance_over_ten_inputs():
    case = small_chances.CASES["ten inputs"]
    chance = small_chances.chance_of(case, 0)
    assert abs(chance.mean - case.chance) < 4 * chance.se < 0.5 * case.chance
