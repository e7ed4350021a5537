"""What a correction needs, from the model or from the user's own arrays."""

from __future__ import annotations

from typing import Any

import xarray as xr

from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.inputs.containers import BARE, Container
from mcmc_psp.adapters.inputs.gradients import given_gradients
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.stored_record import stored_settings
from mcmc_psp.correction.stein.target import Gradients, warn_of_fallback


def find_gradients(
    container: Container, main: str, layout: Layout, model: Any, gradients: Any, advance: Advance
) -> Gradients | None:
    """The draws and their gradients, row for row; or None and a warning."""
    dataset = container.groups[main]
    if stored_settings(container).get("method"):
        raise ValueError(
            "These draws are already thinned, and the gradients can only be tested on a whole "
            "chain. Pass that, with keep= if its draws must stay."
        )
    if model is None:
        return given_gradients(container, main, layout, gradients)
    if main != BARE and main.rpartition("/")[2] != "posterior":
        raise ValueError(f"model= gives the gradients of the posterior, not of {main!r}. Drop it.")
    from mcmc_psp.adapters.pymc.gradients import NoGradientsError, model_gradients
    from mcmc_psp.adapters.pymc.stored_density import sampler_statistics

    constant_data = container.groups.get("constant_data", xr.Dataset())
    statistics = sampler_statistics(container, main)
    try:
        return model_gradients(model, dataset, layout, constant_data, advance, statistics)
    except NoGradientsError as error:
        warn_of_fallback(str(error))
        return None
