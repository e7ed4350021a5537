"""The result of ``compare``: tables, a verdict, and its account in words."""

from __future__ import annotations

import html
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.terminal import printable
from mcmc_psp.adapters.names import free_name
from mcmc_psp.diagnostics.measurements import Measurements
from mcmc_psp.diagnostics.statistics import ratio
from mcmc_psp.diagnostics.subset_tests import failures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Label = dict[Hashable, Any]

_COLUMNS = ["quantity", "statistic", "full", "reduced", "error", "mcse", "error_over_mcse"]
_HIDDEN_COLUMNS = ["family", "scale", "stride_error", "stride_error_over_mcse"]
_MARGIN_COLUMNS = ["kolmogorov", "wasserstein"]
_R_HAT_LIMIT = 1.01
_SERIOUS_R_HAT = (
    1.1  # Above this, the chain's own fault matters more than the verdict on its subset.
)
_GOOD_PRECISION = 0.9


class Comparison:
    """What reduced draws kept of the full chain. Print it for a short account.

    Attributes
    ----------
    ok : bool
        False if the draws are further from the full chain than a random subset could be.
    table : DataFrame
        A row for each quantity and statistic.
    summary : DataFrame
        A row for each family of statistics: its root-mean-square ``error``, that of a stride,
        the ``gain`` in squared error, and the share of the full chain's precision that is kept.
        With ``model=``, ``gradients=`` or ``log_density=`` it also has ``gain_over_chain``.
    margins : DataFrame
        Each margin's Kolmogorov and Wasserstein distance.
    slices : DataFrame or None
        For a result of ``by=``, each family's error in each slice; ``summary`` averages them.

    Examples
    --------
    >>> from mcmc_psp import compare
    >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
    >>> list(compare(draws, draws[::10]).summary)
    ['error', 'stride_error', 'gain', 'precision_kept']
    """

    def __init__(
        self,
        measured: list[tuple[Label, Measurements]],
        *,
        joint: bool,
        divergences: int,
        unshared: Mapping[str, list[Hashable]],
        predicted: bool,
        corrected: bool,
        suggestion: str | None = None,
    ):
        self._joint, self._divergences, self._predicted = joint, divergences, predicted
        self._unshared = {side: names for side, names in unshared.items() if names}
        self._suggestion = suggestion
        self._by = list(measured[0][0])
        parts = [part for _, part in measured]
        self._sizes, self._picture = parts[0].sizes, parts[0].picture
        self._r_hat = pd.concat([part.r_hat for part in parts]).dropna()
        self._skipped = list(dict.fromkeys(label for part in parts for label in part.skipped))
        findings = []
        for label, part in measured:
            place = "".join(f"at {dim}={value}, " for dim, value in label.items())
            findings += [replace(finding, text=place + finding.text) for finding in part.findings]
        self._failures = failures(findings)
        self.ok: bool = not self._failures

        rows = pd.concat(
            [_labelled(part.table, label) for label, part in measured], ignore_index=True
        )
        # Smaller errors count as 0, so that rounding over an MCSE of 0 does not give infinity.
        noise = 1e-12 * rows["scale"]
        for name in "error", "stride_error":
            error = rows[name].mask(rows[name].abs() < noise, 0).to_numpy()
            rows[f"{name}_over_mcse"] = ratio(error, rows["mcse"].to_numpy(), 0)
        self._rows = rows
        self.table: pd.DataFrame = rows[_COLUMNS + list(map(_column_for, self._by))].copy()
        self.margins: pd.DataFrame = pd.concat([_labelled(p.margins, at) for at, p in measured])

        squares = pd.concat([part.squares for part in parts])
        if "target_error" in squares:  # The target of a slice that was not corrected is its chain.
            squares["target_error"] = np.where(
                squares["target_error"].isna(), squares["mcse"], squares["target_error"]
            )
        squares = squares.groupby(level=0, sort=False).mean()
        error, stride, mcse = squares[["error", "stride_error", "mcse"]].to_numpy().T
        self.summary: pd.DataFrame = pd.DataFrame(
            {
                "error": np.sqrt(error),
                "stride_error": np.sqrt(stride),
                "gain": ratio(stride, error, 1),
                "precision_kept": ratio(mcse, mcse + error, 1),
            },
            squares.index.rename("family"),
        )
        self._corrected, self._against_target = corrected, "target_error" in squares
        if self._against_target:
            self.summary["gain_over_chain"] = ratio(mcse, error + squares["target_error"], 1)

        self.slices: pd.DataFrame | None = None
        if self._by:
            index = pd.DataFrame([label for label, _ in measured]).set_index(self._by).index
            self.slices, self._stride_slices = (
                pd.DataFrame([part.squares[name] ** 0.5 for part in parts]).set_axis(index)
                for name in ("error", "stride_error")
            )

    def plot(self) -> Figure:
        """The margins, the errors beside stride's, and one pair; for slices, errors along them."""
        from mcmc_psp.diagnostics import plots

        if self.slices is not None:
            return plots.along_slices(self.slices, self._stride_slices)
        assert self._picture is not None
        return plots.overview(self._picture, self._rows, *self._sizes)

    def __repr__(self) -> str:
        headlines, rest = (map(printable, lines) for lines in self._account())
        summary = self._short_summary().to_string(index_names=False)
        return "\n".join([*headlines, "", summary, "", *rest])

    def _repr_html_(self) -> str:
        headlines, rest = (map(html.escape, lines) for lines in self._account())
        top = "".join(f"<p><b>{line}</b></p>" for line in headlines)
        items = "".join(f"<li>{line}</li>" for line in rest)
        return f"<div>{top}{self._short_summary().to_html()}<ul>{items}</ul></div>"

    def _short_summary(self) -> pd.DataFrame:
        kept = self.summary["precision_kept"]
        columns = {"gain over stride": self.summary["gain"].map("{:,.1f}".format)}
        if self._against_target:
            gain = self.summary["gain_over_chain"]
            columns["gain over the full chain"] = gain.map("{:,.1f}".format).mask(gain.isna(), "")
        else:
            columns["precision kept"] = kept.map("{:.1%}".format).mask(kept.isna(), "")
        return pd.DataFrame(columns)

    def _account(self) -> tuple[list[str], list[str]]:
        """The lines above the table, and those below it."""
        total, n = self._sizes
        draws = f"{n:,} of {total:,} draws"
        if self.slices is not None:
            draws += f" in each of {len(self.slices):,} slices"
        goal = "the corrected target" if self._against_target else "the full chain"
        if self.ok:
            verdict = f"OK: {draws} are as close to {goal} as a random subset, or closer."
        else:
            verdict = f"NOT OK: {draws} are further from {goal} than a random subset."
        lines = [f"Off: {finding.text}." for finding in self._failures[:3]]
        sizes = self._rows["error_over_mcse"].abs()
        worst = self._rows.loc[sizes[np.isfinite(sizes)].nlargest(3).index]
        described = [
            f"{row.statistic} of {row.quantity} ({abs(row.error_over_mcse):.2f})"
            for row in worst.itertuples()
        ]
        lines.append(f"Largest errors, in MCSEs of the full chain: {listing(described)}.")
        lines.append(self._advice())
        if (self._r_hat > _SERIOUS_R_HAT).any():
            return [*self._convergence(), verdict], [*lines, *self._cautions()]
        return [verdict], [*lines, *self._convergence(), *self._cautions()]

    def _advice(self) -> str:
        kept = self.summary["precision_kept"].dropna()
        if not self.ok:
            return (
                "Do not use these draws for the posterior. Thin again, selecting by every variable."
            )
        if self._against_target:
            gain = self.summary["gain_over_chain"].dropna()
            return (
                f"They beat the full chain for: {listing(gain.index[gain > 1], most=12)}. The "
                "corrected target is the posterior as estimated with its gradients or its log "
                "density, and this allows for its own error."
            )
        if self._corrected:
            return (
                "These draws were corrected by gradients or log densities, so they differ from the "
                "chain by the chain's own error, on purpose. Pass the same model=, gradients= or "
                f"{option('log_density')} to see the gain."
            )
        if len(weak := kept[kept < _GOOD_PRECISION]):
            return (
                f"Under {_GOOD_PRECISION:.0%} of the precision is kept for: {listing(weak.index)}. "
                "If those matter, keep more draws; in Python, suggest_n says how many."
            )
        return f"Every family keeps at least {_GOOD_PRECISION:.0%} of the full chain's precision."

    def _convergence(self) -> list[str]:
        """A line if the full chain's R-hat is high."""
        high = self._r_hat[self._r_hat > _R_HAT_LIMIT]
        if high.empty:
            return []
        advice = (
            "The correction allows for slow mixing, but not for a region never visited."
            if self._against_target
            else "Thinning cannot mend that; sample for longer."
        )
        return [
            f"The full chain has not converged: R-hat is {high.max():.3f} for {high.idxmax()}, "
            f"and above {_R_HAT_LIMIT} for {len(high)} of {len(self._r_hat)} quantities. {advice}"
        ]

    def _cautions(self) -> list[str]:
        lines = []
        if self._suggestion and not self._corrected:
            lines.append(
                f"The chain is sticky, and its log densities are known. Thin with "
                f"{self._suggestion}, and the draws can beat the whole chain."
            )
        if self._divergences:
            lines.append(
                f"The full chain had {self._divergences} divergences, so it may itself be biased. "
                "Reparameterise the model, or raise target_accept."
            )
        if self._predicted:
            lines.append(
                "These are predictions, so the errors include any noise in the full ones. Make "
                "both with sample_predictive, or the gain will be understated."
            )
        if not self._joint:
            lines.append(
                "Each variable has its own draws, so nothing is compared across variables."
            )
        for side, names in self._unshared.items():
            lines.append(f"Not compared, being only in the {side} draws: {listing(names)}.")
        if self._skipped:
            lines.append(f"Not compared, for NaN or infinity: {listing(self._skipped)}.")
        return lines


def _column_for(dim: Hashable) -> str:
    """The tables' column for a dimension of slices, which may be named like another column."""
    return free_name(str(dim), [*_COLUMNS, *_HIDDEN_COLUMNS, *_MARGIN_COLUMNS])


def _labelled(frame: pd.DataFrame, label: Label) -> pd.DataFrame:
    return frame.assign(**{_column_for(dim): value for dim, value in label.items()})
