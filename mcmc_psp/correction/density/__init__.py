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

References
----------
M. A. Fisher and C. J. Oates (2023). Gradient-free kernel Stein discrepancy.
https://arxiv.org/abs/2207.02636
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.correction.density.densities import Densities, DistinctDraws, check_values
from mcmc_psp.preprocess.valid_draws import padding_rows

if TYPE_CHECKING:
    from mcmc_psp.correction.density.weights import DensityCorrection


def correct_by_densities(
    densities: Densities, others: np.ndarray, advance: Advance
) -> DensityCorrection:
    """Run the stages, each of which is a module. A refusal raises `UnusableDensityError`.

    ``others`` has further quantities of each draw, such as deterministics, that matter to the user.
    """
    # These need SciPy, which is slow to import.
    from mcmc_psp.correction.density import agreement, weights
    from mcmc_psp.correction.density.approximation import cross_fit
    from mcmc_psp.correction.density.integration import integrate
    from mcmc_psp.correction.density.parameters import parameter_columns

    # This follows the imports, because it can limit only the libraries that are already loaded.
    with single_threaded_blas():
        rng = np.random.default_rng(0)  # The weights do not depend on the user's seed.

        # 1. Drop the padding, and merge the repeats of a draw.
        rows = np.flatnonzero(~padding_rows(densities.points))
        densities = densities.take(rows)
        check_values(densities)
        draws = DistinctDraws.of(densities)

        # 2. Find the columns that p is a function of.
        columns = parameter_columns(densities, draws, rng)
        require_memory(
            len(draws.rows) * (4 * weights.MAX_FEATURES + 80 * len(columns)),
            f"Correcting {len(rows):,} draws by their log densities",
            "Leave out log_density=, or pass a stride of the chain.",
        )
        points = densities.points[np.ix_(draws.rows, columns)]
        names = [densities.names[j] for j in columns]

        # 3. Fit q.
        fit = cross_fit(points, densities.values[draws.rows], draws, rng, portion(advance, 0.63))

        # 4. Find r at each draw, and weighted nodes that give E_q[g] for any g.
        integral = integrate(fit, points, draws, rng)
        advance(0.07)

        # 5. Remove q's mass beyond the posterior's constraints, and test q against the chain.
        error = agreement.typical_standard_error(integral, draws)
        integral, stray_mass_is_small = agreement.cut_at_constraints(integral, draws, error, rng)
        shrinkage = agreement.trusted_share(integral, draws, names)
        agreement.check_support(integral, draws, names, error, stray_mass_is_small)

        # 6. Estimate the means of the functions g, and find weights that reproduce them.
        return weights.calibrated_correction(
            integral, shrinkage, draws, fit.whitening, others, rows, rng, portion(advance, 0.3)
        )
