"""The studies of Mak and Joseph's paper. docs/paper.md sets their results beside its claims."""
