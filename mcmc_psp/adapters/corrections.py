"""What a correction needs, from the model or from the user's own arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.inputs.containers import BARE
from mcmc_psp.adapters.inputs.correction_data import (
    LabelledCorrectionData,
    given_densities,
    given_gradients,
)
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.log_density import read_log_density
from mcmc_psp.correction.choice import Request
from mcmc_psp.correction.density.densities import (
    Densities,
    UnusableDensityError,
    warn_of_unused_density,
)
from mcmc_psp.correction.stein.target import warn_of_fallback


def find_correction_data(
    draws: Draws, request: Request, advance: Advance
) -> LabelledCorrectionData | None:
    """The draws and their gradients or log densities, row for row; or None, after any warning."""
    if not request:
        return None
    data = _from_request(draws, request, advance)
    if data is None:
        return None
    if isinstance(data.template, Densities):
        layout, rows = draws.layout, np.arange(draws.layout.count)
        chains, labels = layout.chain_labels(rows), layout.draw_labels(rows)
        data = replace(
            data, template=replace(data.template, chain_labels=chains, draw_labels=labels)
        )
    if draws.weights is not None:
        data = replace(data, variables={**data.variables, "counts": [draws.weights]})
    return data


def _from_request(
    draws: Draws, request: Request, advance: Advance
) -> LabelledCorrectionData | None:
    if draws.container.settings.get("method"):
        raise ValueError(
            "These draws are already thinned, and a correction can only be tested on a whole "
            "chain. Pass that, with keep= if its draws must stay."
        )
    if request.gradients is not None:
        return given_gradients(draws, request.gradients)
    try:
        if request.model is not None:
            return _from_model(draws, request, advance)
        given = read_log_density(draws, request.log_density)
        if given.unconstrained:
            raise UnusableDensityError(
                "The sampler's own log density is that of its unconstrained draws, as in PyMC and "
                "Stan. With PyMC, pass model= too. Or pass the density of the draws as they are "
                "stored. If no variable is constrained the two are the same, so pass the "
                "posterior alone, with the values as an array"
            )
        return given_densities(draws, given.variable)
    except UnusableDensityError as error:
        warn_of_unused_density(str(error))
        return None


def _from_model(draws: Draws, request: Request, advance: Advance) -> LabelledCorrectionData | None:
    if draws.name != BARE and draws.name.rpartition("/")[2] != "posterior":
        raise ValueError(
            f"model= gives the gradients of the posterior, not of {draws.where}. Drop it."
        )
    from mcmc_psp.adapters.pymc.gradients import (
        NoGradientsError,
        NotDifferentiableError,
        by_slice,
        model_gradients,
    )
    from mcmc_psp.adapters.pymc.model import find_model
    from mcmc_psp.adapters.pymc.without_gradients import model_densities

    if request.log_density is not None:
        given = read_log_density(draws, request.log_density)
        if not draws.by:
            return LabelledCorrectionData(model_densities(request.model, draws, given, advance))
        free = [var.name for var in find_model(request.model).free_RVs]
        return given_densities(replace(draws, names=[*free], names_were_given=True), given.variable)
    try:
        gradients = model_gradients(request.model, draws, advance)
    except NotDifferentiableError:
        if draws.by:
            raise UnusableDensityError(
                "The model has no gradient, and its log density is that of all the slices "
                "together. Pass each slice's own as log_density="
            ) from None
        return LabelledCorrectionData(model_densities(request.model, draws, None, advance))
    except NoGradientsError as error:
        warn_of_fallback(str(error))
        return None
    if draws.by:
        return by_slice(request.model, draws, gradients)
    return LabelledCorrectionData(gradients)
