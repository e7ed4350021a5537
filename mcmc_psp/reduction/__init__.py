"""Reducing one plain matrix of draws. Nothing here knows about labels, files or Dask."""
