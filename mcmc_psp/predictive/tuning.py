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
