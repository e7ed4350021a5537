import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import check_grad

from mcmc_psp import SpInKernel, discrepancy, psp_mm, psp_mm_seq, support_points, thin_psp
from mcmc_psp.reduction.points.joint import JointTerms, PoolTerms


def correlated(count, width, correlation=0.8):
    z = np.random.default_rng(0).normal(size=(count, width + 1))
    return np.sqrt(correlation) * z[:, :1] + np.sqrt(1 - correlation) * z[:, 1:]


def banana(count, width):
    z = np.random.default_rng(0).normal(size=(count, width))
    z[:, 1::2] = 0.5 * z[:, 1::2] + z[:, ::2] ** 2
    return z


def mean_correlation(points):
    return np.corrcoef(points.T)[np.triu_indices(points.shape[1], 1)].mean()


def covariance_gain(draws, points):
    """A random subset's squared error in the whitened covariances, over that of the points."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(draws.T))).T
    radii = (((draws - draws.mean(0)) @ whiten) ** 2).sum(1)
    error = np.sum((np.cov((points @ whiten).T, bias=True) - np.eye(len(whiten))) ** 2)
    return (np.mean(radii**2) - len(whiten)) / len(points) / error


@pytest.fixture
def terms():
    rows = stats.zscore(banana(500, 4))
    variances, axes = np.linalg.eigh(np.cov(rows.T, bias=True))
    kurtosis = stats.kurtosis(rows, fisher=False)
    return JointTerms(axes / np.sqrt(variances), rows, np.full(500, 1 / 500), kurtosis)


def test_the_gradient(terms, rng):
    placed = terms.placed(rng.normal(size=(4, 4)))

    def at(flat):
        return terms(flat.reshape(3, 4), placed, 7)

    start = rng.normal(size=12)
    assert check_grad(lambda x: at(x)[0], lambda x: at(x)[1].ravel(), start, epsilon=1e-3) < 1e-3


def test_the_pool_sees_the_same_objective(terms, rng, monkeypatch):
    monkeypatch.setattr("mcmc_psp.reduction.points.joint.START_MOMENT_SHARE", 1)
    pool, fixed = rng.normal(size=(2, 9, 4))
    at_pool = PoolTerms(terms, pool)
    found = (at_pool.to_itself + at_pool.to_points(fixed)) / 10 - at_pool.to_data
    expected = [terms(row[None], terms.placed(fixed), 10)[0] for row in pool]
    assert np.ptp(found - expected) < 1e-5 < 0.01 * np.ptp(expected)


@pytest.mark.parametrize("place", [psp_mm, psp_mm_seq])
def test_correlations_are_kept(place):
    points = place(correlated(20_000, 8), 200, effort="fast" if place is psp_mm else "balanced")
    assert mean_correlation(points) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("place", [psp_mm, psp_mm_seq])
@pytest.mark.parametrize(
    "draws",
    [np.exp(0.6 * correlated(3000, 20)), banana(3000, 8), correlated(3000, 2, 0.999999)],
    ids=["skewed", "banana", "ridge"],
)
def test_covariances_and_margins_beat_a_random_subset(place, draws):
    points = place(draws, 100)
    assert covariance_gain(draws, points) > 3
    assert stats.ks_2samp(draws, points, method="asymp").statistic.mean() < 0.03


def test_any_leading_part_is_a_good_set():
    draws = correlated(3000, 8)
    points = psp_mm_seq(draws, 120)
    assert min(covariance_gain(draws, points[:m]) for m in range(20, 121)) > 2


@pytest.mark.parametrize("method", ["mm", "mm_seq"])
def test_labelled_draws_and_kept_points(method):
    frame = pd.DataFrame(correlated(3000, 4), columns=list("abcd"))
    first = thin_psp(frame, 30, method=method)
    more = thin_psp(frame, 70, method=method, keep=first)
    assert mean_correlation(more.to_numpy()) == pytest.approx(0.8, abs=0.02)


def test_a_users_kernel_gets_no_added_terms():
    draws = correlated(3000, 8)
    own, default = (psp_mm_seq(draws, 60, kernel=k) for k in (SpInKernel(nu=0.1 / 8), None))
    assert 5 * covariance_gain(draws, own) < covariance_gain(draws, default)


def test_the_papers_kernel_improves_on_its_start():
    draws, kernel = correlated(2000, 5, 0), SpInKernel(0.1, 0.01, lambda k: np.exp(-k))
    start, points = support_points(draws, 30), psp_mm(draws, 30, kernel=kernel)
    assert discrepancy(draws, points, kernel) < 0.99 * discrepancy(draws, start, kernel)
