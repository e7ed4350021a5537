"""Reading draws from files into a DataTree, and writing results."""
