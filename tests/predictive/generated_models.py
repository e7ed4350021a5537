"""Small random models with stored draws, for comparing ``sample_predictive`` with PyMC's own."""

import inspect
from collections import Counter

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph import Op

from tests.helpers import DRAWS, make_idata

ROWS, COUNT = 3, 300
HAS_SAMPLE_VARS = "sample_vars" in inspect.signature(pm.sample_posterior_predictive).parameters
CALLS = Counter()


class BlackBox(Op):
    """A simulator that counts its calls, and has noise of its own."""

    itypes, otypes = [pt.dvector], [pt.dvector]

    def __init__(self, label, noise=0.3):
        self.label, self.noise = label, noise
        self.rng = np.random.default_rng(list(label.encode()))

    def perform(self, node, inputs, outputs):
        CALLS[self.label] += 1
        outputs[0][0] = np.tanh(inputs[0]) + self.noise * self.rng.normal(size=len(inputs[0]))

    def __call__(self, x):
        return super().__call__(pt.specify_shape(x, (None,)).astype("float64"))


def _positive(x):
    return 0.5 + pt.sigmoid(x)


def _random_sum(name, a, b):
    count = pm.Poisson(f"{name}_count", 2 * _positive(b.mean()))
    parts = pm.Gamma.dist(2, 1 / _positive(a.mean()), shape=(count,))
    return pm.Deterministic(name, a + parts.sum(), dims="row")


def _mixture(name, a, b, **options):
    parts = [pm.Normal.dist(a, 0.5), pm.Laplace.dist(b + 2, 0.5)]
    return pm.Mixture(name, [0.3, 0.7], parts, **options)


def _simulated(name, a, b):
    return pm.Deterministic(name, BlackBox(name)(a + b / 2), dims="row")


RANDOM = [
    lambda name, a, b, **k: pm.Normal(name, a, _positive(b), **k),
    lambda name, a, b, **k: pm.StudentT(name, nu=5, mu=a, sigma=_positive(b), **k),
    lambda name, a, b, **k: pm.Weibull(name, 1 + _positive(b), _positive(a), **k),
    lambda name, a, b, **k: pm.Poisson(name, 3 * _positive(a), **k),
    lambda name, a, b, **k: pm.ZeroInflatedPoisson(name, pt.sigmoid(b), 3 * _positive(a), **k),
    lambda name, a, b, **k: pm.Censored(name, pm.Normal.dist(a, _positive(b)), 0, 4, **k),
    lambda name, a, b, **k: pm.Normal(name, BlackBox(name)(a), 0.1, **k),
    lambda name, a, b, **k: pm.CustomDist(
        name, a, random=lambda a, rng, size: rng.normal(a, size=size), **k
    ),
    _mixture,
]
DERIVED = [
    lambda name, a, b: pm.Deterministic(name, a / 2 + pt.sin(b), dims="row"),
    lambda name, a, b: pm.Deterministic(name, pt.cumsum(a) / 3 - b.mean() / 2, dims="row"),
    _simulated,
    _simulated,
    _random_sum,
]


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _build(rng):
    with pm.Model(coords={"row": list("abc")}) as model:
        x = pm.Data("x", np.linspace(-1, 1, ROWS), dims="row")
        vectors = [pm.Deterministic("start", pm.Normal("slope") * x, dims="row")]
        for k in range(rng.integers(2, 5)):
            a, b = vectors[-1], _pick(rng, [x, *vectors])
            if rng.random() < 0.55:
                new = _pick(rng, DERIVED)(f"d{k}", a, b)
            else:
                new = _pick(rng, RANDOM)(f"z{k}", a, b, dims="row")
            vectors.append(new.astype("float64"))
        for k in range(rng.integers(1, 3)):
            a, b = _pick(rng, vectors[-2:]), _pick(rng, vectors)
            if rng.random() < 0.2:
                y = pm.Normal(f"y{k}", a, 0.5, observed=np.array([1, np.nan, 2]), dims="row")
            else:
                y = _pick(rng, RANDOM)(f"y{k}", a, b, observed=np.ones(ROWS), dims="row")
            if rng.random() < 0.4:
                _pick(rng, DERIVED[:3])(f"after{k}", y.astype("float64"), a)
    return model


def _stored_draws(rng, model):
    """Values that follow neither the priors nor each other, so that reusing one shows."""
    variables = {}
    for var in [*model.free_RVs, *model.deterministics]:
        if var.name == "slope" or rng.random() < 0.7:
            dims = model.named_vars_to_dims.get(var.name, (f"{var.name}_gap",) * var.ndim)
            shape = [ROWS if dim == "row" else 1 for dim in dims]
            values = rng.uniform(1, 3) + rng.random((2, COUNT // 2, *shape)) * 2
            variables[var.name] = (*DRAWS, *dims), values.astype(var.dtype)
    labels = {"chain": [0, 1], "draw": range(COUNT // 2), "row": list("abc")}
    groups = {"posterior": xr.Dataset(variables, labels)}
    if rng.random() < 0.8:
        x = model["x"].get_value()
        groups["constant_data"] = xr.Dataset({"x": ("row", x)}, {"row": list("abc")})
    return make_idata(**groups)


def _change(rng, model):
    kind = rng.choice(["none", "data", "labels", "frozen", "do", "do constant"])
    if kind in ("data", "frozen"):
        pm.set_data({"x": np.array([3.0, -2.0, 0.5])}, model=model)
    if kind == "labels":
        model.set_dim("row", ROWS, list("def"))
    if kind == "frozen":
        return freeze_dims_and_data(model)
    if kind.startswith("do"):
        target = rng.choice(["x", "slope", "start"])
        value = -2.0 if target == "slope" else np.full(ROWS, -2.0)
        return pm.do(model, {str(target): value}, make_interventions_shared=kind == "do")
    return model


def generate(seed):
    """A model, perhaps changed since it was sampled; its stored draws; and options for the call."""
    rng = np.random.default_rng(seed)
    model = _build(rng)
    idata = _stored_draws(rng, model)
    model = _change(rng, model)
    names = [var.name for var in (*model.basic_RVs, *model.deterministics)]
    options = {"predictions": bool(rng.random() < 0.3)}
    if rng.random() < 0.7:
        options["var_names"] = [name for name in names if rng.random() < 0.6] or names
    if HAS_SAMPLE_VARS:
        stored = rng.permutation([name for name in names if name in idata["posterior"]]).tolist()
        for option in "sample_vars", "freeze_vars":
            if stored and rng.random() < 0.3:
                options[option] = [stored.pop()]
    return model, idata, options
