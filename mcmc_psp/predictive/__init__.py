"""Posterior prediction whose noise is balanced across the draws."""
