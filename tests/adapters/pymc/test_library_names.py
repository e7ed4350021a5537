"""The names of other libraries that the package matches as text, or imports, are still theirs."""

import ast
import importlib
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from packaging.version import Version
from pytensor.graph.op import Op

import mcmc_psp
from mcmc_psp.adapters.pymc import foreign, graph, named_dims, operations, stored_density
from mcmc_psp.predictive.families import DERIVED_FAMILIES, FAMILIES

# The versions of PyMC and of PyTensor by which these modules had arrived.
LATER_MODULES = {"pymc.dims": "5.24", "pytensor.xtensor": "2.32", "pytensor.assumptions": "3.4"}


def is_expected(module):
    library = pm if module.startswith("pymc") else pytensor
    return Version(library.__version__) >= Version(LATER_MODULES.get(module, "0"))


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def import_quietly(module):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Some say that they are experimental.
        return importlib.import_module(module)


@pytest.mark.parametrize("module", [*filter(is_expected, foreign.KNOWN_MODULES)])
def test_each_known_module_has_operations(module):
    import_quietly(module)
    assert any(f"{kind.__module__}.".startswith(f"{module}.") for kind in subclasses(Op))


@pytest.mark.skipif(not is_expected("pymc.dims"), reason="This PyMC has no pymc.dims")
def test_named_dims_are_recognised():
    pmd, plain = import_quietly("pymc.dims"), pt.dvector()
    named = pmd.as_xtensor(plain, dims=("k",))
    assert named_dims.has_dims(named)
    assert not named_dims.has_dims(plain)
    assert named_dims.adds_or_drops_dims(named.owner.op)
    assert named_dims.adds_or_drops_dims((2 * named).values.owner.op)
    assert named_dims.draws_with_dims(pmd.Normal.dist(named, dim_lengths={}).owner.op)


def test_each_family_is_named_as_a_distribution_is():
    names = {getattr(kind, "name", None) for kind in subclasses(Op)}
    assert {*FAMILIES, *DERIVED_FAMILIES, *graph._VECTOR_FAMILIES} <= names


def test_compound_distributions_are_recognised():
    with pm.Model() as model:
        mixture = pm.NormalMixture("mixture", [0.5, 0.5], [0, 1])
        student = pm.MvStudentT("student", 4, mu=np.zeros(2), scale=np.eye(2))
        pm.Truncated("cut", pm.Gamma.dist(2, 1), upper=3)
    opened = graph.NoiseGraph(model, [], [mixture, student, model["cut"]], FAMILIES, [])
    families = {compound.family for compound in opened.compounds.values()}
    assert families == {"mixture", "multivariate_studentt"}
    assert [noise.family for noise in opened.noises if noise.truncated] == ["gamma"]


def test_attributes_that_are_looked_for():
    x, stack = pt.dvector(), pt.dtensor3()
    assert foreign.innermost(pt.exp(x).owner.op) == pytensor.scalar.exp
    assert operations.is_product((stack @ stack).owner)
    assert len(operations.rearranged_inputs(pt.set_subtensor(x[:1], 0).owner)) == 2


def test_the_statistics_of_pymcs_steps():
    others = pm.Metropolis, pm.Slice, pm.BinaryMetropolis, pm.DEMetropolis, pm.DEMetropolisZ
    names = [set(step.stats_dtypes_shapes) for step in others]
    assert all(own & stored_density._STATISTICS_OF_OTHER_STEPS for own in names)
    assert set().union(*names) >= stored_density._STATISTICS_OF_OTHER_STEPS
    assert not stored_density._STATISTICS_OF_OTHER_STEPS & set(pm.NUTS.stats_dtypes_shapes)


def test_the_modules_of_dasks_executor_and_of_a_notebooks_stream():
    executors = pytest.importorskip("distributed.cfexecutor")
    assert executors.ClientExecutor.__module__.startswith("distributed.")
    assert pytest.importorskip("ipykernel.iostream").OutStream.__module__.startswith("ipykernel")


def imported_names():
    """Each module and name that the package imports from PyMC and PyTensor, save as a fallback."""
    for path in Path(mcmc_psp.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        fallbacks = [n for node in nodes if isinstance(node, ast.ExceptHandler) for n in node.body]
        for node in nodes:
            is_import = isinstance(node, ast.ImportFrom) and node not in fallbacks
            if is_import and re.match(r"(pymc|pytensor)\b", node.module or ""):
                yield from ((node.module, alias.name) for alias in node.names)


def test_nothing_that_is_imported_is_marked_for_removal():
    for module, name in set(imported_names()):
        try:
            home = import_quietly(module)
        except ImportError:  # It belongs to a later version.
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            thing = getattr(home, name)
        if inspect.isfunction(thing):
            assert not re.search(r"(?i)#.*deprecate|@deprecated", inspect.getsource(thing)), name
