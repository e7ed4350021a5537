"""Checks of what users pass in, so that the code under them sees only clean values."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.options import either, option
from mcmc_psp._utils.terminal import printable
from mcmc_psp._utils.warning_classes import InputWarning, warn

Seed = int | np.random.Generator | np.random.RandomState | None


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(map(printable, texts[:most])) or "none") + rest


def warn_if_steps_first(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Warn of a (chain, draw, ...) array that has more chains than draws."""
    if shape[0] > shape[1]:
        warn(
            InputWarning,
            f"{what} was read as {shape[0]} chains of {shape[1]} draws. If steps come first, as in "
            f"emcee's get_chain(), {remedy}.",
        )


def check_option(name: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a value that is not among the allowed."""
    allowed = list(allowed)
    if not isinstance(value, str | bool | np.bool_ | None) or value not in allowed:
        raise ValueError(f"{name}={value!r} is unknown. Use one of {listing(map(repr, allowed))}.")


def check_size(n: Any, available: int | None = None, where: str = "") -> int:
    """``n`` as an int, if it is whole, positive and no more than the draws that there are."""
    if isinstance(n, bool) or not isinstance(n, numbers.Real):
        raise TypeError(f"n={n!r} is not a number. Pass how many draws to keep, such as n=1000.")
    if not float(n).is_integer():
        raise ValueError(f"n={n} is not a whole number. Pass how many draws to keep in total.")
    size = int(float(n))
    if size < 1:
        raise ValueError(f"n={size} is below 1. Ask for at least 1 draw.")
    if available is not None and size > available:
        raise ValueError(
            f"n={size} is more than the {available} draws{where}. Ask for at most {available}."
        )
    return size


def check_levels(q: ArrayLike) -> Floats:
    """The level of a quantile, or a vector of them."""
    levels = np.asarray(q)
    is_numeric = levels.ndim <= 1 and levels.dtype.kind in "biuf"
    if not (is_numeric and ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"q={q!r} is not a level, or a list of them, between 0 and 1.")
    return levels.astype(float)


def check_seed(random_seed: Seed) -> int:
    """A whole-number seed, drawn afresh for None or from a generator."""
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    remedy = "Pass a whole number from 0 up, a NumPy Generator or None."
    if not isinstance(random_seed, numbers.Integral):
        raise TypeError(f"random_seed={random_seed!r} is not a seed. {remedy}")
    if random_seed < 0:
        raise ValueError(f"random_seed={random_seed} is negative. {remedy}")
    return int(random_seed)


def check_matrix(values: ArrayLike, name: str = "draws") -> np.ndarray:
    """A real (N, p) array, not copied if it is one. A complex column becomes two."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(np.ma.asarray(values) + 0.0, np.nan)
    matrix = np.asarray(values)
    if matrix.dtype.kind not in "biufc":
        try:
            if matrix.dtype.kind != "O":
                raise TypeError
            matrix = matrix.astype(float)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} has dtype {matrix.dtype}, so there is nothing numeric to select by. Pass "
                "an array of numbers, or give thin_psp a DataFrame, whose other columns it keeps."
            ) from None
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but needs a row per draw and a column per "
            f"parameter. Pool the chains first: {name}.reshape(-1, {name}.shape[-1])."
        )
    if matrix.size == 0:
        lack = "no draws" if len(matrix) == 0 else "no columns"
        raise ValueError(f"{name} has shape {matrix.shape}: {lack}. Pass at least one of each.")
    if matrix.dtype.kind == "c":
        return np.stack([matrix.real, matrix.imag], axis=-1).reshape(len(matrix), -1)
    return matrix


def log_weights_remedy(name: object = "NAME") -> str:
    """What to pass where the weights are logarithms."""
    return either("np.exp(log_weights - log_weights.max())", option("log_weights", name))


def check_weights(weights: ArrayLike, count: int) -> Floats:
    """One finite weight from 0 up for each draw."""
    try:
        values = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("weights are not numbers. Pass one number for each draw.") from None
    if values.shape != (count,):
        raise ValueError(
            f"weights has shape {values.shape}, but there are {count} draws. Pass one for each."
        )
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"{bad} of the weights are not finite (NaN or infinite). Give those draws weight 0; "
            f"for log weights pass {log_weights_remedy()}."
        )
    if bad := np.count_nonzero(values < 0):
        raise ValueError(
            f"{bad} of the weights are negative. If they are log weights, pass "
            f"{log_weights_remedy()}."
        )
    return values


def check_rows(keep: ArrayLike, count: int) -> np.ndarray:
    """Row numbers within ``range(count)``."""
    rows = np.asarray(keep)
    remedy = "Pass what select_draws returned for these draws."
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise TypeError(f"keep is not a list of whole row numbers. {remedy}")
    if len(outside := rows[(rows < 0) | (rows >= count)]):
        raise ValueError(f"keep has rows outside 0 to {count - 1}: {listing(outside)}. {remedy}")
    return rows.astype(np.int64)
