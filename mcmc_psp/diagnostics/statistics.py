"""The statistics that are compared, with their values and errors on the full chain."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.diagnostics.margins import FullChain, count_below, sorted_quantiles

LEVELS = {"q25": 0.25, "q50": 0.5, "q75": 0.75, "eti89_lb": 0.055, "eti89_ub": 0.945}
_PROBABILITIES = np.array(list(LEVELS.values()))
PROBE_FAMILIES = "bump", "projection", "joint_probability"
MOST_PAIRS = 100
WIDEST_MATRIX = 2048  # With more parameters, pairs are sought among this many, evenly spaced.
_ONE_SIGMA = 0.1586553, 0.8413447  # The normal distribution function at -1 and 1.


def paired_columns(count: int) -> Integers:
    """The columns among which pairs are formed."""
    return np.unique(np.linspace(0, count - 1, min(count, WIDEST_MATRIX)).astype(np.int64))


def products(rows: np.ndarray) -> np.ndarray:
    """``rows @ rows.T``, summed over pieces of the rows on all cores."""
    pieces = (
        rows[:, span] for span in spans(rows.shape[1], max(2048, 2**30 // max(len(rows), 1) ** 2))
    )
    return np.asarray(sum(thread_map(lambda piece: piece @ piece.T, pieces)))


def joint_pairs(owners: Integers | None, columns: Integers) -> Mask:
    """Each pair of columns once; only those within one variable, if ``owners`` is given."""
    upper = np.triu(np.ones((len(columns),) * 2, bool), 1)
    return upper if owners is None else upper & np.equal.outer(owners[columns], owners[columns])


class Statistics:
    """``rows`` describes each statistic, and ``estimate`` computes them from other draws.

    ``owners`` names each parameter's variable, where only a variable's own columns are joint.
    Probes are random functions that the selection never sees.
    """

    def __init__(
        self, full: FullChain, labels: list[str], owners: Integers | None, probes: int
    ) -> None:
        self.full, self.labels = full, np.array(labels, object)
        self.pairs = self._strongest_pairs(owners)
        self._probes = probes if owners is None and len(full.active) else 0
        if self._probes:
            rng, width = np.random.default_rng(1), len(full.active)
            self._triples = np.array([rng.permutation(width)[:3] for _ in range(probes)])
            anchors = rng.choice(len(full.values), self._triples.shape, p=full.weights)
            self._centres = full.standard[anchors, self._triples]
            directions = rng.normal(size=(full.whitening.shape[1], probes))
            self._directions = full.whitening @ (directions / np.linalg.norm(directions, axis=0))
            self._phases = rng.uniform(0, 2 * np.pi, probes)
        frames = [*self._margins(), self._correlations(), *self._means()]
        self.rows = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)

    def estimate(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Every statistic of some draws, in the order of ``rows``. Weights may be negative."""
        full, count = self.full, self.full.parameters

        def mean(terms: Floats) -> Floats:
            return terms.mean(0) if weights is None else weights @ terms

        units = values - full.mean
        units /= full.scale
        probes, centre = mean(self._probe(full.varying(units))), mean(units)
        units -= centre
        left, right = (units.take(side, axis=1) for side in full.active[self.pairs])
        means = full.mean + full.scale * centre
        variances = (
            mean(np.square(units, out=units)).clip(0) * len(values) / max(len(values) - 1, 1)
        )
        if weights is None:
            quantiles = sorted_quantiles(np.sort(values[:, :count].T.copy()), _PROBABILITIES)
        else:
            quantiles = weighted_quantiles(values[:, :count], weights, _PROBABILITIES)
        norms = np.sqrt(np.abs(mean(left**2) * mean(right**2)))
        correlations = mean(left * right) / np.maximum(norms, 1e-12)
        sds = full.scale * np.sqrt(variances)
        return np.hstack(
            [means[:count], sds[:count], *quantiles, correlations, means[count:], probes]
        )

    def _strongest_pairs(self, owners: Integers | None) -> Integers:
        full = self.full
        columns = paired_columns(len(full.active))
        active = full.active[columns]
        scaled, roots = np.empty((len(active), len(full.values)), np.float32), np.sqrt(full.weights)

        def fill(span: slice) -> None:
            scaled[span] = full.standard_columns(active[span]) * roots

        full.each_block(fill, len(active))
        allowed = joint_pairs(owners, active)
        weakness = -np.abs(products(scaled)[allowed])
        cut = np.partition(weakness, MOST_PAIRS)[MOST_PAIRS] if len(weakness) > MOST_PAIRS else 0
        near = np.flatnonzero(weakness <= cut)
        strongest = near[np.argsort(weakness[near], kind="stable")[:MOST_PAIRS]]
        return columns[np.array(np.nonzero(allowed))[:, np.sort(strongest)]]

    def _probe(self, standard: Floats) -> Floats:
        if not self._probes:
            return standard[:, :0]
        offsets = standard[:, self._triples] - self._centres
        bumps = np.exp(-(offsets**2).sum(axis=2) / 4)
        waves = np.cos(standard @ self._directions + self._phases)
        return np.hstack([bumps, waves, (offsets[..., :2] <= 0).all(axis=2)])

    def _mcse(self, series: Floats, ddof: int = 1) -> Floats:
        """The Monte Carlo standard error of each row's mean."""
        weights = self.full.weights
        centred = series - (series @ weights)[:, None]
        variances = np.square(centred, out=centred) @ weights / self._divisor(ddof)
        return np.sqrt(variances / self.full.effective_size(series))

    def _divisor(self, ddof: int = 1) -> float:
        """The divisor that unbiases a weighted variance: ``(N - ddof) / N`` for equal weights."""
        return max(1 - ddof * float(np.sum(self.full.weights**2)), 1e-12)

    def _margins(self) -> Iterator[pd.DataFrame]:
        """Means, sds and quantiles, with the MCSEs of Vehtari and others (2021), as in ArviZ."""
        full, parameters = self.full, slice(self.full.parameters)
        labels, scale = self.labels[parameters], full.scale[parameters]
        quantiles = full.quantiles(_PROBABILITIES)[:, parameters]

        def errors(span: slice) -> Floats:
            units = full.standard_columns(span)
            moments = scale[span] * [self._mcse(units), self._mcse(units**2, ddof=0) / 2]
            each = zip(LEVELS.values(), quantiles[:, span], strict=True)
            return np.vstack([moments, *(self._quantile_mcse(span, *pair) for pair in each)])

        of_mean, of_sd, *of_quantiles = np.hstack(full.each_block(errors, full.parameters))
        yield _frame(labels, "mean", "mean", full.mean[parameters], of_mean, scale)
        sd = scale * full.varies[parameters] / np.sqrt(self._divisor())
        yield _frame(labels, "sd", "sd", sd, of_sd, scale)
        for name, quantile, mcse in zip(LEVELS, quantiles, of_quantiles, strict=True):
            family = "quantile" if name.startswith("q") else "interval"
            yield _frame(labels, name, family, quantile, mcse, scale)

    def _quantile_mcse(self, span: slice, level: float, quantiles: Floats) -> Floats:
        full = self.full
        size = full.effective_size(full.columns[span] <= quantiles[:, None])[:, None]
        bounds = betaincinv(size * level + 1, size * (1 - level) + 1, _ONE_SIGMA)
        rows = np.arange(span.start, span.stop)
        below = count_below(full.levels, rows, bounds[:, :1].copy(), False)[:, 0] - 2
        above = count_below(full.levels, rows, bounds[:, 1:].copy(), True)[:, 0] - 1
        low, high = full.ordered[rows, np.clip([below, above], 0, len(full.values) - 1)]
        return np.asarray((high - low) / 2)

    def _correlations(self) -> pd.DataFrame:
        full = self.full

        def of_block(span: slice) -> Floats:
            left, right = full.standard_columns(full.active[self.pairs[:, span]])
            correlations = (left * right) @ full.weights
            # To first order, a correlation's error is the mean of its influence function.
            influence = left * right - correlations[:, None] * (left**2 + right**2) / 2
            return np.array([correlations, self._mcse(influence)])

        correlations, mcse = np.hstack(
            [np.empty((2, 0)), *full.each_block(of_block, self.pairs.shape[1])]
        )
        labels = [" ~ ".join(pair) for pair in self.labels[self.full.active[self.pairs.T]]]
        return _frame(labels, "correlation", "correlation", correlations, mcse, 1.0)

    def _means(self) -> Iterator[pd.DataFrame]:
        full, functionals = self.full, slice(self.full.parameters, None)
        mean, scale = full.mean[functionals], full.scale[functionals]
        mcse = scale * self._mcse(full.standard_columns(functionals))
        yield _frame(self.labels[functionals], "mean", "functional", mean, mcse, scale)

        probes = self._probe(full.standard)
        means = full.weights @ probes
        sds = np.sqrt(full.weights @ (probes - means) ** 2)
        families = np.repeat(PROBE_FAMILIES, self._probes)
        yield _frame(families, "mean", families, means, self._mcse(probes.T), np.maximum(sds, 1e-3))


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """(levels, columns). Where negative weights make the running sum fall, it is sorted to rise."""
    quantiles = []
    for column in values.T:
        order = np.argsort(column)
        order = order[weights[order] != 0]
        middles = np.sort(np.cumsum(weights[order]) - weights[order] / 2)
        quantiles.append(np.interp(levels, middles, column[order]))
    return np.transpose(quantiles)


