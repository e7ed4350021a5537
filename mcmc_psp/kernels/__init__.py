"""The kernels that measure how well a few points stand for many draws."""
