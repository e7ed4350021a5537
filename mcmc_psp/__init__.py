"""Thin MCMC output by projected support points.

Names load on first use, so that the command answers at once and plain arrays need no xarray.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from mcmc_psp._utils.warning_classes import (
    CorrectionWarning,
    InputWarning,
    PrecisionWarning,
    PSPWarning,
)
from mcmc_psp._version import __version__ as __version__

if TYPE_CHECKING:
    from mcmc_psp.arrays import discrepancy, nearest_rows, select_draws
    from mcmc_psp.diagnostics.compare import compare
    from mcmc_psp.diagnostics.report import Comparison
    from mcmc_psp.diagnostics.suggest import suggest_n
    from mcmc_psp.free_points import herding, psp_mm, psp_mm_seq, support_points
    from mcmc_psp.io.read import read_draws
    from mcmc_psp.kernels.spin import SpInKernel
    from mcmc_psp.predictive.predict import predict
    from mcmc_psp.predictive.prediction import Prediction
    from mcmc_psp.predictive.sample import sample_predictive
    from mcmc_psp.predictive.uniforms import balanced_uniforms
    from mcmc_psp.same_draws import thin_like
    from mcmc_psp.thinning import thin_psp
    from mcmc_psp.uq.estimate import estimate
    from mcmc_psp.uq.propagate import propagate
    from mcmc_psp.uq.results.estimate_class import Estimate
    from mcmc_psp.uq.study import Study

__all__ = [
    "Comparison",
    "CorrectionWarning",
    "Estimate",
    "InputWarning",
    "PSPWarning",
    "PrecisionWarning",
    "Prediction",
    "SpInKernel",
    "Study",
    "balanced_uniforms",
    "compare",
    "discrepancy",
    "estimate",
    "herding",
    "nearest_rows",
    "predict",
    "propagate",
    "psp_mm",
    "psp_mm_seq",
    "read_draws",
    "sample_predictive",
    "select_draws",
    "suggest_n",
    "support_points",
    "thin_like",
    "thin_psp",
]

_HOMES = {
    **dict.fromkeys(["discrepancy", "nearest_rows", "select_draws"], "arrays"),
    **dict.fromkeys(["herding", "psp_mm", "psp_mm_seq", "support_points"], "free_points"),
    "Comparison": "diagnostics.report",
    "SpInKernel": "kernels.spin",
    "balanced_uniforms": "predictive.uniforms",
    "predict": "predictive.predict",
    "Prediction": "predictive.prediction",
    "sample_predictive": "predictive.sample",
    "Estimate": "uq.results.estimate_class",
    "Study": "uq.study",
    "estimate": "uq.estimate",
    "propagate": "uq.propagate",
    "compare": "diagnostics.compare",
    "read_draws": "io.read",
    "suggest_n": "diagnostics.suggest",
    "thin_like": "same_draws",
    "thin_psp": "thinning",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # hidden from type checkers, which would otherwise accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
        return getattr(home, name)
