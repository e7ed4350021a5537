"""The tuned constants of the correction by log densities, with what each trades off."""

# ---- Which chains can be corrected ----

FEWEST_DRAWS, DRAWS_PER_COEFFICIENT = 400, 2
"""The distinct draws that it takes: at least so many, and so many for each linear coefficient."""
MOST_PARAMETERS = 50
"""The fit's time grows as the fourth power of this, and a sticky chain gains little beyond it."""

# ---- Derived columns ----

SEARCH_DRAWS, MOST_PRODUCTS = 2500, 250
"""Columns are predicted from so many draws, and from products of pairs if those are this few."""
DERIVED_RESIDUAL = 0.3
"""A column is in doubt if less than this share of its sd is unexplained."""
LEAST_DROP = 0.5
"""It is a parameter after all if the log density is so much lower far from its ridge than near."""

# ---- The stand-in ----

FOLDS = 4
"""The stretches of the chain. Each is corrected by a stand-in that was refitted without it."""
FIT_DRAWS, LOW_SHARE = 5000, 0.2
"""How many distinct draws are fitted, and the share of them that are the lowest in density."""
UNITS, MOST_COEFFICIENTS = 24, 1400
"""The hidden units, as far as so many coefficients allow. The time grows as the latter's square."""
ROUGH_STEPS, STEPS, REFIT_STEPS = 15, 28, 2
"""Steps of the fit without hidden units, with them, and for each stretch. The error still falls
by about half if the second is doubled."""
SOFTNESS = 0.05
"""The loss is quadratic for errors below this, and linear above."""
MOST_LOG_RATIO = 3
"""A cap on log(q / p). Lower keeps one badly fitted draw from ruling, and adds bias."""

# ---- Integrating it ----

NODES = 2**16
"""Sobol' points of the proposal. Their error is a floor for that of the result."""
KNOTS, DRAWS_BETWEEN_KNOTS = 129, 16
"""The most knots of a margin's map to normal scores, and the fewest draws between two of them."""
MOST_LEVELS = 12
"""A column with at most so many different values is discrete, even if they are not whole."""
COMPONENTS, DRAWS_PER_COMPONENT, EM_ROUNDS = 8, 50, 20
"""The proposal's mixture: the most components, the draws that each needs for each parameter,
and the rounds of its fit."""
WIDE_SHARE, WIDENING = 0.3, 2.5
"""The wider copies' mass. Their variance is larger by the second number over the root of p."""

# ---- Keeping it where the chain has been ----

MOST_OVER_PROPOSAL = 20
"""The stand-in is capped at this multiple of the proposal."""
REACH, REACH_QUANTILE = 2, 0.995
"""It is 0 beyond this multiple of that quantile of a draw's distance from other stretches."""
WALL_SAMPLE, WALL_STARTS, WALL_STEPS, WALL_SOFTNESS = 4000, 8, 60, (0.6, 0.03)
"""The search for a wall: its nodes, its random starts, its steps, and how blurred the wall is at
the first and the last step, in sds."""
HEAVIEST_TAIL = 0.004
"""At most so much mass is taken to lie beyond one side of the draws' box."""
MOST_WALLS = 12
"""A constraint that so many planes do not cut off is taken for a curved one."""
HARMLESS_MASS, HARMLESS_PAIR_MASS = 0.15, 0.3
"""Stray mass behind a wall, or in a pair's empty cells, as a share of the chain's standard error.

Mass m at 2 sds moves a variance by about 4 m. Lower limits would take chance gaps for walls.
"""
DRAWS_PER_CELL, MOST_CELLS = 20, 32
"""A pair's grid has so many distinct draws in a cell, and at most so many cells along a side."""

# ---- Testing the density ----

OUT_OF_STEP = 0.02
"""The share of steps at which the draws move and the values do not, and the other way round."""
NEGATED = 0.3
"""Values whose rank correlation with the distance from the middle is above this are negated."""
LEAST_EFFICIENCY = 0.35
"""The least share of the chain's error that the stand-in must remove. Poorer ones are biased."""
FALSE_ALARMS, FULL_TRUST = 0.001, 0.03
"""The chance that the right density is refused, and that its correction is made only in part.

Less lets slightly wrong densities do more harm.
"""

# ---- The weights ----

MOST_FEATURES, DRAWS_PER_FEATURE = 700, 8
"""The budget of features, and the distinct draws that each needs. The time grows as its square."""
PAIR_SHARE = 0.4
"""All pairs of parameters get a feature if that takes at most this share of the budget."""
RAMPS, RAMP_SHARE, RAMP_REACH = 15, 0.7, 2.4
"""Ramps along each margin: the most, their share of the budget, and how far they reach in sds."""
FREQUENCIES = 0.5, 1.5
"""The range of the cosines' frequencies, in whitened units."""
MAIN_AXES, MOST_OTHERS = 2, 256
"""Further margins are sought among so many principal axes, and so many other quantities."""
DIRECTION_SHARE, SAME_MARGIN = 0.015, 0.98
"""Their number for each feature, and the correlation at which one counts as already there."""
RIDGE, MOMENT_RIDGE = 3e-3, 1e-4
"""How far a feature, and a moment, may miss its target. Less makes the weights more uneven."""
UNSEEN_ERROR = 0.1
"""The error bar keeps this share of the chain's own error, for a bias that batches cannot show."""
UNSEEN_OF_STRIP, MOST_UNSEEN = 0.8, 0.0012
"""The error bar allows for a mass beyond each side of the box: this share of the outer strip's, up
to that limit. With less, it misses the variance of a skewed parameter too often."""
