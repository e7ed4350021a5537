"""How a checkpoint recognises its study: by hashes of all that the function is given."""

from __future__ import annotations

import hashlib
import json
import numbers
import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import Seed, listing
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.uq.surrogate.random_inputs import RandomInputs

# ArviZ and the samplers say in these attributes when and by what a chain was made. They change if
# it is sampled or converted again.
_OF_SAMPLERS = re.compile(
    "created_at|sampling_time|sample_dims|arviz_version|inference_library|inference_library_version"
    "|creation_library|creation_library_version|creation_library_language"
    "|modeling_interface_version"
)
_IGNORED_IN_FORMAT_2 = re.compile(
    "created_at|sampling_time|history|sample_dims|.*_(version|library|language)"
)


class Identity(NamedTuple):
    """What a checkpoint must share with a call. Format 2 had other hashes of what is ``given``."""

    current: dict[str, Any]
    given_in_format_2: dict[str, str]

    def differences(self, stored: dict[str, Any], version: int) -> list[str]:
        """What keeps the runs of a stored identity from serving this call."""
        now = self.current | ({"given": self.given_in_format_2} if version == 2 else {})
        return _differences(stored, now)


def identity_of(
    draws: Draws, given: xr.Dataset, random_seed: Seed, inputs: RandomInputs | None
) -> Identity:
    """That of a call, whose function gets the draws of ``given``."""
    names, layout, weights = sorted(draws.names, key=str), draws.layout, draws.weights
    arrays = (read_all(draws.dataset.variables[name], layout).real for name in names)
    with_attributes = partial(_with_attributes, given, _content_digests(given, layout))
    current = {
        "var_names": [str(name) for name in names],
        "draws": [_digest(array, "<f8") for array in arrays],
        "weights": None if weights is None else _digest(read_all(weights, layout), "<f4"),
        "random_seed": int(random_seed) if isinstance(random_seed, numbers.Integral) else None,
        "inputs": None if inputs is None else inputs.description(),
        "given": with_attributes(_OF_SAMPLERS),
    }
    return Identity(current, with_attributes(_IGNORED_IN_FORMAT_2))


def _differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What keeps the stored runs from serving this call."""
    changed = [key for key in now if key != "given" and then.get(key) != now[key]]
    if "given" not in then:  # Format 1 knows only the draws that were used for the selection.
        return changed
    names = then["given"] | now["given"]
    differing = [name for name in names if then["given"].get(name) != now["given"].get(name)]
    if "var_names" in changed:
        # It does not matter which variables chose a draw, if the function was given the same.
        changed = [key for key in changed if key not in ("var_names", "draws")]
    if differing and not changed:
        return [f"values of {listing(differing)}"]
    if changed == ["inputs"]:
        before, after = then.get("inputs") or {}, now["inputs"] or {}
        return [f"inputs ({listing(k for k in before | after if before.get(k) != after.get(k))})"]
    return changed


def _digest(array: np.ndarray, dtype: str) -> str:
    """The SHA-256 hash of an array's values, cast to this type."""
    return hashlib.sha256(np.ascontiguousarray(array, dtype).data).hexdigest()


def _content_digests(dataset: xr.Dataset, layout: Layout) -> dict[Any, list[Any]]:
    """A hash and the shape of each variable and coordinate. A trip through a file changes none."""
    digests = {}
    for name, variable in dataset.variables.items():
        if name in dataset.dims and np.array_equal(variable.values, np.arange(variable.size)):
            continue  # The labels 0, 1, 2, ... are the same as no labels.
        per_draw = set(layout.dims) <= set(variable.dims)
        values = read_all(variable, layout) if per_draw else variable.values
        if values.dtype.kind in "biufc":
            content = _digest(values, "<c16" if values.dtype.kind == "c" else "<f8")
        else:
            dated = values.dtype.kind in "mM"
            items = values.astype(f"{values.dtype.kind}8[ns]") if dated else values
            content = _of_text([str(item) for item in items.ravel()])
        digests[name] = [content, values.shape]
    return digests


def _with_attributes(
    dataset: xr.Dataset, contents: dict[Any, list[Any]], ignored: re.Pattern[str]
) -> dict[str, str]:
    """A hash for each variable with its attributes, and one for those of the dataset."""
    return {"the attributes": _of_attributes(dataset.attrs, ignored)} | {
        repr(name): _of_text([*content, _of_attributes(dataset.variables[name].attrs, ignored)])
        for name, content in contents.items()
    }


def _of_attributes(attrs: Mapping[Any, Any], ignored: re.Pattern[str]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        # The text of some objects holds their address, which differs in every process.
        return re.sub(r" at 0x\w+", "", str(list(value) if isinstance(value, tuple) else value))

    return _of_text(
        sorted((str(k), plain(v)) for k, v in attrs.items() if not ignored.fullmatch(str(k)))
    )


def _of_text(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
