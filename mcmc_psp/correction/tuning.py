"""The tuned constants of the error of a mean over the chain."""

BATCH_NOISE, BATCH_WIDENING = 1.5, 1.15
"""Batches of the chain count as correlated beyond so many standard errors of 0.

Their variance is then raised by the second number, because a sum of few autocovariances is low.
"""
