"""Reduction of plain arrays. Nothing here knows about labels, files or Dask."""
