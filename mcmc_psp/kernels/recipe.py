"""Every constant that was tuned for accuracy against time, with what it trades off.

docs/method.md describes the kernel and the search, and says how the weights were found. Limits
that only protect memory, the processor's cache or floating-point range stay beside their code.
"""

from __future__ import annotations

from typing import NamedTuple

# ---- The terms of the selection's kernel ----
#
# The n draws can balance only so much, so more weight on one term leaves more error in the rest.


class TermWeight(NamedTuple):
    """A weight that follows the posterior's size: ``at_ten * (columns / 10) ** exponent``."""

    at_ten: float
    exponent: float = 0.0

    def __call__(self, size: float) -> float:
        """The weight for ``size``, which is the effective number of columns over 10."""
        return self.at_ten * size**self.exponent


GAUSSIAN = TermWeight(2.5, -0.5)
"""The Gaussian kernel on normal scores. It keeps smooth functions on any monotone scale."""
GAUSSIAN_RATE = TermWeight(0.45, -0.3)
"""How fast that kernel falls. Faster resolves local shape; slower favours the broad shape."""
DISTANCE = TermWeight(1.5, -0.5)
"""Minus the distance between whitened draws. It keeps the joint shape, and narrow ridges."""
DISTANCE_SOFTENING = 0.1
"""Added to the squared distance. More rounds the kernel's peak, and so ignores finer detail."""
MEANS = TermWeight(0.6, 0.4)
"""Linear in each standardised column. It grows only beyond `MOST_PAIRWISE_COLUMNS` columns."""
WHITE_MEANS = TermWeight(0.15, 0.4)
"""Linear in the whitened draws. It keeps the means of contrasts between correlated columns."""
VARIANCES = TermWeight(0.3, 0.3)
"""Linear in the square of each standardised column."""
COVARIANCES = 0.4
"""The squared inner product of standardised draws. It keeps the large covariances."""
WHITE_COVARIANCES = 0.25
"""The same for whitened draws. It keeps the spread along the posterior's narrow directions."""
BOUNDED_POWERS = 0.15
"""Linear in two bounded powers of each column, which count far draws without letting them rule."""
BOUNDED_KNEE = 2
"""The bounded power is ``z / sqrt(BOUNDED_KNEE + z**2)``. More makes it level off further out."""
RADIUS_POWERS = 0.015, 0.008
"""Linear in the whitened radius and its square. They stop a drift of the draws toward the mode."""
TAIL_DAMPING = 1.25
"""How sharply heavy tails reduce the covariance terms, which a few far draws would rule."""
LEAST_SQUARE_VARIANCE = 0.5
"""A floor for the variance of a squared column, which is 0 for a column with two equal halves."""

SPIN_TOTAL_SHAPE = 0.1
"""The default ``nu * p``. Two typical draws then have a SpIn kernel near 0.65, whatever p is.

More sees higher interactions, but takes the kernel toward 0 between all distinct draws.
"""
SPIN_DECAY = 4.3
"""Two typical draws have a SpIn kernel of ``exp(-SPIN_DECAY * nu * p)``; this scales the term."""
SPIN_RADIUS_SHAPE = 0.3
"""The whitened radius is one more margin for the SpIn term, with this multiple of ``nu * p``."""
SPIN_NARROWS_FROM, SPIN_NARROWEST = 125, 0.1
"""Beyond this n the default ``lam`` falls as 1 / n, down to this fraction of itself.

More draws can resolve a margin more finely, but too narrow a kernel sees only noise.
"""
VARIABLE_SIZE_EXPONENT = -0.5
"""A column's weight is its variable's size to this power.

At 0 a long vector would outweigh the scalars. At -1 its own elements would hardly count.
"""

# ---- How much of the posterior the kernel sees: more is more accurate, and slower ----

