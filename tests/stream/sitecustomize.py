"""``MCMC_PSP_TEST_STREAM=k`` gives every selection other random numbers, whatever its seed.

Processors round differently, so they choose different draws from the same seed. This switch
imitates another processor, and so finds the tests that depend on the very draws chosen.

Python imports a module of this name as it starts. ``tests/conftest.py`` puts this folder on
``PYTHONPATH``, so that child processes and Dask workers choose the same draws as their parent.
"""

import os
import sys
from importlib.machinery import PathFinder, SourceFileLoader

MODULE = "mcmc_psp.reduction.run"


def change_stream(module):
    """Every selection, and every set of free points, takes its generator from `Reduction.rng`."""
    usual_rng = module.Reduction.rng

    def rng(self):
        stream = int(os.environ.get("MCMC_PSP_TEST_STREAM") or 0)
        return usual_rng(self.spawn(stream) if stream else self)

    module.Reduction.rng = rng


class Loader(SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        change_stream(module)


class Finder:
    """Waits until the module is imported, since some tests check what a process imports."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != MODULE:
            return None
        spec = PathFinder.find_spec(name, path)
        spec.loader = Loader(name, spec.origin)
        return spec


if MODULE in sys.modules:
    change_stream(sys.modules[MODULE])
else:
    sys.meta_path.insert(0, Finder)
