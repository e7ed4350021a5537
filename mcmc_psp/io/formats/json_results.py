"""Results in JSON. It is only parsed, and none of the objects that it describes is built."""

from __future__ import annotations

import json
import re
from typing import Any

from mcmc_psp.io.formats import bilby, pymcmcstat
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source

_CHARACTERS_PER_NUMBER, _BYTES_PER_NUMBER = 20, 80


def recognises(source: Source) -> bool:
    """Whether the content starts as JSON does, and not as MrBayes's ``[ID: 1]`` or a name."""
    return bool(re.match(rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{])', source.unpacked_start))


def read(source: Source) -> Contents:
    """The draws in a result of bilby or of pymcmcstat."""
    require_room(source.size // _CHARACTERS_PER_NUMBER, _BYTES_PER_NUMBER)
    try:
        with source.open() as stream:
            content = json.load(stream, object_hook=_complex)
        columns = None if pymcmcstat.is_result(content) else dict(content["posterior"]["content"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(
            "this is JSON, but not a whole result of bilby or pymcmcstat with its draws. Save the "
            "draws as CSV, or as netCDF if they are ArviZ's."
        ) from None
    if columns is None:
        return pymcmcstat.read_result(content, source)
    return bilby.read_columns(columns, source)


def _complex(entry: dict[str, Any]) -> Any:
    return complex(entry["real"], entry["imag"]) if entry.get("__complex__") else entry
