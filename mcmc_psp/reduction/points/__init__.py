"""Placing free points, which need not be draws."""
