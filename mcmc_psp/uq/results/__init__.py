"""From the runs and their surrogate to means, tails and error bars, and how those are shown."""
