"""The sparsity-inducing (SpIn) kernel of Mak and Joseph, and draws of its prior."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import check_matrix
from mcmc_psp.kernels import recipe

# More draws can resolve a margin more finely, but too narrow a kernel sees only noise.
_NARROWS_FROM = 125  # Beyond this n the default `lam` falls as 1 / n,
_NARROWEST = 0.1  # down to this fraction of itself.
_PRIOR_DRAWS = 1024  # The size of the fixed sample that stands for the prior.


def _nonnegative(values: Any, name: str) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, not {values!r}.") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative. Use 0 to switch one off.")
    return array


def _weight_tuple(values: Any, name: str) -> tuple[float, ...]:
    array = np.atleast_1d(_nonnegative(values, name))
    if array.ndim != 1 or not array.any():
        raise ValueError(f"{name} must be a flat list with at least one positive weight.")
    return tuple(array.tolist())


@dataclass(frozen=True)
class SpInKernel:
    """A Gaussian kernel averaged over a prior that favours few active variables.

    For product weights ``theta`` the kernel is ``exp(-sum(omega * (x - y)**2))``. Without order
    weights ``omega`` is ``theta``, and the average over the Gamma prior has the closed form
    ``prod((1 + (x - y)**2 / lam) ** -nu)``.

    Parameters
    ----------
    nu : float, optional
        Shape of the Gamma prior; smaller is sparser. The default is ``0.1 / p``.
    lam : float
        Rate of the Gamma prior; smaller resolves finer detail in each margin.
    order_weights : sequence of float or callable, optional
        The weights of interactions of order 1, 2, and so on: a sequence, with the higher orders
        cut off, or a function of the order.
    prior : array_like, distribution or callable, optional
        In place of the Gamma prior: fixed weights (one, or one for each column), a frozen SciPy
        distribution, or ``prior(rng, size)``, which returns an array of that shape.

    References
    ----------
    Simon Mak and V. Roshan Joseph, *Projected support points: a new method for high-dimensional
    data reduction*. The closed form is their Proposition 1.

    Examples
    --------
    >>> SpInKernel(nu=1, lam=1)([[0.0, 0.0]], [[1.0, 0.0], [1.0, 1.0]])
    array([[0.5 , 0.25]])
    >>> as_in_the_paper = SpInKernel(nu=0.1, lam=0.01, order_weights=lambda k: np.exp(-k))
    """

    nu: float | None = None
    lam: float = 0.01
    order_weights: Sequence[float] | Callable[[int], float] | None = None
    prior: Any = None

    def __post_init__(self) -> None:
        for name, value in {"nu": 1 if self.nu is None else self.nu, "lam": self.lam}.items():
            if not isinstance(value, numbers.Real):
                raise TypeError(f"{name}={value!r} is not a number. Pass a positive one.")
            if not 1e-20 <= float(value) <= 1e20:
                raise ValueError(f"{name}={value} must be positive, from 1e-20 to 1e20.")
        if self.prior is not None and (self.nu is not None or self.lam != SpInKernel.lam):
            raise ValueError("nu and lam set the Gamma prior, which prior= replaces. Pass one.")
        if self.order_weights is not None and not callable(self.order_weights):
            orders = _weight_tuple(self.order_weights, "order_weights")
            object.__setattr__(self, "order_weights", orders)
        if not (self.prior is None or callable(self.prior) or hasattr(self.prior, "rvs")):
            object.__setattr__(self, "prior", _weight_tuple(self.prior, "prior"))

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The (m, n) kernel between the rows of an (m, p) and an (n, p) array, as they are.

        Where there is no closed form, this averages a fixed sample of 1,024 prior draws.
        """
        from scipy.spatial.distance import cdist

        left, right = check_matrix(x, "x").astype(float), check_matrix(y, "y").astype(float)
        width = left.shape[1]
        if right.shape[1] != width:
            raise ValueError(f"x has {width} columns and y {right.shape[1]}. Pass equally many.")
        values = np.zeros((len(left), len(right)))
        if is_gamma_product(self):
            for a, b in zip(left.T, right.T, strict=True):
                values += np.log1p(np.subtract.outer(a, b) ** 2 / self.lam)
            return np.exp(-shape_of(self, width) * values)
        omegas = reference_omegas(self, width)
        for scale in np.sqrt(omegas):
            values += np.exp(-cdist(left * scale, right * scale, "sqeuclidean"))
        return values / len(omegas)


def check_kernel(kernel: object) -> SpInKernel:
    """The kernel, or the default for None."""
    if kernel is None:
        return SpInKernel()
    if not isinstance(kernel, SpInKernel):
        raise TypeError(f"kernel={kernel!r} is not a kernel. Pass SpInKernel(...) or None.")
    return kernel


def is_gamma_product(kernel: SpInKernel) -> bool:
    """Whether the closed form of the paper's Proposition 1 holds."""
    return kernel.order_weights is None and kernel.prior is None


