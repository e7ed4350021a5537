"""The tuned constants of the surrogate."""

LENGTHS = 1, 2.5, 8, 30
"""The kernel's lengths, in typical distances between draws. More choices fit better, and slower."""
RIDGES = 1e-11, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 100
"""From interpolation, for a smooth function, to the plain mean, for pure noise."""
SHARPNESS = 0.15
"""A regression's weight is its squared error to the power of minus this times the runs.

More picks the single best, whose error is then optimistic. Less lets poor ones in.
"""
RELEVANCE_POWER, OPTIMISM = 0.2, 3
"""How far relevance stretches a parameter's axis, and what each chosen parameter is charged."""
