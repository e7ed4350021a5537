"""The tuned constants of the rounds in which `propagate` makes its runs."""

MOST_RUNS = 1000
"""The limit of a study that has a tolerance and no n."""
FIRST_RUNS, GROWTH, GROWTH_WITH_TOLERANCE = 32, 1.8, 1.4
"""The size of the first round, and the factor by which each further one raises the total.

Smaller rounds adapt sooner and stop closer to the tolerance, but leave workers idle more often.
"""
EXPLAINED, OTHERS = 0.7, 0.1
"""Draws are chosen for a few parameters once those explain this share. Others keep this weight."""
EVEN_SHARE, FEWEST_EVEN, TAIL_ROUNDS = 0.6, 16, 3
"""With ``tail=``, this share of the runs, and at least so many, are spread evenly. The others
come in so many rounds."""
FEWEST_TAIL_ROUNDS = 2
"""With ``tail=``, so many rounds follow the first before a tolerance can end the study."""
