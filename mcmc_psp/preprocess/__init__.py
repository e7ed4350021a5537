"""Finding the usable draws, and putting their columns on a common scale."""
