"""Code that the graph does not show may be slow and may jump, wherever its class lives."""

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import SplineWrapper
from pymc.math import invprobit
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import FromFunctionOp
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from scipy.interpolate import InterpolatedUnivariateSpline

from mcmc_psp.adapters.pymc.graph import nodes_between
from mcmc_psp.adapters.pymc.operations import find_branches, is_black_box, is_opaque, runs_simulator


class UsersScalar(ps.UnaryScalarOp):
    def output_types(self, types):
        return types

    def impl(self, x):
        return np.floor(x)


class UsersCheck(CheckAndRaise):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.floor(inputs[0])


class UsersGraph(OpFromGraph):
    pass


class GraphInNameOnly(OpFromGraph):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.floor(inputs[0])


WRAPPED = FromFunctionOp(np.floor, [pt.dscalar], [pt.dscalar], None)


def inside(kind, function):
    x = pt.dscalar()
    return kind([x], [function(x)])


def by_jax(x):
    jnp = pytest.importorskip("jax.numpy")
    return pytensor.wrap_jax(lambda x: jnp.floor(x))(x)


FOREIGN = {
    "a wrapped function": WRAPPED,
    "a JAX function": by_jax,
    "a scalar operation": Elemwise(UsersScalar()),
    "vectorised": lambda x: Blockwise(WRAPPED, signature="()->()")(pt.stack([x, x])),
    "in a graph": inside(OpFromGraph, WRAPPED),
    "in a loop": lambda x: pytensor.scan(WRAPPED, sequences=[pt.stack([x, x])])[0],
    "a subclass of a check": lambda x: UsersCheck(ValueError)(x, np.array(True)),
    "a subclass of a graph": inside(GraphInNameOnly, pt.exp),
}
READABLE = {
    "arithmetic": lambda x: invprobit(x) ** 2,
    "a check": lambda x: CheckAndRaise(ValueError)(x, np.array(True)),
    "a graph": inside(OpFromGraph, pt.exp),
    "a user's graph": inside(UsersGraph, pt.exp),
    "a loop": lambda x: pytensor.scan(pt.exp, sequences=[pt.stack([x, x])])[0],
}


@pytest.mark.parametrize("kind", [*FOREIGN, *READABLE])
def test_all_who_ask_agree_on_what_is_foreign(kind):
    x, expected = pt.dscalar(), kind in FOREIGN
    result = (FOREIGN | READABLE)[kind](x)
    nodes, branches = nodes_between([], [result]), find_branches([x], [result])
    assert branches.hidden == branches.foreign == expected
    assert any(map(is_black_box, nodes)) == any(map(runs_simulator, nodes)) == expected
    assert any(map(is_opaque, nodes)) or not expected


def spline(x):
    return SplineWrapper(InterpolatedUnivariateSpline([0, 1], [1, 2], k=1, ext="zeros"))(x)


def minimum(x):
    optimize, y = pytest.importorskip("pytensor.tensor.optimize"), pt.dscalar()
    return optimize.minimize((y**2 - 1) ** 2 + x * y, y)[0]


@pytest.mark.parametrize("function", [spline, minimum])
def test_what_scipy_computes_may_jump_but_is_no_simulator(function):
    x = pt.dscalar()
    result = function(x)
    assert find_branches([x], [result]).hidden
    assert not any(map(is_black_box, nodes_between([], [result])))


def test_nodes_come_once_and_after_their_inputs():
    start = pt.exp(pt.dscalar())
    shared = pt.sin(start)
    left, right = pt.cos(shared), pt.tan(shared)
    total = left + right
    nodes = nodes_between([start], [total, left, start])
    assert len(nodes) == 4
    assert (nodes[0], nodes[-1]) == (shared.owner, total.owner)
