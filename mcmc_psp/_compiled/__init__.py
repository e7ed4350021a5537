"""The hand-vectorised loops, and the tools that they are written with."""
