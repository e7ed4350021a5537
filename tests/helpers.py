import os
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr

from mcmc_psp._compiled.short_floats import pack_block

DRAWS = ("chain", "draw")
ARVIZ_0 = az.__version__.startswith("0.")
STREAM_FOLDER = str(Path(__file__).with_name("stream"))


def path_with_stream():
    """A ``PYTHONPATH`` under which a new process heeds ``MCMC_PSP_TEST_STREAM``."""
    return os.pathsep.join(filter(None, [STREAM_FOLDER, os.environ.get("PYTHONPATH")]))


def make_posterior(chains=4, draws=200, seed=0):
    rng = np.random.default_rng(seed)
    mu, tau = rng.normal(size=(chains, draws)), rng.gamma(4, size=(chains, draws))
    theta = mu[..., None] + 0.3 * tau[..., None] * rng.normal(size=(chains, draws, 3))
    return xr.Dataset(
        {"mu": (DRAWS, mu), "tau": (DRAWS, tau), "theta": ((*DRAWS, "school"), theta)},
        {"chain": range(chains), "draw": range(draws), "school": ["Choate", "Deerfield", "Exeter"]},
    )


def make_idata(**groups):
    """The container of whichever ArviZ is installed."""
    return az.InferenceData(**groups) if ARVIZ_0 else xr.DataTree.from_dict(groups)


def group_names(data):
    return set(data.children if isinstance(data, xr.DataTree) else data.groups())


def dataset(data, group="posterior"):
    return data[group].to_dataset() if isinstance(data, xr.DataTree) else data[group]


def assert_from_source(thinned, full, record=None):
    """Every kept value equals the one that its source labels name."""
    record = thinned if record is None else record
    labels = {dim: record[f"source_{dim}"].reset_coords(drop=True) for dim in DRAWS}
    for name, kept in thinned.data_vars.items():
        where = {
            dim: array.drop_vars(DRAWS) for dim, array in labels.items() if dim in full[name].dims
        }
        expected = full[name].load().sel(where).variable.set_dims(kept.sizes)
        np.testing.assert_array_equal(kept.values, expected.values)


def sources(record):
    return list(
        zip(*(record[f"source_{dim}"].values.ravel().tolist() for dim in DRAWS), strict=True)
    )


def gain(values, rows):
    """A random subset's squared error in the columns' means, over that of these rows."""
    values = np.reshape(values, (len(values), -1)).astype(float)
    errors = (values[rows].mean(0) - values.mean(0)) / values.std(0)
    return (1 / len(rows) - 1 / len(values)) / max(np.mean(errors**2), 1e-12)


def as_shorts(values):
    """A matrix in the search's 16-bit floats."""
    shorts = np.empty(values.shape, np.int16)
    pack_block(values.astype(np.float32), 0.0, shorts, 0, 0)
    return shorts
