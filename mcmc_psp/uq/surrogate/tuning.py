"""The tuned constants of the surrogate."""

LENGTHS = 1, 2.5, 8, 30
"""The kernel's lengths, in typical distances between draws. More choices fit better, and slower."""
RIDGES = 1e-11, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 100
"""From interpolation, for a smooth function, to the plain mean, for pure noise."""
SHARPNESS = 0.15
"""A regression's weight is its squared error to the power of minus this times the runs.

More picks the single best, whose error is then optimistic. Less lets poor ones in.
"""
RELEVANCE_POWER, OPTIMISM = 0.2, 3
"""How far relevance stretches a parameter's axis, and what each chosen parameter is charged."""

PRIORS = (
    (-3, 0, 3, -9, 2),  # The log of an inverse length. Most inputs act gently, or not at all.
    (0.5, 0.5, 0.7, 0, 1),  # An input's mix, from raw at 0 to logged at 1.
    (-2, -2, 2, -8, 8),  # The logit of an input's share in the ANOVA covariance.
    (0, 0, 4, -12, 6),  # The log of the trend's variance.
    (-10, -7, 8, -23, 3),  # The log of the noise's variance.
)
"""For each parameter of kriging: its prior mean, its start, its prior sd, and its two bounds."""
LONG, MEDIUM, SHORT = 4.5, 1.5, 1.0
"""The lengths that the searches of the Gaussian, Matern and ANOVA covariances start from."""
MOST_STEPS, LEARNING_RUNS = 60, 200
"""A search takes at most so many steps, on at most so many runs. Its cost is cubic in those."""
FEWEST_KRIGING_RUNS, INPUTS_PER_RUN, MOST_INPUTS, MOST_ANOVA_INPUTS = 10, 0.7, 40, 8
"""With more inputs than this, only those that screening found get a length."""
OWN_KERNELS, MOST_COMPONENTS, MOST_FAMILIES = 6, 32, 24
"""So many principal components may get a kernel each, of so many in all, in so many families."""
GOOD_ENOUGH = 3e-5
"""If a smooth emulator leaves less than this share of the variance, no rough one is tried."""
POOR_FIT = 0.3
"""If it leaves more than this share, the rough ones get all the inputs again."""
KRIGING_OPTIMISM = 2.5
"""The log of an emulator's squared error is raised by this times its parameters per run."""
KRIGING_MARGIN = 1.5
"""It must beat the plain surrogate by this factor too. On a step, a smaller gain is no real one."""
BLEND_SHARPNESS, LEAST_WEIGHT = 0.15, 0.02
"""As ``SHARPNESS``, for the blend. A member with less of the best one's weight is left out."""

SHAPLEY_DRAWS, MOST_ORDERS = 4000, 256
"""Shapley effects rest on so many draws of the chain, and so many orders of the inputs."""
MARGIN_KNOTS = 21
"""The knots of an input's map to normal scores. More follow its margin, and also its noise."""
CURVED_SHARE, MOST_CURVED_INPUTS, MOST_NEIGHBOUR_INPUTS = 0.15, 12, 6
"""A Gaussian copula is wrong if it misses this share of an input's variance. That is looked for
among so many inputs, and neighbours are close enough to stand in among so many."""

BANDS = 0.93, 0.97, 0.985, 0.995, 0.999
"""The levels between which the bands of a tail lie."""
FOCUS_UNEXPLAINED = 0.25
"""If more of an output is unexplained, its tail cannot be found, and even runs serve it better."""
BULK_SHARE = 0.92
"""That is judged without the worst residuals too, on this share of the runs."""
CANDIDATES, MOST_GOALS = 500, 4
"""Runs are picked from so many draws of the tail and of the bulk, for so many regressions."""
MEAN_WEIGHT = 1.0
"""What the mean's variance counts beside the tail's."""
