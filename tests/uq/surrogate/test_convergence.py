import emcee
import numpy as np
import pytest
import xarray as xr

from examples.benchmarks.awkward import sticky
from mcmc_psp import InputWarning, PrecisionWarning, estimate, propagate
from mcmc_psp.uq.surrogate.chain import Chain
from tests.helpers import DRAWS
from tests.uq.helpers import Counted


def fault_of(x):
    chains = np.repeat(np.arange(len(x)), x.shape[1])
    return Chain(x.reshape(-1, x.shape[-1]), None, None, chains=chains).fault


def walkers(start, steps, seed):
    sampler = emcee.EnsembleSampler(*start.shape, lambda x: -np.sum(x**2, 1) / 2, vectorize=True)
    sampler.run_mcmc(
        emcee.State(start, random_state=np.random.RandomState(seed).get_state()), steps
    )
    return sampler.get_chain().swapaxes(0, 1)


def decay(steps, rate):
    return rate ** np.arange(steps)[:, None] * [0, 1, 0]


FAULTS = {
    "walkers from afar": (lambda r: walkers(4 + r.normal(0, 1e-3, (32, 3)), 400, 0), "drifts"),
    "walkers from the mode": (lambda r: walkers(r.normal(0, 1e-6, (32, 3)), 400, 0), "drifts"),
    "warm-up left in": (lambda r: sticky(r, 4, 1000, 0.2) + 20 * decay(1000, 0.93), "drifts"),
    "one chain": (lambda r: sticky(r, 1, 4000, 0.5) - 6 * decay(4000, 0.995), "drifts"),
    "walkers in two modes": (
        lambda r: sticky(r, 32, 300, 0.5) + 9 * (np.arange(32) % 2)[:, None, None],
        "stay apart",
    ),
    "a chain in another mode": (
        lambda r: sticky(r, 4, 500, 0.5) + np.reshape([8, 0, 0, 0], (4, 1, 1)),
        "stay apart|worth only",
    ),
    "a random walk": (lambda r: r.normal(size=(1, 2000, 3)).cumsum(axis=1), "worth only|drifts"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_by_both_calls(rng, name):
    make, words = FAULTS[name]
    full = xr.Dataset({"x": ((*DRAWS, "k"), make(rng))})
    with pytest.warns(PrecisionWarning) as first:
        result = propagate(lambda draw: draw["x"].values[1], full, 20)
    with pytest.warns(PrecisionWarning) as second:
        estimate(full, result.draws, result.values)
    for caught in first, second:
        message = caught.pop(PrecisionWarning).message
        assert str(message).startswith("The chain has not converged")
        assert any(word in str(message) for word in words.split("|"))


SOUND = {
    "slow walkers that start in the posterior": lambda r, k: walkers(
        r.normal(size=(40, 10)), 60, k
    ),
    "walkers": lambda r, k: walkers(r.normal(size=(16, 3)), 500, k),
    "sticky": lambda r, k: sticky(r, 4, 1000, 0.95),
    "copied": lambda r, k: np.tile(sticky(r, 2, 500, 0.8), (12, 1, 1)),
    "many parameters": lambda r, k: r.normal(size=(4, 200, 300)),
    "heavy tails and a rare label": lambda r, k: np.dstack(
        [r.standard_cauchy((4, 500, 3)), r.random((4, 500)) < 0.01]
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_chains_pass(rng, name):
    assert sum(fault_of(SOUND[name](rng, seed)) is not None for seed in range(10)) <= 1


def test_the_warning_comes_before_any_run(rng):
    function = Counted(lambda draw: 0.0)
    full = xr.Dataset({"x": ((*DRAWS, "k"), FAULTS["warm-up left in"][0](rng))})
    with pytest.raises(PrecisionWarning, match=r"x\[1\] drifts.*Drop the burn-in"):
        propagate(function, full, 20)
    assert not function.calls


def test_sorted_rows_are_no_fault_but_the_guess_is_told(rng):
    x = rng.normal(size=(3000, 2))
    x = x[np.argsort(np.sum(x**2, axis=1))]
    with pytest.warns(InputWarning, match="rows seem to be sorted"):
        result = propagate(lambda draw: np.sum(draw["x"].values ** 2), {"x": x}, 30)
    assert result.se == pytest.approx(2 / 3000**0.5, rel=0.45)
