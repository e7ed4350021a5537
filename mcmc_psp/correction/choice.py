"""Which correction a call asks for, and fitting it. A new kind of correction is added here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn
from mcmc_psp.correction.density.densities import (
    Densities,
    UnusableDensityError,
    warn_of_unused_density,
)
from mcmc_psp.correction.protocol import Correction
from mcmc_psp.correction.repeats import SummedOverRepeats, repeated_rows
from mcmc_psp.correction.stein.target import Gradients, correct_by_gradients, warn_of_fallback

CorrectionData = Gradients | Densities
"""What is known of the posterior at each draw. ``take(rows)`` gives that of some draws."""


@dataclass(frozen=True)
class Request:
    """The options of a call that ask for a correction."""

    model: Any = None
    gradients: Any = None
    log_density: Any = None

    def __bool__(self) -> bool:
        return any(given is not None for given in (self.model, self.gradients, self.log_density))

    def check(self, *, points: bool = False) -> None:
        """Refuse a correction that the call's other options do not allow."""
        if self.gradients is not None and self.model is not None:
            raise ValueError(
                "model= computes the gradients itself. Pass model= or gradients=, not both."
            )
        if self.gradients is not None and self.log_density is not None:
            raise ValueError(
                "Pass gradients= or log_density=, not both. The gradients usually correct more."
            )
        for name in "log_density", "model", "gradients":
            if points and getattr(self, name) is not None:
                raise ValueError(
                    f"{option(name)} cannot be used with free points, because only real draws can "
                    "be chosen for the corrected target. Leave one of them out."
                )


def fit_correction(
    data: CorrectionData | None, others: np.ndarray, advance: Advance = silent
) -> Correction | None:
    """The correction; or None, after a warning. ``others`` has the columns of interest."""
    if data is None:
        return None
    result = _correction_or_reason(data, others, advance)
    if not isinstance(result, str):
        return result
    (warn_of_fallback if isinstance(data, Gradients) else warn_of_unused_density)(result)
    return None


FitCorrection = Callable[[CorrectionData | None, np.ndarray, Advance], Correction | None]
"""`fit_correction`, or `Refusals.fit` for one slice."""


@dataclass
class Refusals:
    """Why each of some slices could not be corrected, gathered so that one warning names all."""

    reasons: dict[str, str] = field(default_factory=dict)
    subject: str = ""

    def fit(
        self, label: str, data: CorrectionData | None, others: np.ndarray, advance: Advance
    ) -> Correction | None:
        """`fit_correction` for the slice with this label. Draws without slices have no label."""
        if data is None or not label:
            return fit_correction(data, others, advance)
        result = _correction_or_reason(data, others, advance)
        if not isinstance(result, str):
            return result
        self.reasons[label] = result
        self.subject = "gradients were" if isinstance(data, Gradients) else "log density was"
        return None

    def tell(self) -> None:
        """Give the warning, if there is cause."""
        if self.reasons:
            labels = sorted(self.reasons, key=lambda label: (len(label), label))
            warn(
                CorrectionWarning,
                f"The {self.subject} not used in some slices, whose draws stand for the chain as "
                f"it is. Among them: {listing(labels)}. In {labels[0]}: {self.reasons[labels[0]]}.",
            )


def _correction_or_reason(
    data: CorrectionData, others: np.ndarray, advance: Advance
) -> Correction | str:
    if data.counts is not None:
        rows = repeated_rows(data.points, data.counts)
        result = _correction_or_reason(replace(data, counts=None).take(rows), others[rows], advance)
        return result if isinstance(result, str) else SummedOverRepeats(result, rows, len(others))
    if isinstance(data, Gradients):
        return correct_by_gradients(data, others)
    from mcmc_psp.correction.density.stages import correct_by_densities  # SciPy is slow to import.

    try:
        return correct_by_densities(data, others, advance)
    except UnusableDensityError as error:
        return str(error)
