"""A cheap stand-in for the function, learnt from its runs."""
