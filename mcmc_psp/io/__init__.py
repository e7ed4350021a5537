"""Files to and from a DataTree, a module for each format."""
