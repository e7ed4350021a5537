"""One module for each file format, or for each family of formats."""
