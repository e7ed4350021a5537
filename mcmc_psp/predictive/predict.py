"""``predict``: the predictive's mean, band and chances, from each draw's own distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import Seed, check_seed, listing
from mcmc_psp._utils.progress import Advance, portion, progress
from mcmc_psp._utils.warning_classes import InputWarning, PrecisionWarning, warn
from mcmc_psp.predictive.conditionals import Conditional
from mcmc_psp.predictive.marginals import Marginals, Part, flatten, take
from mcmc_psp.predictive.prediction import CLOSED_FORM, Prediction

if TYPE_CHECKING:
    from mcmc_psp.adapters.pymc.forward import ForwardModel
    from mcmc_psp.predictive.closed_forms import Form

_NO_NOISE = "no noise"
_ONE_RUN = "one run for each draw"


def predict(
    data: Any,
    model: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    full: Any = None,
    sample_dims: str | Sequence[str] | None = None,
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Prediction:
    """The posterior predictive of each element, without the noise of sampling it.

    Given one draw, a prediction usually has a known distribution, such as the normal of a Gaussian
    process. The predictive is the mixture of those, so its mean, band and chances need no sampling.
    A variable with no closed form gets many balanced replicates for each draw.

    As in `sample_predictive`, PyMC decides which stored variables are reused, and a black-box
    ``Op`` is called once for each draw.

    Parameters
    ----------
    data : InferenceData, DataTree, Dataset, dict of arrays or list of points
        Posterior draws, usually a result of `thin_psp`. After ``by=``, each element of a variable
        must depend on one slice alone.
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    var_names : str or list of str, optional
        What to predict, such as the name of a ``gp.conditional``. By default what is observed.
    full : optional
        The chain that ``data`` was thinned from. A variable without noise, such as the solution of
        an ODE, is then extended over all its draws by a surrogate. The model is not run again.
    sample_dims : list of str, optional
        The dimensions that count draws; by default chain and draw.
    random_seed : int, Generator or None
        For any replicates.
    progressbar : bool, optional
        By default a bar appears when the work is long.

    Returns
    -------
    Prediction

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pm.Normal("mu"), 3, observed=0.0)
    ...     prediction = predict({"mu": np.array([-4.0, 4.0])})
    >>> float(prediction.sd["y"]), float(prediction.probability(above=0)["y"])
    (5.0, 0.5)
    """
    from mcmc_psp.adapters.pymc.forward import ForwardModel
    from mcmc_psp.predictive.extension import extend_over_chain

    rng = np.random.default_rng(check_seed(random_seed))
    forward = ForwardModel(data, model, sample_dims, {"var_names": var_names})
    _warn_of_priors(forward, is_default=var_names is None)
    names = [var.name for var in forward.outputs]
    with progress(progressbar, "Predicting") as advance, single_threaded_blas():
        share = portion(advance, 1 if full is None else 0.5)
        shapes, parts, methods = _distributions(forward, rng, share)
        noise_free = {k: (shapes[k], parts[k]) for k, how in enumerate(methods) if how == _NO_NOISE}
        if full is not None and noise_free:
            extended = extend_over_chain(forward, full, sample_dims, noise_free, share)
            for k in extended:
                parts[k], methods[k] = extended[k], f"{_NO_NOISE}, extended over the full chain"
    marginals = [
        Marginals(int(np.prod(shape)), own, is_split=method != _ONE_RUN)
        for shape, own, method in zip(shapes, parts, methods, strict=True)
    ]
    if once := [name for name, method in zip(names, methods, strict=True) if method == _ONE_RUN]:
        warn(
            PrecisionWarning,
            f"{listing(map(repr, once))} comes from a simulator that is fed with noise, and that "
            "was run only once for each draw. So it has the usual Monte Carlo error, and its "
            "variance is not split. For more runs, repeat the draws with expand_dims and name that "
            "dimension in sample_dims.",
        )
    return Prediction(
        forward.templates(shapes),
        dict(zip(names, marginals, strict=True)),
        dict(zip(names, methods, strict=True)),
        forward.draws.count,
    )


def _warn_of_priors(forward: ForwardModel, is_default: bool) -> None:
    """PyMC's rules can give a prior where a posterior was meant, and a band does not show it."""
    if names := forward.drawn_from_prior():
        warn(
            InputWarning,
            f"The prior, and not the posterior, is used for {listing(map(repr, names))}. Keep "
            "every fitted parameter in the draws, and leave it out of var_names.",
        )
    if is_default and (names := forward.left_out()):
        warn(
            InputWarning,
            "Only the observed variables are predicted by default, which for gp.Marginal gives "
            f"its prior. To predict {listing(map(repr, names))}, pass var_names.",
        )


def _distributions(
    forward: ForwardModel, rng: np.random.Generator, advance: Advance
) -> tuple[list[tuple[int, ...]], list[list[Part]], list[str]]:
    """For each output: its shape, the distributions of its elements, and how they were found."""
    from mcmc_psp.predictive.closed_forms import ClosedForms
    from mcmc_psp.predictive.replicates import evaluate, simulates_after_noise
    from mcmc_psp.predictive.stages import each_pass, open_graph

    graph, empty = open_graph(forward, rng, {})
    forms = list(map(ClosedForms(graph), graph.outputs))
    is_costly = [simulates_after_noise(graph, form.parameters) for form in forms]
    replicated, once = list[Any](), list[Any]()
    for form, costly in zip(forms, is_costly, strict=True):
        (once if costly else replicated).extend(form.parameters)

    shapes, parts = list[tuple[int, ...]](), [list[Part]() for _ in forms]
    for index, simulation, share in each_pass(forward, graph, empty, advance):
        replicated_values, once_values, count = evaluate(graph, replicated, once, simulation, share)
        shapes = []
        for k, (var, form) in enumerate(zip(forward.outputs, forms, strict=True)):
            values = once_values if is_costly[k] else replicated_values
            shape, distribution = flatten(
                _built(form, [values[p] for p in form.parameters], var.name)
            )
            shapes.append((1,) * (var.ndim - len(shape)) + shape)
            elements = np.flatnonzero(forward.elements_at(index, k, shapes[k]))
            parts[k].append(Part(elements, take(distribution, elements) if index else distribution))

    methods = []
    for form, costly in zip(forms, is_costly, strict=True):
        if not graph.noise_in(form.parameters):
            methods.append(_NO_NOISE if form.is_point else CLOSED_FORM)
        elif costly:
            methods.append(_ONE_RUN)
        else:
            methods.append(
                f"{count:,} replicates a draw" + ("" if form.is_point else f", then {CLOSED_FORM}")
            )
    return shapes, parts, methods


def _built(form: Form, parameters: list[Floats], name: str) -> Conditional:
    from mcmc_psp.predictive.closed_forms import InvalidParametersError

    try:
        with np.errstate(all="ignore"):
            distribution: Conditional = form.build(*parameters)
    except InvalidParametersError as error:
        raise ValueError(
            f"In some draws, the distribution of {name!r} has {error}. Check the model, and "
            "any new data."
        ) from None
    return distribution
