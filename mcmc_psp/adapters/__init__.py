"""Labelled containers to and from a matrix of draws; all that knows the two ArviZ versions."""
