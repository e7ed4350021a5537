import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from mcmc_psp.uq.surrogate.kriging import Kernel, Kriging, Model, anova, gaussian, matern


@pytest.mark.parametrize("covariance", [gaussian, matern, anova])
def test_the_gradient_is_that_of_the_loss(rng, covariance):
    points, y = list(rng.normal(size=(2, 15, 4))), rng.normal(size=(15, 2))
    model = Model(covariance, np.array([0, 1, 3]), 1)
    parameters = rng.normal(-0.5, 0.5, model.parameter_count + 3)
    numerical = approx_fprime(parameters, lambda at: Kernel(model, at).loss(points, y)[0], 1e-6)
    np.testing.assert_allclose(Kernel(model, parameters).loss(points, y)[1], numerical, atol=1e-3)


@pytest.mark.parametrize("covariance", [gaussian, matern])
def test_it_agrees_with_scikit_learn(rng, covariance):
    x, new, y = rng.normal(size=(20, 2)), rng.normal(size=(5, 2)), rng.normal(size=(20, 1))
    parameters = np.log([1 / 2, 1 / 3, 1, 1, 2, 0.01])
    kriging = Kriging(Kernel(Model(covariance, np.arange(2), 1), parameters), [x], y)
    shape = kernels.Matern([2, 3], nu=np.inf if covariance is gaussian else 2.5)
    process = GaussianProcessRegressor(shape + kernels.DotProduct(1), alpha=0.01, optimizer=None)
    mean, spread = process.fit(x, y).predict(new, return_cov=True)
    np.testing.assert_allclose(kriging.predict([new]).ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(kriging.covariance([new]), spread, atol=1e-8)
    ratios = kriging.relative_variances([new]) / (np.diag(spread) + 0.01)
    np.testing.assert_allclose(ratios, ratios[0])
    assert y[0] - kriging.loo_residuals[0] == pytest.approx(
        process.fit(x[1:], y[1:]).predict(x[:1])
    )
