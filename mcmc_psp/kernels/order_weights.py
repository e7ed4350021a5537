"""Product-and-order (POD) weights, by the recursion in the appendix of Mak and Joseph.

A set u of variables has the weight ``Gamma[|u|] * prod(theta[u])``, where ``theta`` has a weight
for each variable and ``Gamma`` one for each order of interaction.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats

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

    Running the recursion from both ends gives all p entries in O(K p) for K orders, and running
    it in logarithms keeps it from overflowing.
    """
    out = np.empty_like(theta, order="C")
    with np.errstate(divide="ignore"):
        _log_diagonal(np.ascontiguousarray(np.log(theta)), np.log(order_weights), out)
    return np.exp(np.minimum(out, np.log(OMEGA_LIMIT)))
