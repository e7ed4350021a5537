import numpy as np
import xarray as xr

from tests.helpers import DRAWS

FULL = xr.Dataset({"x": ((*DRAWS, "k"), np.random.default_rng(0).normal(size=(2, 400, 8)))})
FULL = FULL.assign_coords(chain=[0, 1], draw=range(400))


def sparse(draw):
    x = draw["x"].values
    return np.sin(2 * x[..., 1]) + x[..., 4] * x[..., 6]


class Counted:
    def __init__(self, function=sparse, fail_at=None, error=ZeroDivisionError):
        self.function, self.fail_at, self.error, self.calls = function, fail_at, error, []

    def __call__(self, draw):
        self.calls.append((int(draw["chain"]), int(draw["draw"])))
        if len(self.calls) == self.fail_at:
            raise self.error("no")
        return self.function(draw)
