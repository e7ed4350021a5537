import numpy as np
import pytest
import xarray as xr

from mcmc_psp import estimate, propagate, thin_psp
from tests.helpers import DRAWS, sources
from tests.uq.helpers import FULL, SMALL, Counted, sparse

pytestmark = pytest.mark.filterwarnings("ignore:The runs show a heavy tail")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The surrogate explains as little")  # where screening misses
def test_it_learns_which_parameters_matter(rng):
    full = xr.Dataset(
        {"x": ((*DRAWS, "k"), rng.normal(size=(2, 1000, 60)))},
        {"chain": [0, 1], "draw": range(1000)},
    )
    found, errors, bars = 0, [], []
    # Screening misses a parameter in about one study of twenty, and a bar misses about as often.
    for seed in range(30):
        function = Counted()
        result = propagate(function, full, 120, random_seed=seed)
        assert len(function.calls) == len(set(function.calls)) == 120
        np.testing.assert_array_equal(result.values, sparse(result.draws).ravel())
        found += set(result.importance.index[:3]) == {"x[1]", "x[4]", "x[6]"}
        errors.append(abs(result.mean - sparse(full).mean()))
        bars.append(2 * result.table["thinning_se"].item())
    assert found >= 20
    assert np.less(errors, bars).sum() >= 22
    assert np.median(bars) < 0.05


@pytest.mark.slow
def test_later_draws_are_chosen_for_the_parameters_that_matter(rng):
    full = xr.Dataset({"x": ((*DRAWS, "k"), rng.normal(size=(2, 1000, 60)))})

    def products(draws):
        return draws["x"].values[..., [1, 4, 4]] * draws["x"].values[..., [6, 6, 1]]

    def error(draws):
        return np.mean((products(draws).mean((0, 1)) - products(full).mean((0, 1))) ** 2)

    def adapted(seed):
        return propagate(lambda draw: products(draw).sum(), full, 120, random_seed=seed).draws

    plain = [error(thin_psp(full, 120, combined=True, random_seed=seed)) for seed in range(15)]
    # The median passes over the rare study whose screening finds nothing. The ratio is about 8,
    # from 4 to 16 with the processor, and about 1.4 if the draws are not adapted.
    assert 3 * np.median([error(adapted(seed)) for seed in range(9)]) < np.mean(plain)


def test_estimate_gives_the_same_answer_from_its_runs():
    result = propagate(sparse, FULL, 60)
    again = estimate(FULL, result.draws, result.values)
    assert (result.mean, result.se) == pytest.approx((again.mean, again.se))


def test_where_all_parameters_matter_the_even_runs_are_those_of_thin_psp():
    result = propagate(lambda draw: np.tanh(draw["x"].values.sum() / 3), FULL, 80)
    even = thin_psp(FULL, 80 - 8, combined=True)
    assert set(sources(even)) < set(sources(result.draws))


def test_tolerance():
    function = Counted()
    with pytest.warns(UserWarning, match="chain's own error.*has become the limit"):
        result = propagate(function, FULL, 300, tolerance=0.002)
    assert result.table["thinning_se"].item() < 0.002 * result.values.std()
    assert abs(result.mean - sparse(FULL).mean()) < 0.006 * result.values.std()
    assert 32 < len(function.calls) < 200
    with pytest.warns(UserWarning, match="After 40 runs.*Raise n"):
        propagate(sparse, FULL, 40, tolerance=1e-5)


def test_a_draw_that_its_weight_repeats_is_run_once():
    function, weights = Counted(), np.exp(2 * FULL["x"][..., 0])
    result = propagate(function, FULL, 100, weights=weights)
    assert len(function.calls) == len(set(function.calls)) < result.draws.sizes["draw"] == 100
    assert abs(result.mean - np.average(sparse(FULL), weights=weights)) < 0.05


def test_progress_shows_the_runs_and_the_error(capsys):
    propagate(sparse, FULL, 60, progressbar=True)
    assert "60 of 60, error 0." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": None}, "Say when to stop"),
        ({"tolerance": 5}, "between 0 and 1"),
        ({"tail": "right"}, "upper"),
        ({"on_error": "ignore"}, "skip"),
        ({"retry": True}, "Pass checkpoint="),
        ({"function": 3}, "Pass it first"),
        ({"executor": 3}, "concurrent.futures"),
        ({"function": lambda draw: None}, "real numbers"),
        ({"function": lambda draw: np.ones(1 + int(draw["chain"]))}, "differ in shape"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        propagate(**{"function": sparse, "data": FULL, "n": 20} | arguments)


def test_the_runs_of_a_shuffled_table_stay_beside_their_values():
    table = SMALL.to_dataframe().reset_index().sample(frac=1, random_state=0)
    result = propagate(lambda draw: draw["a"].item(), table, 24)
    np.testing.assert_array_equal(result.draws["a"], result.values)
    again = estimate(table, result.draws, result.values)
    assert (again.mean, again.se) == pytest.approx((result.mean, result.se))
