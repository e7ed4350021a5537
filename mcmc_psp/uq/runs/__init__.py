"""Calling the user's function: which draws, where, and how its values are labelled and stored."""
