"""The tuned constants of the error bars, and of the warnings that go with them."""

DISCOUNT = (0.2, 1.0), (0.45, 1.0)
"""The runs are spread evenly, so smooth residuals cancel better than in a random sample.

For the shares of unexplained variance in the first pair, the second has the variance's factors.
"""
MANY_RUNS = (64, 160), (1, 1.5)
"""Leaving one run out overstates the error less as the runs grow, so that factor then rises."""
STEP_DISCOUNT = 0.75
"""The least such factor for an output with many equal values, such as a yes or a no."""
FREEDOM = 3
"""Scales the residuals' degrees of freedom so that normal ones have n. Less widens the bar."""
FEW_EVENTS, UNSEEN = 5, 1.0
"""An event seen less often than this is rare, and its variance is that of at least so many."""
FEWEST_RUNS, HEAVY_KURTOSIS = 16, 7
"""With fewer runs, or a higher kurtosis among them, the bar comes with a warning."""
EVEN_IMBALANCE, LOPSIDED = 0.4, 3
"""Runs of unknown origin count as evenly spread below the first imbalance, and get a warning
above the second. A random sample has 1."""
UNEVEN_WIDENING = 1.4
"""The surrogate is chosen by its residuals, so they understate the variance of uneven runs."""
CORRECTION_BIAS = 0.01
"""A correction's ridge leaves a bias that batches cannot show: this share of the chain's error."""
SHORTEST_CURVE = 8
"""Along an axis of at least this length, equal values at either end get no warning."""
POOR_FOR_CHANCES, POOR_FOR_SD = ((0.02, 0.15), (0, 1)), ((0.001, 0.02), (0, 1))
"""Between these shares of unexplained variance, the runs take over from the surrogate."""
DOUBTFUL_RUNS = 1.0
"""With so many runs expected to lie on a doubtful side of a limit, half their residual is added."""
SHARED_ERROR = 1.5
"""A surrogate's errors near a limit go together. This times its doubt is the error of a chance."""
FEWEST_TIES, TIED_SHARE = 3, 0.04
"""A value that so many runs share, and so large a part of them, has a chance of its own."""
EDGE_RUNS, EDGE_NEIGHBOURS = 0.8, 4
"""A plateau's mass is in doubt by the share of the chain that so many runs stand for. So many runs
beside it show which values it takes that mass from."""
LITTLE_EXPLAINED, NOTHING_EXPLAINED = 0.7, 0.15
"""Below the first share of the variance, sensitivities get a warning; below the second, NaN."""
FEWEST_IN_TAIL = 2
"""If fewer independent draws lie in a tail, its own error bar is unreliable, even if corrected."""