MOST_PAIRWISE_COLUMNS = 768
"""The terms that need pairs of draws see this many columns. Means and variances see them all."""
PILOT_ROWS, PILOT_VALUES = (2048, 8192), 2**23
"""Ranks and scales are fitted to a pilot sample of about so many values, within this range."""
FOURIER_FEATURES = 1024
"""Random Fourier features stand in for a SpIn kernel that has no closed form."""
PRIOR_DRAWS = 1024
"""Draws of the prior that stand for it wherever a kernel's value must be repeatable."""

# ---- The search for real draws: more is more accurate, and slower ----

EFFORTS = {"fast": 0.25, "balanced": 1.0, "thorough": 8.0}
"""How many iterations each effort makes, as a multiple of the default."""
CANDIDATES_PER_DRAW, USUAL_CANDIDATES = 12, (1024, 3584)
"""The default number of candidates for each draw to choose, and the range of their total."""
FEWEST_CANDIDATES_PER_DRAW = {"fast": 2, "balanced": 3.5}
"""The search needs some choice, so this many are offered even beyond that range."""
ALL_ARE_CANDIDATES = 4096
"""By default, every draw of a chain up to this long is a candidate."""
MOST_CANDIDATES = 8192
"""The limit for any effort. The kernel matrix of so many candidates takes 134 MB."""
MOST_PER_PART = 2048
"""A larger n is chosen in parts, which keeps the cost linear in n but balances less exactly."""
PARTS_REMEMBERED = 4
"""A part also corrects the errors of the parts just before it; this many count, with itself."""
FAST_TARGET_PER_DRAW = 128
"""With ``effort="fast"``, a sample of this many draws for each one chosen stands for the chain."""
CONDENSED_SHARE, CONDENSED_PER_DRAW, CONDENSED_LEAST = 0.5, (20, 100), 10_000
"""A long chain is condensed onto this share, within this range for each draw chosen; or so many."""
CONDENSED_KURTOSIS = 10
"""Moments say little about a column with a higher kurtosis, so the top of the range is used."""
CONDENSED_SAVING, CONDENSED_WIDTH = 1.5, 20
"""That is done if the chain is so many times longer, and has at most so many columns."""
CONDENSED_MOMENTS, CONDENSED_DEGREE = 290, 6
"""It keeps about so many moments, up to this degree at most. The time grows as their square."""
CONDENSED_BINS, CONDENSED_ROUNDS = 128, 2
"""It keeps each margin's mass in so many bins. Margins and moments are fitted in turn, so often."""
CONDENSED_SWEEPS = 70
"""The search then sweeps at least so often, which gains more than the condensing loses."""
SWAPS_TRIED, SWEEPS = 36_000, (44, 200)
"""The search sweeps over the chosen draws until it has tried so many swaps, within this range."""
TIED_CANDIDATES, TIED_SWAPS_TRIED, TIED_SWEEPS = 2, 500_000, (100, 5000)
"""With ``labels="source"`` there are fewer choices to make, so each can be searched harder.

The first number multiplies the draws that are candidates.
"""
WINDOW = 1024
"""While annealing, a swap looks at this many candidates, so that it reads little memory."""
WARM_UP_SWEEPS, FINAL_SWEEPS = 3, 2
"""Sweeps without noise: first to find what a swap costs, and last to settle."""
COST_QUANTILE = 0.75
"""Temperatures are multiples of this quantile of a swap's cost near a local minimum."""
HOT, SWEEPS_FOR_HOTTEST = (0.2, 1), 200
"""The range of the first temperature. A hotter start escapes more, but needs longer to cool."""
COLD = 0.025
"""The last temperature. Below it hardly any swap is taken, so sweeps would be wasted."""

# ---- Free points ----

