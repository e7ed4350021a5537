"""Measurements of accuracy, time and memory. docs/benchmarks.md holds their results."""
