"""One run as the bytes of a file, and back. The manual describes the format."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.runs.reading_values import index_coordinates
from mcmc_psp.uq.runs.stored_labels import decode, decode_index, encode, encode_index


def run_to_bytes(run: Outputs) -> bytes:
    """An ``.npz`` file of its arrays, and a description of them in JSON."""
    template = run.template
    levels = {
        name
        for name, index in template.indexes.items()
        if isinstance(index, pd.MultiIndex) and name not in template.dims
    }
    arrays: dict[str, Any] = {}
    entries: list[dict[str, Any]] = []
    for name, variable in template.variables.items():
        entry = {
            "name": encode(name),
            "dims": encode(list(variable.dims)),
            "label": name in template.coords,
            "attrs": encode(dict(variable.attrs)),
        }
        if name in levels:
            continue  # It is stored with its dimension's index.
        if isinstance(variable.dtype, np.dtype) and variable.dtype != object:
            arrays[str(len(entries))] = variable.values
        elif name in template.indexes:
            entry["index"] = encode_index(template.indexes[name])
        else:
            entry["objects"] = encode([variable.shape, variable.values.ravel().tolist()])
        entries.append(entry)
    description = {
        "kind": run.kind,
        "variables": entries,
        "attrs": encode(dict(template.attrs)),
        "axis_names": encode(run.axis_names),
    }
    buffer = io.BytesIO()
    np.savez(buffer, description=np.array(json.dumps(description)), **arrays)
    return buffer.getvalue()


def read_run(path: Path) -> Outputs:
    """A run of format 1 or 2. The first has no attributes, and holds other labels as text."""
    values: dict[Any, xr.Variable] = {}
    labels = xr.Coordinates()
    with np.load(path, allow_pickle=False) as file:
        description = json.loads(file["description"].item())
        for k, entry in enumerate(description["variables"]):
            name, dims = decode(entry["name"]), decode(entry["dims"])
            attrs = decode(entry.get("attrs")) or {}
            if "index" in entry:
                labels.update(index_coordinates(name, decode_index(entry["index"])))
                labels.variables[name].attrs.update(attrs)
                continue
            if "objects" in entry:
                shape, items = decode(entry["objects"])
                array = np.fromiter(items, object).reshape(shape)
            else:
                array = file[str(k)]
            if entry["label"]:
                labels.update({name: xr.Variable(dims, array, attrs)})
            else:
                values[name] = xr.Variable(dims, array, attrs)
    template = xr.Dataset(values, labels, decode(description.get("attrs")))
    return Outputs(template, description["kind"], decode(description.get("axis_names")))
