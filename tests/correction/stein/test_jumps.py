import numpy as np
import pytest

from mcmc_psp.correction.stein.jumps import Evaluation, has_jumps


def probe(points, extra, slope=np.zeros_like, **options):
    """The verdict and the evaluations, for a normal log density plus a function of column 0."""
    visited = []

    def evaluate(row, offset):
        x = points[row] + offset
        visited.append(x)
        gradient = -x
        gradient[0] += slope(x[0])
        return Evaluation(-x @ x / 2 + extra(x[0]), gradient, None)

    return has_jumps(evaluate, points, **options), len(visited)


@pytest.mark.parametrize("width", [1, 40])
@pytest.mark.parametrize("beyond", [-np.inf, np.nan])
def test_a_wall_counts_only_if_it_is_near(rng, width, beyond):
    x = rng.normal(size=(2000, width))
    assert probe(x[x[:, 0] < 2.8], lambda v: 0 if v < 2.8 else beyond)[0]
    assert not probe(x, lambda v: 0 if v < 7 else beyond)[0]


def test_a_wall_in_the_tail_is_weighed_by_its_density(rng):
    x = rng.normal(size=(1000, 1))
    assert not probe(x[x[:, 0] < 4], lambda v: 0 if v < 4 else -np.inf)[0]


@pytest.mark.parametrize(("size", "counts"), [(0.05, True), (-0.05, True), (0.0005, False)])
def test_a_jump_counts_only_if_it_is_large(rng, size, counts):
    assert probe(rng.normal(size=(1000, 3)), lambda v: size * (v > 0.5))[0] == counts


def test_kinks_and_curves_pass_within_the_budget(rng):
    x = rng.normal(size=(2000, 2))
    terms = lambda v: np.sin(3 * v) - abs(v), lambda v: 3 * np.cos(3 * v) - np.sign(v)
    for costly, budget in (False, 2000), (True, 500):
        found, evaluations = probe(x, *terms, costly=costly)
        assert not found
        assert budget <= evaluations < budget + 50
