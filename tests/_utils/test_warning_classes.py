import ast
import warnings
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcmc_psp
from mcmc_psp import CorrectionWarning, InputWarning, PrecisionWarning, PSPWarning
from mcmc_psp._utils.warning_classes import warn

CLASSES = InputWarning, CorrectionWarning, PrecisionWarning


def test_the_package_gives_no_warning_outside_the_three_classes():
    categories = set()
    for path in Path(mcmc_psp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.module != "warnings", path
            elif isinstance(node, ast.Attribute) and node.attr == "warn":
                assert path.name == "warning_classes.py"
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn":
                categories.add(ast.unparse(node.args[0]))
    assert categories == {category.__name__ for category in CLASSES}


@pytest.mark.parametrize("category", CLASSES)
def test_each_class_points_at_the_users_line_and_can_be_fatal_alone(rng, category):
    full = xr.Dataset({"x": ("draw", rng.normal(size=1000))})
    calls = {
        InputWarning: lambda: mcmc_psp.thin_psp(full.assign(y=full["x"] * np.nan), 10),
        CorrectionWarning: lambda: mcmc_psp.thin_psp(full, 10, gradients=full),
        PrecisionWarning: lambda: mcmc_psp.propagate(lambda draw: draw["x"], full, 5),
    }
    with pytest.warns(category) as caught:
        calls[category]()
    assert [warning.filename for warning in caught] == [__file__]
    assert category.__mro__[1:3] == (PSPWarning, UserWarning)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PSPWarning)
        warnings.simplefilter("error", category)
        with pytest.raises(category):
            calls.pop(category)()
        for call in calls.values():
            call()


def test_a_warning_from_a_cached_property_points_past_it():
    class Message(str):
        # No frame of this file lies between the property and the warning.
        told = cached_property(partial(warn, InputWarning))

    with pytest.warns(InputWarning) as caught:
        _ = Message("a doubt").told
    assert caught[0].filename == __file__
