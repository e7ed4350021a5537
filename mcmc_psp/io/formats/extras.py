"""The libraries of the extra ``files``, which are imported only when a file needs one."""

from __future__ import annotations

import importlib
from typing import Any


def import_for(module: str, kind: str) -> Any:
    """The module, or else an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise ValueError(
            f"this is {kind}, which needs {library}. Run: pip install {library}"
        ) from None
