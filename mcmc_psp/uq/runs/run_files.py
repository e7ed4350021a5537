"""One run as the bytes of a file, and back. The manual describes the format.

Labels, names and attributes are stored as JSON. Nothing is pickled, so a file cannot run code.
"""

from __future__ import annotations

import datetime as dt
import io
import json
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp.uq.runs.label_matching import index_coordinates
from mcmc_psp.uq.runs.output_labels import Outputs


def run_to_bytes(run: Outputs, study: str) -> bytes:
    """An ``.npz`` file of its arrays, with a description of them and of its study in JSON."""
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
        "study": study,
        "kind": run.kind,
        "variables": entries,
        "attrs": encode(dict(template.attrs)),
        "axis_names": encode(run.axis_names),
    }
    buffer = io.BytesIO()
    np.savez(buffer, description=np.array(json.dumps(description)), **arrays)
    return buffer.getvalue()


def read_run(path: Path) -> tuple[Outputs, str]:
    """A run and its study, which is empty before format 3.

    Format 1 has no attributes, and holds labels that NumPy has no type for as text.
    """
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
    run = Outputs(template, description["kind"], decode(description.get("axis_names")))
    return run, description.get("study", "")


# For each tag: its type, what is stored of a value, and the value again from that. A subclass
# stands before its base.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (dict, lambda value: list(value.items()), lambda *pairs: dict(pairs)),
    "array": (np.ndarray, lambda value: [value.tolist()], np.array),
    "timestamp": (
        pd.Timestamp,
        lambda value: [value.isoformat(), value.tz and str(value.tz), value.unit],
        lambda text, zone, unit: _in_zone(pd.Timestamp(text).as_unit(unit), zone),
    ),
    "datetime": (dt.datetime, lambda value: [value.isoformat()], dt.datetime.fromisoformat),
    "date": (dt.date, lambda value: [value.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda value: [value.isoformat()], dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda value: [pd.Timedelta(value).value], pd.Timedelta),
    "period": (
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda value: [value.left, value.right, value.closed], pd.Interval),
    "decimal": (Decimal, lambda value: [str(value)], Decimal),
    "bytes": (bytes, lambda value: [value.hex()], bytes.fromhex),
}


def encode(value: Any) -> Any:
    """What JSON can hold. A value of an unknown type is stored as its text."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    for tag, (kind, parts, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {tag: encode(parts(value))}
    return str(value)


def decode(stored: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if isinstance(stored, dict):
        ((tag, parts),) = stored.items()
        return _TAGGED[tag][2](*decode(parts))
    return stored


def _in_zone(moment: pd.Timestamp, zone: str | None) -> pd.Timestamp:
    try:
        return moment if zone is None else moment.tz_convert(zone)
    except (KeyError, ValueError):  # A zone without a name keeps its offset.
        return moment


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Any pandas index, with its kind."""
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"levels": levels, "names": encode(list(index.names))}
    if isinstance(index, pd.CategoricalIndex):
        categories = encode_index(index.categories)
        return {
            "categories": categories,
            "codes": index.codes.tolist(),
            "ordered": bool(index.ordered),
        }
    return {"labels": encode(list(index)), "objects": bool(index.dtype == object)}


def decode_index(stored: dict[str, Any]) -> pd.Index:
    """The inverse of `encode_index`."""
    if "levels" in stored:
        return pd.MultiIndex.from_arrays(
            [decode_index(level) for level in stored["levels"]], names=decode(stored["names"])
        )
    if "categories" in stored:
        categories = decode_index(stored["categories"])
        return pd.CategoricalIndex(
            pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"])
        )
    return pd.Index(
        decode(stored["labels"]), object if stored["objects"] else None, tupleize_cols=False
    )
