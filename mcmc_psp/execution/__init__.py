"""Running a reduction on labelled draws: whole, by blocks or by slices, here or on Dask."""
