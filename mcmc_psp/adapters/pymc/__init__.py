"""All that knows a PyMC model. PyMC is optional, so only calls that take a model import this."""

import importlib.util

if importlib.util.find_spec("pymc") is None:
    raise ImportError(
        "This call needs PyMC, which is not installed. Run: pip install pymc. Without a PyMC "
        "model, balanced_uniforms gives balanced noise for a simulation of your own."
    )