def is_fixed(kernel: SpInKernel) -> bool:
    """Whether the weights are fixed, so that the kernel is one Gaussian."""
    return isinstance(kernel.prior, tuple)


def has_closed_form(kernel: SpInKernel) -> bool:
    """Whether the kernel can be computed without sampling its prior."""
    return is_gamma_product(kernel) or is_fixed(kernel)


def shape_of(kernel: SpInKernel, width: int) -> float:
    """The Gamma prior's shape for draws of this many columns."""
    return recipe.SPIN_TOTAL_SHAPE / width if kernel.nu is None else float(kernel.nu)


def default_rate(n: int) -> float:
    """The default kernel's ``lam``. It narrows with n, as more points resolve finer detail."""
    return SpInKernel.lam * min(1.0, max(_NARROWS_FROM / n, _NARROWEST))


def for_columns(kernel: SpInKernel, columns: np.ndarray, width: int) -> SpInKernel:
    """The kernel for some of ``width`` columns: fixed weights go with their columns."""
    if not is_fixed(kernel):
        return kernel
    weights = _sample_prior(kernel, 1, width, np.random.default_rng(0))[0]
    return SpInKernel(order_weights=kernel.order_weights, prior=weights[columns])


def sample_omegas(kernel: SpInKernel, count: int, width: int, rng: np.random.Generator) -> Floats:
    """Draws of the diagonal of Omega, one to a row; a single row where the weights are fixed."""
    theta = _sample_prior(kernel, count, width, rng)
    orders = kernel.order_weights
    if orders is None:
        return theta
    if callable(orders):
        orders = _weight_tuple([orders(k) for k in range(1, width + 1)], "order_weights")
    return pod_diagonal(theta, np.array(orders[:width]))


def reference_omegas(kernel: SpInKernel, width: int) -> Floats:
    """The fixed sample that stands for the prior wherever a value must be repeatable."""
    return sample_omegas(kernel, _PRIOR_DRAWS, width, np.random.default_rng(0))


def _sample_prior(kernel: SpInKernel, count: int, width: int, rng: np.random.Generator) -> Floats:
    prior, size = kernel.prior, (count, width)
    if prior is None:
        return rng.gamma(shape_of(kernel, width), 1 / kernel.lam, size)
    if is_fixed(kernel):
        if len(prior) not in (1, width):
            raise ValueError(
                f"prior has {len(prior)} fixed weights, but the draws have {width} columns. "
                "Pass one weight, or one for each column."
            )
        return np.ones((1, width)) * prior
    drawn = prior.rvs(size=size, random_state=rng) if hasattr(prior, "rvs") else prior(rng, size)
    theta = _nonnegative(drawn, "The prior's draws")
    if theta.shape != size:
        raise ValueError(f"prior(rng, {size}) gave shape {theta.shape}. Return the shape asked.")
    return theta


# At this weight two distinct float32 values already have a kernel of 0.
OMEGA_LIMIT = 1e20


@compiled
def _log_diagonal(log_theta: Floats, log_orders: Floats, out: Floats) -> None:
    width, depth = log_theta.shape[1], len(log_orders)
    after = np.empty((width, depth + 1))
    before = np.empty(depth)
    for r in range(log_theta.shape[0]):
        # after[l, k]: the sum, over subsets v of the variables past l, of Gamma[k + |v|] theta_v.
        after[:, depth] = -np.inf
        for k in range(depth):
            after[width - 1, k] = log_orders[k]
        for s in range(width - 1, 0, -1):
            for k in range(depth):
                after[s - 1, k] = np.logaddexp(after[s, k], log_theta[r, s] + after[s, k + 1])
        # before[k]: the sum of theta_v over subsets of size k of the variables ahead of l.
        before[:] = -np.inf
        before[0] = 0.0
        for s in range(width):
            log_sum = -np.inf
            for k in range(depth):
                log_sum = np.logaddexp(log_sum, before[k] + after[s, k])
            out[r, s] = log_theta[r, s] + log_sum
            for k in range(depth - 1, 0, -1):
                before[k] = np.logaddexp(before[k], log_theta[r, s] + before[k - 1])


def pod_diagonal(theta: Floats, order_weights: Floats) -> Floats:
    """``Omega[l] = sum(Gamma[|u|] * prod(theta[u]) for subsets u that hold l)``, for each row.

    These are product-and-order (POD) weights: ``theta`` has a weight for each variable, and
    ``Gamma`` one for each order of interaction. The recursion is in Mak and Joseph's appendix.
    Running the recursion from both ends gives all p entries in O(K p) for K orders, and running
    it in logarithms keeps it from overflowing.
    """
    out = np.empty_like(theta, order="C")
    with np.errstate(divide="ignore"):
        _log_diagonal(np.ascontiguousarray(np.log(theta)), np.log(order_weights), out)
    return np.exp(np.minimum(out, np.log(OMEGA_LIMIT)))