POINT_MEANS, POINT_VARIANCES, POINT_WHITE_MEANS = 1.0, 0.4, 0.05
"""The default kernel's terms for each column's mean and variance, and for whitened means."""
POINT_RADIUS = 0.04
"""Its term for the squared radius, which stops a drift of all the columns toward the mode."""
POINT_COVARIANCES = 0.1
"""Its term for whitened covariances. More on any of these moments costs accuracy in the margins."""
POINT_DISTANCE, POINT_SOFTENING = 0.2, 0.02
"""Its term for the distance between whitened points, which keeps curved shapes; its softening."""
POINT_DISTANCE_VALUES, POINT_DISTANCE_ROWS = 2**18, 4096
"""That term sees about so many values of the draws, in at least so many rows. More cost time."""
POINT_STIFFNESS = 0.1
"""Moves are shortened along any direction whose variance is below about this."""
POINT_START_SHARE = 0.1
"""How much means and variances count when a sequential point's start is chosen."""
SEQUENTIAL_GROUPS = {0: 25, 500: 50, 1000: 125}
"""From so many points on, so many move together. Larger groups are more accurate at their ends."""
BLENDED_ONE_SHOT_BUDGET, BLENDED_SEQUENTIAL_BUDGET = (30, 150), 16
"""Evaluations for L-BFGS with the default kernel: for the start and the rest; and for a group."""
SUPPORT_POINT_BUDGET, ONE_SHOT_BUDGET, SEQUENTIAL_BUDGET = (40, 40), (60, 150), (2, 10)
"""For other kernels: MM steps, then evaluations for L-BFGS. The last is spent on each point."""
MM_BATCH_ROWS, MM_PRIOR_DRAWS = 1024, 32
"""The draws, and the draws of the prior, that one MM step resamples. Fewer give noisier steps."""
LEAST_SEEN_KERNEL = 1e-4
"""L-BFGS leaves out draws of the prior whose mean kernel is below this. They give no direction."""
REFERENCE_ROWS, REFERENCE_ROWS_PER_POINT = 2**15, 8
"""L-BFGS sees at most the larger of these numbers of draws. More cost time and change little."""
START_POOL_ROWS = 4096
"""A sequential point starts at the best of so many draws, since each gap has a local minimum."""
START_JITTER = 1e-3
"""Noise on the starting points, in standard deviations, so that no two coincide."""
ENERGY_SOFTENING = 1e-3
"""Rounds the peak of the distance kernel, so that a point can leave the draw that it starts on."""
MOST_MOMENTUM = 0.95
"""More momentum crosses flat stretches faster, but amplifies the noise of resampling."""
MM_TOLERANCE = 1e-5
"""MM steps end once no coordinate moves further than this many standard deviations."""

# ---- The correction by gradients ----
#
# Each Stein feature removes some of the chain's error, and its fitted slope adds a little noise.

STEIN_FEATURES_PER_DRAW, STEIN_MOST_FEATURES = 0.45, 1800
"""The budget of features. The time grows as its square."""
STEIN_FEWEST_EACH = 6
"""A parameter is corrected only if the budget has this many features for it."""
STEIN_ALWAYS_CORRECTED = 32
"""However many parameters there are, this many are corrected, if the budget allows."""
STEIN_PAIR_SHARE = 0.35
"""All pairs of parameters get a feature if that takes at most this share of the budget."""
STEIN_OTHER_SHARE, STEIN_MOST_OTHERS, STEIN_SAME_MARGIN = 0.04, 256, 0.98
"""Margins of other quantities: how many for each feature of the budget, among how many they are
sought, and the correlation above which one counts as already there."""
STEIN_STEPS, STEIN_STEP_SHARE, STEIN_STEP_REACH = 14, 0.7, 2.4
"""Steps along each margin: the most, their share of the budget, and how far they reach in sds."""
STEIN_WAVES, STEIN_FREQUENCIES = 600, (0.5, 1.5)
"""Waves in random whitened directions: the most, and the range of their frequencies."""
STEIN_RIDGES = {
    "constant": 1e-6,
    "all pairs": 1e-4,
    "linear": 1e-3,
    "step": 0.01,
    "axis step": 0.03,
}
"""A larger penalty trusts a kind of feature less: less noise, and less correction."""
STEIN_WAVE_RIDGE = TermWeight(0.015, 2)
"""The waves' penalty grows with the number of parameters, as each then explains less."""
STEIN_FALSE_ALARMS = 0.002
"""The chance that sound gradients fail the test of the identity. Less misses more faults."""
STEIN_WALL_SHARES, STEIN_WALL_SLACK = (0.02, 0.08), 1.25
"""The shares of the draws, at each end of a margin, in which a wall is looked for.

So few draws give a skewed statistic, so its limit is raised by the second number.
"""
STEIN_MOST_R_HAT, STEIN_FEWEST_DRAWS = 1.2, 200
"""A chain that mixes worse than this, or is shorter, cannot show whether the identity holds."""
MARGINS, MARGIN_TAILS = 0.7, 0.3
"""A term for each column's distribution function, and how much more its tails count.

It is added against a corrected target, where the selection's own error in quantiles and tails is
most of what remains. More costs some of the accuracy in means and variances.
"""
CORRECTED_SWEEPS = 6
"""For the same reason, the search then takes this multiple of its sweeps."""

