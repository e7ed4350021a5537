"""The correction by stored log densities, for chains that were sampled without gradients.

The posterior density p is known only at the draws. An approximation q is fitted to those values,
and q can be integrated far more accurately than the chain can average. For the importance ratio
``r = q / p`` and any function g, ``r (g - E_q[g])`` has mean 0 under p, if q has no mass where p
has none. It is therefore a control variate, and with ``mean`` for the average over the chain,

    mean(g) - b mean(r (g - E_q[g])),    b = mean(r) / mean(r**2)

estimates the posterior mean of g. If q equals p this is ``E_q[g]``, without the chain's error. A
poorer q lowers b, and a very poor one is refused. A test of q against the chain may shrink b too.
The estimate is made for several hundred functions g. The result is the weights, nearest to the
chain's own, under which the draws reproduce those estimates.

`stages` runs the steps, each of which is a module.

References
----------
M. A. Fisher and C. J. Oates (2023). Gradient-free kernel Stein discrepancy.
https://arxiv.org/abs/2207.02636
"""
