"""The weights of the terms of the selection's kernel, with what each trades off.

They stand together because they were tuned together: n draws cannot balance everything, so more
weight on one term leaves more error in the rest. docs/method.md describes the kernel, and says how
the weights were found.
"""

from __future__ import annotations

from typing import NamedTuple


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
"""Linear in each standardised column. It grows only beyond the pairwise columns."""
WHITE_MEANS = TermWeight(0.15, 0.4)
"""Linear in the whitened draws. It keeps the means of contrasts between correlated columns."""
VARIANCES = TermWeight(0.3, 0.3)
"""Linear in the square of each standardised column."""
COVARIANCES = 0.4
"""The squared inner product of standardised draws. It keeps the large covariances."""
WHITE_COVARIANCES = 0.25
"""The same for whitened draws. It keeps the spread along the posterior's narrow directions."""
BOUNDED_POWERS = 0.15
"""Linear in two bounded powers of each column, which count far draws but limit their influence."""
BOUNDED_KNEE = 2
"""The bounded power is ``z / sqrt(BOUNDED_KNEE + z**2)``. More makes it level off further out."""
RADIUS_POWERS = 0.015, 0.008
"""Linear in the whitened radius and its square. They stop a drift of the draws toward the mode."""
TAIL_DAMPING = 1.25
"""How sharply heavy tails reduce the covariance terms, which a few far draws would dominate."""
SQUARE_VARIANCE_FLOOR = 0.5
"""A floor for the variance of a squared column, which is 0 for a column with two equal halves."""

MARGINS = 0.7
"""A term for each column's distribution function.

It is added against a corrected target, where the selection's own error in quantiles and tails is
most of what remains. More costs some of the accuracy in means and variances.
"""
MARGIN_TAILS = 0.8
"""How much more the tails count in that term."""
CORRECTED_VARIANCES = 3
"""Against a corrected target the variances' term is multiplied by this, for the same reason."""

SPIN_TOTAL_SHAPE = 0.1
"""The default ``nu * p``. Two typical draws then have a SpIn kernel near 0.65, whatever p is.

More sees higher interactions, but takes the kernel toward 0 between all distinct draws.
"""
SPIN_DECAY = 4.3
"""Two typical draws have a SpIn kernel of ``exp(-SPIN_DECAY * nu * p)``; this scales the term."""
SPIN_RADIUS_SHAPE = 0.3
"""The whitened radius is one more margin for the SpIn term, with this multiple of ``nu * p``."""
VARIABLE_SIZE_EXPONENT = -0.5
"""A column's weight is its variable's size to this power.

At 0 a long vector would outweigh the scalars. At -1 its own elements would hardly count.
"""
