"""Imports point one way, as docs/architecture.md shows."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text()
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", PAGE, re.MULTILINE)
OUTSIDE = {"__init__", "__main__", "_version"}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name.partition(".")[2] for name in names if name.startswith("mcmc_psp."))


def imported_layers(path):
    return {name.split(".")[0] for name in imported_names(path)}


def test_no_module_imports_from_a_layer_above_it():
    layer_of = {
        path: path.relative_to(ROOT).parts[1].removesuffix(".py")
        for path in (ROOT / "mcmc_psp").rglob("*.py")
    }
    assert set(layer_of.values()) - OUTSIDE == set(LAYERS)
    upward = [
        (path.relative_to(ROOT).as_posix(), imported)
        for path, layer in layer_of.items()
        if layer not in OUTSIDE
        for imported in imported_layers(path)
        if imported not in [*LAYERS[LAYERS.index(layer) :], "_version"]
    ]
    assert upward == []


def test_only_the_kernel_is_tuned_by_its_recipe():
    paths = [
        path
        for layer in ("uq", "predictive", "correction")
        for path in (ROOT / "mcmc_psp" / layer).rglob("*.py")
    ]
    assert paths
    for path in paths:
        assert not any(name.startswith("kernels.recipe") for name in imported_names(path)), path


def test_no_folder_imports_from_one_above_it():
    folders = re.findall(r"^\| `(\w+)/(\w+)/` \|", PAGE, re.MULTILINE)
    assert {layer for layer, _ in folders} == {"uq", "adapters"}
    upward = set()
    for place, (layer, folder) in enumerate(folders):
        above = tuple(f"{layer}.{name}." for own, name in folders[:place] if own == layer)
        for path in (ROOT / "mcmc_psp" / layer / folder).glob("*.py"):
            upward |= {(path.name, name) for name in imported_names(path) if name.startswith(above)}
    assert upward == set()
