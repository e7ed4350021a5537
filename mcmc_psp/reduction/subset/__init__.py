"""Choosing a subset of the real draws."""
