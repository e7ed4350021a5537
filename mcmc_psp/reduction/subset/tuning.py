"""The tuned constants of the search for real draws. More is more accurate, and slower."""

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
CORRECTED_SWEEPS, CORRECTED_CANDIDATES = 6, 4096
"""The multiple of the sweeps, and the fewest candidates, for a corrected target.

There the search's own error matters most.
"""
LEAST_TARGET_WEIGHT = 0.05
"""A draw without weight in a corrected target may still compete, with this relative chance."""
X = 1