def _frame(*columns: object) -> pd.DataFrame:
    names = "quantity", "statistic", "family", "full", "mcse", "scale"
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def measure(statistics: Statistics, values: Floats, rows: pd.DataFrame) -> pd.DataFrame:
    """The statistics' ``rows``, with the errors of these draws and of a stride of their size."""
    full = statistics.full
    exact = rows["full"].to_numpy()

    def estimate(stride: Integers | None) -> Floats:
        return statistics.estimate(values if stride is None else full.values[stride])

    reduced, *strided = thread_map(estimate, [None, *full.strides(len(values))])
    scale = rows["scale"].to_numpy()
    stride_error = scale * np.sqrt(np.mean(((np.array(strided) - exact) / scale) ** 2, axis=0))
    return rows.assign(reduced=reduced, error=reduced - exact, stride_error=stride_error)


def family_errors(measured: pd.DataFrame) -> pd.DataFrame:
    """Each family's mean square of the error, a stride's error and the MCSE, in posterior sds."""
    names = [name for name in ("error", "stride_error", "mcse", "target_error") if name in measured]
    squares = measured[names].div(measured["scale"], axis=0) ** 2
    return squares.mask(squares < 1e-24, 0).groupby(measured["family"], sort=False).mean()


def ratio(top: Floats, bottom: Floats, neither: float) -> Floats:
    """``top / bottom``, and ``neither`` where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((top == 0) & (bottom == 0), neither, np.divide(top, bottom))
