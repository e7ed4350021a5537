"""The correction by stored log densities, for chains that were sampled without gradients.

A stand-in q is fitted to the stored values of the density p. With r = q / p, the quantity
``r (g - E_q[g])`` has mean 0 under the posterior for any function g, however poor q is. Subtracting
it from g leaves little of the chain's own error, and costs no run of the simulator.

References
----------
M. A. Fisher and C. J. Oates (2023). Gradient-free kernel Stein discrepancy.
https://arxiv.org/abs/2207.02636
"""