# ---- Balanced predictive noise ----

NOISE_BLOCKS = 8, 10, 9, 12, 11
"""Sizes of the first blocks of neighbours; the one that divides n best is used.

Smaller blocks balance more finely, but make the noises of different observations less like
independent ones across the draws.
"""
NOISE_SPREAD_WEIGHT = 1.5
"""How much a draw's spread counts beside its location. More favours the tails over the mean."""
NOISE_REPLICATES = 16
"""Draws that are ranked where no inverse is known. The gain in means is about half of this."""

# ---- The surrogate of an expensive function, and its error bar ----

SURROGATE_LENGTHS = 1, 2.5, 8, 30
"""The kernel's lengths, in typical distances between draws. More choices fit better, and slower."""
SURROGATE_RIDGES = 1e-11, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 100
"""From interpolation, for a smooth function, to the plain mean, for pure noise."""
SURROGATE_SHARPNESS = 0.15
"""A regression's weight is its squared error to the power of minus this times the runs.

More picks the single best, whose error is then optimistic. Less lets poor ones in.
"""
SURROGATE_RELEVANCE_POWER, SURROGATE_OPTIMISM = 0.2, 3
"""How far relevance stretches a parameter's axis, and what each chosen parameter is charged."""
ESTIMATE_DISCOUNT = (0.2, 1.0), (0.45, 1.0)
"""The runs are spread evenly, so smooth residuals cancel better than in a random sample.

For the shares of unexplained variance in the first pair, the second has the variance's factors.
"""
ESTIMATE_MANY_RUNS = (64, 160), (1, 1.5)
"""Leaving one run out overstates the error less as the runs grow, so that factor then rises."""
ESTIMATE_STEP_DISCOUNT = 0.75
"""The least such factor for an output with many equal values, such as a yes or a no."""
ESTIMATE_FREEDOM = 3
"""Scales the residuals' degrees of freedom so that normal ones have n. Less widens the bar."""
ESTIMATE_FEW_EVENTS, ESTIMATE_UNSEEN = 5, 1.0
"""An event seen less often than this is rare, and its variance is that of at least so many."""
ESTIMATE_FEWEST_RUNS, ESTIMATE_HEAVY_KURTOSIS = 16, 7
"""With fewer runs, or a higher kurtosis among them, the bar comes with a warning."""
BATCH_NOISE, BATCH_WIDENING = 1.5, 1.15
"""Batches of the chain count as correlated beyond so many standard errors of 0.

Their variance is then raised by the second number, because a sum of few autocovariances is low.
"""
PROPAGATE_FIRST_RUNS, PROPAGATE_GROWTH, PROPAGATE_MOST_RUNS = 32, (1.8, 1.4), 1000
"""The first round; the growth of the total, without and with a tolerance; and the default limit.

Smaller rounds adapt sooner and stop closer to the tolerance, but leave workers idle more often.
"""
PROPAGATE_EXPLAINED, PROPAGATE_OTHERS = 0.7, 0.1
"""Draws are chosen for a few parameters once those explain this share. Others keep this weight."""


def iterations(usual: int, effort: str) -> int:
    """The usual number of iterations, scaled by the effort."""
    return max(1, round(usual * EFFORTS[effort]))
