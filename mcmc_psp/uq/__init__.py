"""An expensive function's answer over the posterior, with its error bar, from few runs."""
