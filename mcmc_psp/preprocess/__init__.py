"""Finding the usable draws, resampling them, and putting their columns on a common scale."""
