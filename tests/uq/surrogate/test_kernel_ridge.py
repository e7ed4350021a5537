import numpy as np

from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.kernel_ridge import KernelRidge


def test_leave_one_out_residuals_are_those_of_refitting(rng, monkeypatch):
    monkeypatch.setattr("mcmc_psp.uq.surrogate.kernel_ridge.LENGTHS", [2])
    monkeypatch.setattr("mcmc_psp.uq.surrogate.kernel_ridge.RIDGES", [0.01])
    chain, y = Chain(rng.normal(size=(200, 1)), None, None), rng.normal(size=(12, 2))
    surrogate = KernelRidge(chain, np.arange(12), y)
    assert not surrogate.relevance.any()
    fit = surrogate.fit(y)
    r = np.sqrt(5 / 2) / 2 * np.abs(chain.scales[0] - chain.scales[0][:12].T)
    kernel = (1 + r + r**2 / 3) * np.exp(-r)

    def kriging(runs):
        ones = np.ones((len(runs), 1))
        system = np.block(
            [[kernel[np.ix_(runs, runs)] + 0.01 * np.eye(len(runs)), ones], [ones.T, 0]]
        )
        solved = np.linalg.solve(system, np.vstack([y[runs], [0, 0]]))
        return kernel[:, runs] @ solved[:-1] + solved[-1]

    left_out = [kriging(np.delete(np.arange(12), i))[i] for i in range(12)]
    np.testing.assert_allclose(y - fit.loo_residuals, left_out, atol=1e-8)
    np.testing.assert_allclose(
        surrogate.predict(fit, chain.scales), kriging(np.arange(12)), atol=1e-8
    )
    np.testing.assert_allclose(y - fit.fit_residuals, kriging(np.arange(12))[:12], atol=1e-8)
    np.testing.assert_allclose(
        surrogate.averages(fit), chain.average(surrogate.predict(fit, chain.scales)), atol=1e-8
    )
