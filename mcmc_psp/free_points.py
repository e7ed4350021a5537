"""The public functions that place points freely, for plain arrays of shape (N, p)."""

from __future__ import annotations

from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import Seed
from mcmc_psp.arrays import reduce_array
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.reduction.run import Reduction


def psp_mm(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    kernel: SpInKernel | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """Projected support points, all placed at once: the paper's Algorithm 1.

    Parameters
    ----------
    draws : array_like of shape (N, p)
    n : int
        How many points to place.
    keep : array_like of shape (m, p), optional
        Points that come first in the result, unmoved.
    kernel : SpInKernel, optional
        The kernel to minimise. The default also has terms for the joint distribution.
    weights, effort, random_seed, progressbar
        As in `select_draws`.

    Returns
    -------
    ndarray of shape (n, p)
        Points in the draws' units and within their range. They are not draws.

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> import numpy as np
    >>> psp_mm(np.random.default_rng(0).normal(size=(1000, 3)), 20).shape
    (20, 3)
    """
    reduction = Reduction.checked(n, "mm", kernel, effort, random_seed)
    return reduce_array(reduction, draws, weights, keep, progressbar)


def psp_mm_seq(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    kernel: SpInKernel | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """Projected support points, placed one at a time: the paper's Algorithm 2.

    The first m points are a good set of m.
    With the default kernel they are refined in groups, so a set is best where a group ends: at n,
    and at multiples of 25 up to 500, of 50 up to 1,000, and then of 125.

    Parameters
    ----------
    draws, n, weights, keep, kernel, effort, random_seed, progressbar
        As in `psp_mm`.

    Returns
    -------
    ndarray of shape (n, p)
        Points in the draws' units and within their range. They are not draws.

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> import numpy as np
    >>> draws = np.random.default_rng(0).normal(size=(1000, 3))
    >>> first = psp_mm_seq(draws, 10)
    >>> np.array_equal(psp_mm_seq(draws, 20, keep=first)[:10], first)
    True
    """
    reduction = Reduction.checked(n, "mm_seq", kernel, effort, random_seed)
    return reduce_array(reduction, draws, weights, keep, progressbar)


def support_points(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """A baseline: the (n, p) points of least energy distance to the standardised draws.

    Parameters
    ----------
    draws, n, weights, effort, random_seed, progressbar
        As in `psp_mm`.

    Returns
    -------
    ndarray of shape (n, p)
        Points in the draws' units and within their range. They are not draws.

    References
    ----------
    S. Mak and V. R. Joseph (2018). Support points. The Annals of Statistics 46.

    Examples
    --------
    >>> import numpy as np
    >>> support_points(np.arange(101.0), 2).round(-1).ravel().sum().item()
    100.0
    """
    reduction = Reduction.checked(n, "support_points", None, effort, random_seed)
    return reduce_array(reduction, draws, weights, None, progressbar)


def herding(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """A baseline: (n, p) points by herding, with ``exp(-|x - y|**2)`` on standardised draws.

    Parameters
    ----------
    draws, n, weights, effort, random_seed, progressbar
        As in `psp_mm`.

    Returns
    -------
    ndarray of shape (n, p)
        Points in the draws' units and within their range. They are not draws.

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> import numpy as np
    >>> herding(np.random.default_rng(0).normal(size=(1000, 2)), 5).shape
    (5, 2)
    """
    reduction = Reduction.checked(n, "herding", None, effort, random_seed)
    return reduce_array(reduction, draws, weights, None, progressbar)
