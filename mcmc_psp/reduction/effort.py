"""What ``effort=`` means for every method."""

EFFORTS = {"fast": 0.25, "balanced": 1.0, "thorough": 8.0}
"""How many iterations each effort makes, as a multiple of the default."""


def iterations(usual: int, effort: str) -> int:
    """The usual number of iterations, scaled by the effort."""
    return max(1, round(usual * EFFORTS[effort]))
