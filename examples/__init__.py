"""Runnable examples, studies and benchmarks."""
