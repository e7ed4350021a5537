"""Everything that is measured about one set of reduced draws, or one slice of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.parallel import in_background
from mcmc_psp._utils.progress import Advance
from mcmc_psp.correction.choice import CorrectionData, FitCorrection
from mcmc_psp.diagnostics.distances import ecdf_differences, margin_distances, squared_discrepancies
from mcmc_psp.diagnostics.margins import FullChain, Margins
from mcmc_psp.diagnostics.matrix import DrawMatrix, finite_part
from mcmc_psp.diagnostics.statistics import (
    PROBE_FAMILIES,
    Statistics,
    family_errors,
    measure,
    paired_columns,
)
from mcmc_psp.diagnostics.subset_tests import Finding, examine, failures

PROBES = 32
_REFERENCE_ROWS = 4096
_DISTANCE_OFFSETS = 4
_SCATTER_ROWS = 5000


@dataclass(frozen=True)
class Reference:
    """The corrected weights of the whole chain, and two replicates that show their error."""

    weights: Floats
    replicates: tuple[Floats, Floats]

    @classmethod
    def of(
        cls, data: CorrectionData, draws: DrawMatrix, fit: FitCorrection, advance: Advance
    ) -> Reference | None:
        """None if the data fail their test."""
        parameters = draws.values[:, : draws.parameters]
        if (correction := fit(data.take(draws.rows), parameters, advance)) is None:
            return None
        return cls(correction.weights(), correction.replicates())

    def probabilities(self) -> Floats:
        """The weights, made positive, for the tests and distances that need a distribution."""
        positive = self.weights.clip(1e-9 / len(self.weights))
        return np.asarray(positive / positive.sum())

    def rows(self, statistics: Statistics) -> pd.DataFrame:
        """The statistics' rows, with the target's values in place of the chain's."""
        values = statistics.full.values
        first, second = (statistics.estimate(values, weights) for weights in self.replicates)
        corrected = statistics.estimate(values, self.weights)
        return statistics.rows.assign(full=corrected, target_error=(first - second) / 2)


@dataclass(frozen=True)
class Picture:
    """What the plots need: ECDF differences, and the pair of parameters that matters most."""

    labels: list[str]
    differences: Floats
    pair: list[str]
    full_pair: Floats
    reduced_pair: Floats


@dataclass(frozen=True)
class Measurements:
    """What `Comparison` reports on one slice.

    ``squares`` has a row for each family of statistics: its mean squared error, that of a stride,
    and its mean squared MCSE. ``skipped`` names the columns that hold NaN or infinity.
    """

    sizes: tuple[int, int]
    table: pd.DataFrame
    squares: pd.DataFrame
    margins: pd.DataFrame
    findings: list[Finding]
    r_hat: pd.Series
    skipped: list[str]
    picture: Picture | None


def measure_draws(
    full_draws: DrawMatrix,
    reduced_draws: DrawMatrix,
    reference: Reference | None,
    *,
    joint: bool,
    one_of_many: bool,
    corrected: bool,
) -> Measurements:
    """Measure the reduced draws against the full ones, or against their corrected ``reference``.

    One slice of many gets fewer random functions, to save time. ``corrected`` says that the reduced
    draws were chosen for a corrected target.
    """
    all_labels = full_draws.labels
    if len(all_labels) != len(reduced_draws.labels):
        odd = sorted(set(all_labels) ^ set(reduced_draws.labels))
        raise ValueError(
            f"A functional's shape differs between the full and the reduced draws: {listing(odd)}. "
            "Return the same shape for each draw."
        )
    full_draws, finite = finite_part(full_draws)
    skipped = [all_labels[j] for j in np.flatnonzero(~finite)]
    values = reduced_draws.values.compress(finite, axis=1)
    if (broken := ~np.isfinite(values).all(axis=0)).any():
        raise ValueError(
            f"The reduced draws hold NaN or infinity where the full ones do not: "
            f"{listing(np.array(full_draws.labels)[broken])}. Pass draws that were reduced from "
            "these."
        )
    saving = 4 if one_of_many else 1
    full = FullChain(full_draws.values, full_draws.weights, full_draws.chain, full_draws.parameters)
    target = full
    if reference is not None:
        target = FullChain(full.values, reference.probabilities(), full.chain, full.parameters)
    strides = full.strides(len(values))
    strides = strides[:: -(-len(strides) // _DISTANCE_OFFSETS)]
    owners = None if joint else full_draws.owners
    is_joint = joint and target.standard.size > 0

    def joint_distances() -> dict[str, Floats]:
        if not is_joint:
            return {}
        both = squared_discrepancies(target, values, strides, _REFERENCE_ROWS // saving)
        return dict(zip(["spin_discrepancy", "energy_distance"], both, strict=True))

    with in_background(joint_distances) as wait_for_joint_distances:
        reduced = Margins(values)
        statistics = Statistics(full, full_draws.labels, owners, PROBES // saving)
        rows = statistics.rows if reference is None else reference.rows(statistics)
        measured = measure(statistics, values, rows)
        # If only one side is corrected, the two differ by the chain's own error.
        effective_size = _least_size(full) if corrected != (reference is not None) else np.inf
        findings = examine(target, reduced, full_draws.labels, owners, effective_size)
        kolmogorov, wasserstein = margin_distances(target, reduced, strides)
        r_hat = full.r_hat()
        distances = {
            "kolmogorov": np.mean(kolmogorov**2, axis=1),
            "wasserstein": np.mean((wasserstein / target.scale[: full.parameters]) ** 2, axis=1),
            **wait_for_joint_distances(),
        }
    squares = family_errors(measured)
    for name, squared in distances.items():
        squares.loc[name, ["error", "stride_error"]] = squared[0], squared[1:].mean()

    labels = statistics.labels
    margins = pd.DataFrame(
        {"kolmogorov": kolmogorov[0], "wasserstein": wasserstein[0]},
        pd.Index(labels[: full.parameters], name="quantity"),
    )
    return Measurements(
        sizes=(len(full.values), len(values)),
        table=measured[~measured["family"].isin(PROBE_FAMILIES)],
        squares=squares,
        margins=margins,
        findings=findings,
        r_hat=pd.Series(r_hat, labels[full.active]),
        skipped=skipped,
        picture=None if one_of_many else _picture(target, statistics, measured, reduced, findings),
    )


def _least_size(full: FullChain) -> float:
    """The least effective sample size of a parameter's mean or variance."""
    standard = full.standard[:, paired_columns(len(full.active))]
    return float(full.effective_size(np.vstack([standard.T, standard.T**2])).min(initial=np.inf))


def _picture(
    full: FullChain,
    statistics: Statistics,
    measured: pd.DataFrame,
    reduced: Margins,
    findings: list[Finding],
) -> Picture:
    """The pair is the one that failed a test, or else the most strongly correlated."""
    pair = [j for finding in failures(findings) for j in finding.columns]
    strengths = measured.loc[measured["family"] == "correlation", "full"].abs().to_numpy()
    for index in np.argsort(-np.where(strengths > 1 - 1e-9, 0, strengths), kind="stable"):
        members = full.active[statistics.pairs[:, index]].tolist()
        if not pair or pair[0] in members:
            pair += members
            break
    pair = list(dict.fromkeys(pair or [*full.active, 0][:1]))[:2]
    rows = full.strides(min(_SCATTER_ROWS, len(full.values)))[0]
    return Picture(
        list(statistics.labels[full.active]),
        ecdf_differences(full, reduced),
        list(statistics.labels[pair]),
        full.values[np.ix_(rows, pair)],
        reduced.values[:, pair],
    )
