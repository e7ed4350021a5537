"""The tuned constants of the selection's kernel, with what each trades off.

docs/method.md describes the kernel, and says how the weights were found. Other folders keep their
tuned constants in a ``tuning.py``. Limits that only protect memory, the processor's cache or
floating-point range stay beside their code.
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

MARGINS, MARGIN_TAILS = 0.7, 0.8
"""A term for each column's distribution function, and how much more its tails count.

It is added against a corrected target, where the selection's own error in quantiles and tails is
most of what remains. More costs some of the accuracy in means and variances.
"""

CORRECTED_VARIANCES = 3
"""Against a corrected target the variances' term counts so many times more, for the same reason."""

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
