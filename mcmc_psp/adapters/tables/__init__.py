"""What each column of a table means, for DataFrames and for files alike."""
