"""The tuned constants of the correction by gradients.

Each Stein feature removes some of the chain's error, and its fitted slope adds a little noise.
"""

FEATURES_PER_DRAW, MOST_FEATURES = 0.45, 1800
"""The budget of features. The time grows as its square."""
FEWEST_EACH = 6
"""A parameter is corrected only if the budget has this many features for it."""
ALWAYS_CORRECTED = 32
"""However many parameters there are, this many are corrected, if the budget allows."""
PAIR_SHARE = 0.35
"""All pairs of parameters get a feature if that takes at most this share of the budget."""
OTHER_SHARE, MOST_OTHERS, SAME_MARGIN = 0.04, 256, 0.98
"""Margins of other quantities: how many for each feature of the budget, among how many they are
sought, and the correlation above which one counts as already there."""
STEPS, STEP_SHARE, STEP_REACH = 14, 0.7, 2.4
"""Steps along each margin: the most, their share of the budget, and how far they reach in sds."""
WAVES, FREQUENCIES = 600, (0.5, 1.5)
"""Waves in random whitened directions: the most, and the range of their frequencies."""
RIDGES = {
    "constant": 1e-6,
    "all pairs": 1e-4,
    "linear": 1e-3,
    "step": 0.01,
    "axis step": 0.03,
}
"""A larger penalty trusts a kind of feature less: less noise, and less correction."""
WAVE_RIDGE = 0.015
"""The waves' penalty at ten parameters. It grows as their square, as each wave explains less."""
KNOT_ROWS = 8192
"""The steps' knots are quantiles of about so many draws. More would hardly move them."""
FALSE_ALARMS = 0.002
"""The chance that sound gradients fail the test of the identity. Less misses more faults."""
WALL_SHARES, WALL_SLACK = (0.02, 0.08), 1.25
"""The shares of the draws, at each end of a margin, in which a wall is looked for.

So few draws give a skewed statistic, so its limit is raised by the second number.
"""
MOST_R_HAT, FEWEST_DRAWS = 1.2, 200
"""A chain that mixes worse than this, or is shorter, cannot show whether the identity holds."""
PROBES, OUTERMOST = 400, 10
"""Lines along which jumps are sought: enough for several to reach a wall that is 3.5 sds out.

About so many of the outermost draws are favoured alike as starts, so that no one draw rules.
"""
EVALUATIONS, COSTLY_EVALUATIONS = 1000, 0.25
"""The probes stop after one evaluation for each draw, or after the first number if that is more.

If the density calls a user's own code, they stop after the second number for each draw.
"""
HALVINGS, SMALLEST_JUMP = 20, 3e-4
"""A change of the log density is a jump if it stays this large over so many halvings of a probe."""
JUMP_LIMIT = 0.03
"""The correction is given up if the jumps of the density add up to this, over the root of N.

Their sum is about the bias of a mean in sds, so this is a share of the chain's own error. It is a
small share because variances and tails suffer several times as much as means.
"""
FEATURES_PER_DRAW_IF_DISCRETE = 0.15
"""The budget beside discrete variables. Whatever depends on those gains little from a feature, and
takes all of its noise."""
HELD_LEVELS, HELD_PER_DRAW, MOST_HELD, HELD_RIDGE = 20, 0.2, 600, 1e-6
"""Shares of discrete values that the weights keep: the most for one element, for each draw and in
all, and their penalty. With more, the weights would have little freedom left."""
