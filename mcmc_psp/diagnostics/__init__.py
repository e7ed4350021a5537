"""Measuring what reduced draws kept of the full chain, and how many are enough."""
