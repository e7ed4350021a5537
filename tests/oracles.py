"""Slow and obvious twins of the compiled kernels."""

import itertools

import numpy as np


def blend(x, y, b):
    x, y = x.astype(float), y.astype(float)
    scores = b.run_ends[-1]
    lengths = np.diff(b.run_ends, prepend=0)
    squares = (x[:, None, :scores] - y[None, :, :scores]) ** 2
    standard, white = slice(scores, b.standard_end), slice(b.standard_end, b.white_end)
    s, w = x[:, standard] @ y[:, standard].T, x[:, white] @ y[:, white].T
    distances = ((x[:, None, white] - y[None, :, white]) ** 2).sum(-1)
    return (
        b.spin * np.prod((1 + squares) ** -np.repeat(b.nu, lengths), axis=-1)
        + b.smooth * 2 ** -(squares @ np.repeat(b.rate, lengths))
        + b.standard2 * s**2
        + b.white1 * w
        + b.white2 * w**2
        - b.distance * np.sqrt(distances + b.softening)
    )


def sweep(gram, field, chosen, bounds, noise):
    field, chosen = field.astype(float), chosen.copy()
    for slot, (low, high) in enumerate(bounds):
        old = chosen[slot]
        cost = field - gram[old] + np.diag(gram) / 2 - noise[slot]
        allowed = [j for j in range(low, high) if j not in chosen]
        chosen[slot] = min([old, *allowed], key=lambda j: cost[j])
        field += gram[chosen[slot]] - gram[old]
    return chosen, field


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
