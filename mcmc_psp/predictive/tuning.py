"""The tuned constants of balanced predictive noise, with what each trades off."""

BLOCKS = 8, 10, 9, 12, 11
"""Sizes of the first blocks of neighbours; the one that divides n best is used.

Smaller blocks balance more finely, but make the noises of different observations less like
independent ones across the draws.
"""
SPREAD_WEIGHT = 1.5
"""How much a draw's spread counts beside its location. More favours the tails over the mean."""
REPLICATES = 16
"""Draws that are ranked where no inverse is known. The gain in means is about half of this."""
NEIGHBOURS = 6
"""Systematic sampling takes like draws one after another, shuffled over so many places.

Fewer balance more finely, but make the noises of different observations less like independent ones.
At 6 their sample correlation has about 1.1 times the variance that it has under independence.
"""
FEWEST_OVERLAPS = 20
"""The predictions are stratified only if about so many draws lie within one spread of each other.

With fewer, the locations alone put them in order and leave the noise free, so that is stratified.
"""
CUT_ATTEMPTS = 12
"""Steps in the search for a cut. Two or three are the rule; the rest serve far-flung locations."""
CUT_TOLERANCE = 0.02
"""A cut must expect half of the draws below it, to within so many draws. Less costs time."""
ALIKE_WITHIN = 0.4
"""Cutting stops when a group's size times its width is below so many of the narrowest spread.

More saves time, but at 1 the median of skewed predictions has 1.4 times the squared error.
"""
DEEPEST_CUT = 64
"""Halvings of one group. It takes log2(n) if all cuts are found; this bounds the work if not."""
SMALLEST_SHAPE, LARGEST_SHAPE = 0.05, 1e6
"""Shapes and Poisson means for which the incomplete gamma and beta functions invert accurately."""
LARGEST_COUNT = 1e9
"""Trials, or a count's mean, up to which the log of a count's probability keeps five digits."""
REJECTION_ROUNDS = 10_000
"""Tries to land within the bounds of a truncated variable. This is PyMC's default."""
