import numpy as np
import pytest
from scipy import stats

from mcmc_psp import (
    SpInKernel,
    discrepancy,
    herding,
    nearest_rows,
    psp_mm,
    psp_mm_seq,
    support_points,
)
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from mcmc_psp.kernels.spin import sample_omegas
from mcmc_psp.reduction.points.mm import mm_step
from tests import oracles

OMEGAS = sample_omegas(SpInKernel(0.1, 0.01, [1, 0.1]), 20, 3, np.random.default_rng(0))
KERNELS = {
    "closed form": (
        CompiledKernel.spin(SpInKernel(0.1), 3, 10),
        lambda x, y: oracles.spin(x, y, 0.1, 0.01),
    ),
    "sampled": (CompiledKernel.gaussians(OMEGAS), lambda x, y: oracles.gaussians(x, y, OMEGAS)),
    "distance": (CompiledKernel.distance(3), oracles.minus_distance),
}


@pytest.mark.parametrize("moving", [1, 7, 12])
@pytest.mark.parametrize("name", KERNELS)
def test_an_mm_step_never_raises_the_objective(rng, name, moving):
    compiled, kernel = KERNELS[name]
    data, points = rng.normal(size=(150, 3)), 0.3 * rng.normal(size=(12, 3))
    fixed, batch = WeightedSample.of(points[moving:], 1.0), WeightedSample.of(data, 1 / 150)
    values = []
    for _ in range(30):
        values.append(oracles.squared_discrepancy(data, points, kernel))
        points[:moving] = mm_step(
            compiled, points[:moving], fixed, 12, batch, (data.min(0), data.max(0))
        )
    assert np.diff(values).max() < 1e-9
    assert values[-1] < values[0]


def test_margins_of_the_ten_dimensional_normal(rng):
    points = psp_mm(rng.normal(size=(10_000, 10)), 50)
    assert np.mean([stats.kstest(column, "norm").statistic for column in points.T]) <= 0.035
    assert points.std(0).min() >= 0.93


@pytest.mark.parametrize(
    ("place", "kernel"),
    [(psp_mm, None), (psp_mm_seq, None), (support_points, "distance"), (herding, "gaussian")],
)
def test_points_beat_random_sets_and_stay_in_range(rng, place, kernel):
    draws = np.column_stack([rng.exponential(size=(800, 2)) * [1e-9, 1e6], np.full(800, 7.0)])
    points = place(draws, 30)
    assert ((draws.min(0) <= points) & (points <= draws.max(0))).all()
    random = np.mean([discrepancy(draws, rows, kernel) for rows in np.split(draws[:150], 5)])
    assert discrepancy(draws, points, kernel) < 0.6 * random
    np.testing.assert_array_equal(points, place(draws, 30))


@pytest.mark.parametrize("place", [psp_mm, psp_mm_seq])
@pytest.mark.parametrize(
    "kernel",
    [
        SpInKernel(0.1, 0.01, lambda k: np.exp(-k)),
        SpInKernel(order_weights=[1, 0.1]),
        SpInKernel(prior=[3.0, 0.5]),
        SpInKernel(prior=stats.expon()),
    ],
)
def test_each_kind_of_kernel_is_minimised(rng, place, kernel):
    draws = rng.beta(2, 4, (300, 2))
    random = np.mean([discrepancy(draws, rows, kernel) for rows in np.split(draws[:75], 3)])
    assert discrepancy(draws, place(draws, 25, kernel=kernel), kernel) < 0.75 * random


@pytest.mark.parametrize("place", [psp_mm, psp_mm_seq])
def test_keep_comes_first_unmoved_and_is_made_up_for(rng, place):
    draws = 1e3 + rng.normal(size=(1000, 3))
    keep = draws[draws[:, 0] > 1e3][:8]
    points = place(draws, 50, keep=keep)
    np.testing.assert_array_equal(points[:8], keep)
    np.testing.assert_allclose(points.mean(0), draws.mean(0), atol=0.04)
    np.testing.assert_array_equal(place(draws, 8, keep=keep), keep)


def test_weights(rng):
    draws = rng.normal(size=(3000, 2))
    weights = np.exp(draws[:, 0])
    mean = np.average(draws, 0, weights)
    np.testing.assert_allclose(psp_mm(draws, 40, weights=weights).mean(0), mean, atol=0.02)


def test_nearest_rows_are_distinct_and_in_standard_units(rng):
    draws = rng.normal(size=(200, 2)) * [1e-6, 1e6]
    assert nearest_rows(draws, draws[[9, 3, 150]] * 1.000001).tolist() == [9, 3, 150]
    assert sorted(nearest_rows(draws, np.zeros((200, 2)))) == list(range(200))


def test_bad_input(rng):
    draws = rng.normal(size=(20, 2))
    with pytest.raises(ValueError, match="at most 20 points"):
        nearest_rows(draws, np.zeros((21, 2)))
    with pytest.raises(ValueError, match="2 columns"):
        psp_mm_seq(draws, 5, keep=np.zeros((2, 3)))
    draws[3, 1] = np.nan
    with pytest.raises(ValueError, match="Columns 1 of draws hold NaN"):
        psp_mm(draws, 5)


def test_the_default_kernel_keeps_means_and_variances(rng):
    draws = stats.zscore(rng.gamma(2, size=(3000, 6)))
    points = psp_mm(draws, 40)
    np.testing.assert_allclose(points.mean(0), 0, atol=0.01)
    np.testing.assert_allclose(points.std(0), 1, atol=0.03)
    # The same SpIn kernel, passed by the user, has no added terms, and shows what they are for.
    assert psp_mm(draws, 40, kernel=SpInKernel(nu=0.1 / 6)).std(0).mean() < 0.95


@pytest.mark.parametrize("gap", np.geomspace(0.05, 3, 8))
def test_an_mm_step_is_safe_when_only_the_points_act_on_each_other(gap):
    # With no draw near, the step's length rests on the bound between the points alone.
    omegas, data = np.ones((1, 1)), np.array([[50.0]])
    points, box = gap * np.array([[-1.0], [0.1], [1.0]]), (np.array([-4.0]), np.array([1.5 * gap]))
    nothing, far = WeightedSample.of(points[:0], 1.0), WeightedSample.of(data, 1.0)
    moved = mm_step(CompiledKernel.gaussians(omegas), points, nothing, 3, far, box)
    before, after = (oracles.gaussians(x, x, omegas).sum() for x in (points, moved))
    assert after <= before
