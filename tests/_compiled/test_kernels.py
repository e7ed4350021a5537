import numba
import numpy as np
import pytest
from scipy import stats

from mcmc_psp import SpInKernel
from mcmc_psp._compiled import simd
from mcmc_psp._compiled.pair_sums import add_pairs
from mcmc_psp.kernels.features import Features, fill_powers
from mcmc_psp.kernels.kernel_mean import Cloud, Potential
from mcmc_psp.preprocess.normal_scores import NormalScores
from mcmc_psp.preprocess.valid_draws import survey
from mcmc_psp.preprocess.whiten import whitening_matrix
from mcmc_psp.reduction.subset.annealing import sweep
from tests import oracles


def test_lane_functions(rng):
    @numba.njit
    def apply(x, out):
        value = simd.load(x, 0)
        simd.store(out, 0, simd.log2(value))
        simd.store(out, 64, simd.exp2(simd.log2(value)))
        simd.store(out, 128, simd.sqrt(value) / 2)
        return simd.total(value), simd.smallest(value)

    x, out = np.exp(rng.uniform(-40, 40, 64)).astype(np.float32), np.empty((3, 64), np.float32)
    total, least = apply(x, out)
    np.testing.assert_allclose(out[0], np.log2(x), atol=1e-5)
    np.testing.assert_allclose(out[1:], [x, np.sqrt(x) / 2], rtol=1e-5)
    assert (total, least) == (pytest.approx(x.sum(), rel=1e-5), x.min())


@pytest.mark.parametrize(("count", "width", "lam"), [(131, 1, 0.01), (70, 9, 0.01), (65, 45, 1e-9)])
def test_pairs(rng, count, width, lam):
    draws = rng.gamma(2, size=(count, width))
    features = Features(survey(draws), rng.choice([1, 0.2], width), SpInKernel(lam=lam), 10, rng)
    rows = features(draws).paired
    masses = rng.normal(size=count).astype(np.float32)
    field, gram = np.zeros(simd.padded(count)), np.ones((count, simd.padded(count)), np.float32)
    add_pairs(rows, masses, simd.tile(rows), features.blend, field, gram)
    expected = oracles.blend(rows, rows, features.blend)
    np.testing.assert_allclose(gram[:, :count], 1 + expected, rtol=1e-4, atol=5e-5)
    np.testing.assert_allclose(field[:count], masses @ expected, atol=1e-3)


def test_powers(rng):
    z, gains, (centres, scales) = rng.normal(size=(9, 5)), rng.random((2, 5)), rng.random((2, 2, 3))
    close, out = z[:, :3].copy(), np.empty((9, 16), np.float32)
    assert fill_powers(z, gains, close, centres, scales, out) == 16
    bounded = [
        scales[k] * ((close / np.sqrt(2 + close**2)) ** (k + 1) - centres[k]) for k in (0, 1)
    ]
    np.testing.assert_allclose(
        out, np.hstack([gains[0] * z, gains[1] * (z**2 - 1), *bounded]), 1e-6
    )


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_sweep(rng, temperature):
    vectors = rng.normal(size=(150, 6))
    gram = np.zeros((150, 192), np.float32)
    gram[:, :150] = vectors @ vectors.T
    chosen = np.array([3, 60, 70, 71, 149])
    bounds = np.array([[0, 70]] * 2 + [[70, 150]] * 3)
    field = gram[chosen].sum(0) - 5 * gram.mean(0)
    noise, offsets = rng.gumbel(size=400).astype(np.float32), rng.integers(200, size=5)
    each = [temperature * noise[offset : offset + 150] for offset in offsets]
    expected, expected_field = oracles.sweep(gram[:, :150], field[:150], chosen, bounds, each)
    entry = np.resize(np.diag(gram) / 2, 192)
    entry[chosen] = np.inf
    assert sweep(gram, field, entry, chosen, bounds, noise, offsets, temperature, np.empty(5)) > 0
    np.testing.assert_array_equal(chosen, expected)
    np.testing.assert_allclose(field[:150], expected_field, atol=1e-4)


OMEGAS = np.random.default_rng(1).gamma(0.5, 0.1, (3, 25))
POTENTIALS = {
    "spin": (Potential.spin(SpInKernel(), 25, 12), lambda x, y: oracles.spin(x, y, 0.004, 0.01)),
    "gaussians": (Potential.gaussians(OMEGAS), lambda x, y: oracles.gaussians(x, y, OMEGAS)),
    "distance": (Potential.distance(25), oracles.minus_distance),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_forces(rng, name):
    potential, kernel = POTENTIALS[name]
    points, rows, masses = rng.normal(size=(3, 25)), rng.normal(size=(2100, 25)), rng.random(2100)
    pull = potential.pull(points, Cloud.of(rows, masses))
    np.testing.assert_allclose(pull.values, kernel(points, rows) @ masses, rtol=1e-5)
    for j, step in enumerate(1e-6 * np.eye(25)):
        slopes = (kernel(points + step, rows) - kernel(points - step, rows)) / 2e-6
        np.testing.assert_allclose(pull.slopes[:, j], slopes @ masses, rtol=1e-3, atol=1e-3)
        springs = -slopes / (points[:, [j]] - rows[:, j])
        np.testing.assert_allclose(pull.stiffness[:, j], springs @ masses, rtol=1e-3)


def test_standardizing_at_any_magnitude(rng):
    base, weights = rng.gamma(3, size=(500, 4)), rng.random(500)
    draws = base * [1e-150, 1, 1e150, 1] + [0, 0, 0, 1e9]
    fitted = survey(draws, weights).standardizer()
    centred = base - np.average(base, 0, weights)
    expected = centred / np.sqrt(np.average(centred**2, 0, weights))
    np.testing.assert_allclose(fitted(draws), expected, atol=1e-6)
    np.testing.assert_allclose(fitted.kurtosis, np.average(expected**4, 0, weights), 1e-5)


def test_range_finds_what_is_not_finite(rng):
    draws = rng.normal(size=(50, 4))
    draws[0, 0], draws[20, 1], draws[49, 2] = np.nan, np.nan, -np.inf
    found = survey(draws)
    assert found.nonfinite.tolist() == [True, True, True, False]
    assert (found.low[3], found.high[3]) == (draws[:, 3].min(), draws[:, 3].max())


def test_scores(rng):
    draws = np.column_stack([rng.lognormal(size=4000), rng.poisson(1, 4000)])
    table = NormalScores.fit(draws)
    scores = table(draws)
    tabulated = [
        np.interp(*parts) for parts in zip(draws.T, table.knots, table.scores, strict=True)
    ]
    np.testing.assert_allclose(scores.T, tabulated, atol=1e-12)
    exact = stats.norm.ppf((stats.rankdata(draws, axis=0) - 0.5) / 4000)
    assert np.abs(scores - exact).mean(0).max() < 0.01


@pytest.mark.parametrize(("width", "directions"), [(6, 5), (800, 96)])
def test_whitening_drops_null_and_minor_directions(rng, width, directions):
    draws = rng.dirichlet(np.ones(width), 500)
    found = survey(draws)
    standardize = found.standardizer()
    white = standardize(draws) @ whitening_matrix(found.sample, standardize, np.ones(width), rng)
    np.testing.assert_allclose(white.T @ white / 500, np.eye(directions), atol=1e-8)
