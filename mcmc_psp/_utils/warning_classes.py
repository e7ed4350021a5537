"""The package's warnings, and the one function that gives them."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import warnings
from pathlib import Path

# A cached property or a context manager puts a frame of the standard library between two of ours.
_NOT_THE_USERS = str(Path(__file__).parents[1]) + os.sep, functools.__file__, contextlib.__file__


class PSPWarning(UserWarning):
    """The base of every warning of mcmc-psp. The work goes on after each.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", PSPWarning)  # Any such warning now stops the call.
    """


class InputWarning(PSPWarning):
    """Something was guessed about the data, or a part of them was left out."""


class CorrectionWarning(PSPWarning):
    """``model=``, ``gradients=`` or ``log_density=`` could not be used, so thinning was plain."""


class PrecisionWarning(PSPWarning):
    """An answer, or its error bar, deserves less trust than usual."""


def warn(category: type[PSPWarning], message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
