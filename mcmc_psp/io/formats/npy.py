"""NumPy's .npy files. Nothing is ever unpickled."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import warn_if_steps_first
from mcmc_psp.adapters.containers import Groups
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.columns import frame_to_groups


def read_npy(path: Path) -> Groups:
    """(draw,), (draw, parameter) or (chain, draw, ...) as the variable ``x``; or named fields."""
    try:
        array = np.load(path, mmap_mode="c", allow_pickle=False)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise ValueError(f"the array is damaged or cut off ({error}). Save it again.") from None
        raise ValueError(
            "the array holds pickled Python objects, which are not safe to load. Save numbers: "
            "np.save(path, array.astype(float))."
        ) from None
    if array.dtype.names and array.ndim == 1:
        return frame_to_groups(pd.DataFrame(np.asarray(array)))
    if array.dtype.kind not in "biufc" or not array.ndim or not array.size:
        raise ValueError(f"an array of {array.dtype} with shape {array.shape} holds no draws.")
    if array.ndim > 2:
        warn_if_steps_first(array.shape, f"{path}: the array")
    return {"posterior": to_group({"x": np.asarray(array if array.ndim > 2 else array[None])})}
