"""Slow and obvious twins of the compiled kernels."""

import itertools

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist


def blend(x, y, b):
    x, y = x.astype(float), y.astype(float)
    radius = b.run_ends[-1]
    lengths = np.diff(b.run_ends, prepend=0)
    squares = (x[:, None, :radius] - y[None, :, :radius]) ** 2
    of_radius = (1 + (x[:, None, radius] - y[None, :, radius]) ** 2) ** -b.radius_nu
    standard, white = slice(radius + 1, b.standard_end), slice(b.standard_end, b.white_end)
    s, w = x[:, standard] @ y[:, standard].T, x[:, white] @ y[:, white].T
    distances = ((x[:, None, white] - y[None, :, white]) ** 2).sum(-1)
    return (
        b.spin * np.prod((1 + squares) ** -np.repeat(b.nu, lengths), axis=-1) * of_radius
        + b.gaussian * 2 ** -(squares @ np.repeat(b.rate, lengths))
        + b.covariances * s**2
        + b.white_means * w
        + b.white_covariances * w**2
        - b.distance * np.sqrt(distances + b.softening)
        - cdist(x[:, b.white_end + 1 :], y[:, b.white_end + 1 :], "cityblock")
    )


def sweep(gram, witness, chosen, bounds, noise):
    witness, chosen = witness.astype(float), chosen.copy()
    for slot, (low, high) in enumerate(bounds):
        old = chosen[slot]
        cost = witness - gram[old] + np.diag(gram) / 2 - noise[slot]
        allowed = [j for j in range(low, high) if j not in chosen]
        chosen[slot] = min([old, *allowed], key=lambda j: cost[j])
        witness += gram[chosen[slot]] - gram[old]
    return chosen, witness


def spin(x, y, nu, lam):
    return np.prod((1 + (x[:, None] - y[None]) ** 2 / lam) ** -nu, axis=-1)


def gaussians(x, y, omegas):
    return np.exp(-((x[:, None] - y[None]) ** 2) @ omegas.T).mean(-1)


def minus_distance(x, y):
    return -np.linalg.norm(x[:, None] - y[None], axis=-1)


def pod_diagonal(theta, orders):
    diagonal = np.zeros(len(theta))
    for size, weight in enumerate(orders, 1):
        for subset in map(list, itertools.combinations(range(len(theta)), size)):
            diagonal[subset] += weight * theta[subset].prod()
    return diagonal


def squared_discrepancy(x, y, kernel):
    return kernel(x, x).mean() + kernel(y, y).mean() - 2 * kernel(x, y).mean()


def documented_kernel(draws, n):
    """The selection's kernel between all the draws, term by term from docs/method.md."""
    count, p = draws.shape
    s = p / 10
    z = stats.zscore(draws)
    variances, axes = np.linalg.eigh(z.T @ z / count)
    white = z @ axes / np.sqrt(p * variances)
    radius = np.linalg.norm(white, axis=1, keepdims=True)
    scores, radius_scores = (
        stats.norm.ppf((stats.rankdata(x, axis=0) - 0.5) / count) for x in (draws, radius)
    )
    lam = 0.01 * np.clip(125 / n, 0.1, 1)

    def linear(features):
        return stats.zscore(features) @ stats.zscore(features).T / features.shape[1]

    def damped_square(vectors):
        fourth_moment = np.mean(np.sum(vectors**2, axis=1) ** 2)
        return min(1, (1 + 2 / p) / fourth_moment) ** 1.25 * (vectors @ vectors.T) ** 2

    bounded = z / np.sqrt(2 + z**2)
    margins = spin(scores, scores, 0.1 / p, lam) * spin(radius_scores, radius_scores, 0.03, lam)
    gaussian = 2 ** (-0.45 * s**-0.3 * cdist(scores, scores, "sqeuclidean") / p)
    return {
        "SpIn": 2.86 * margins,
        "Gaussian": 2.5 / s**0.5 * gaussian,
        "distance": -1.5 / s**0.5 * np.sqrt(cdist(white, white, "sqeuclidean") + 0.1),
        "means": 0.6 * linear(z),
        "whitened means": 0.15 * s**0.4 * white @ white.T,
        "variances": 0.3 * s**0.3 * linear(z**2),
        "covariances": 0.4 * damped_square(z / np.sqrt(p)),
        "whitened covariances": 0.25 * damped_square(white),
        "bounded": 0.15 * linear(bounded),
        "bounded squares": 0.15 * linear(bounded**2),
        "radius": 0.015 * linear(radius),
        "squared radius": 0.008 * linear(radius**2),
    }
