"""The tuned constants of free points, with what each trades off."""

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
