"""`Estimate`, the result of ``estimate`` and ``propagate``."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp._version import __version__
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.results import printing, saving
from mcmc_psp.uq.results.cautions import cautions, quantile_cautions, sensitivity_cautions
from mcmc_psp.uq.results.limits import limits
from mcmc_psp.uq.results.means import Means, posterior_sds
from mcmc_psp.uq.results.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate:
    """A function's answer over the posterior, with its error bar. Print it for a short account.

    Attributes
    ----------
    mean
        The posterior mean, shaped and labelled like one draw's values.
    se
        Its standard error: ``mean +- 2 * se`` holds the true mean about 95% of the time. The bar
        belongs to this mean, and not to the plain mean of the values.
    sd
        The posterior standard deviation.
    table : DataFrame
        For each output, ``mean`` and ``se``; the part of that error which more runs would lower
        (``thinning_se``) and the chain's own (``chain_se``); and how many ``runs`` had a value.
    draws
        The draws that were run.
    values
        The function's values at them.

    Examples
    --------
    >>> from mcmc_psp import propagate
    >>> draws = {"x": np.random.default_rng(0).normal(size=2000)}
    >>> result = propagate(lambda draw: 2 * draw["x"].item(), draws, n=30)
    >>> round(float(result.sd))
    2
    """

    _TITLE, _HAS_QUANTILES = "Posterior means", True

    def __init__(self, study: Study, values: Any) -> None:
        self._study = study
        self._describe(values, study.groups.values, study.groups.means(), study.groups.events)

    def _describe(self, values: Any, runs: Floats, means: Means, events: Mask) -> None:
        """Set the public attributes, and warn. ``runs`` holds ``values`` as (runs, outputs)."""
        outputs = self._study.outputs
        self.draws, self.values, self._runs = self._study.draws, values, runs
        se, labels = np.hypot(means.thinning_se, means.chain_se), outputs.labels()
        self.mean: Any = outputs.shaped(means.mean.copy())
        self.se: Any = outputs.shaped(se)
        self.table: pd.DataFrame = pd.DataFrame(
            {"mean": means.mean, "se": se, "thinning_se": means.thinning_se}
            | {"chain_se": means.chain_se, "runs": (~np.isnan(runs)).sum(0)},
            pd.Index(labels, name="quantity"),
        )
        groups = self._study.groups
        self._cautions = [*self._study.cautions, *cautions(runs, means, labels, events, groups)]
        _warn_of(self._cautions)

    @cached_property
    def _sds(self) -> Floats:
        groups = self._study.groups
        return np.where(
            groups.infinities.present,
            np.inf,
            groups.gather(1, lambda _, part: posterior_sds(part))[0],
        )

    @property
    def sd(self) -> Any:
        """The posterior standard deviation, which is computed when it is first asked for."""
        return self._study.outputs.shaped(self._sds.copy())

    @cached_property
    def predicted(self) -> Any:
        """The surrogate at every draw of the chain, laid out like the draws.

        The runs' own values are in place. Use it for questions of your own, such as the chance that
        two outputs pass their limits together. It has none of the function's noise, and is NaN at
        padding and at draws of zero weight.
        """
        count, width = self._study.layout.count, len(self.table)
        require_memory(
            32 * count * width,
            f"Predicting {width:,} outputs at {count:,} draws",
            "Pass the outputs that you need to estimate.",
        )
        return self._study.like_draws(self._predicted())

    def _predicted(self) -> Floats:
        return self._study.groups.predicted(self._study.layout.count)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """Shapley effects: each parameter's share of each output's variance, by the surrogate.

        There is a row for each parameter, and each output's column adds up to 1. Correlated
        parameters share the credit. A constant output has NaN, and so has one that is all noise.
        """
        _warn_of(self._sensitivity_cautions())
        return self._effects()

    @cached_property
    def importance(self) -> pd.Series:
        """The mean of `sensitivity` over the outputs, with the largest first."""
        _warn_of(self._sensitivity_cautions())
        return self._pooled_effects()

    def _effects(self) -> pd.DataFrame:
        names = pd.Index(self._study.parameters, name="parameter")
        return pd.DataFrame(self._study.effects[0].copy(), names, self.table.index)

    def _pooled_effects(self) -> pd.Series:
        pooled = self._effects().mean(axis=1).fillna(0).rename("importance")
        return pooled.sort_values(ascending=False, kind="stable")

    def _sensitivity_cautions(self) -> list[str]:
        return sensitivity_cautions(self._study.effects[1], self._study.outputs.labels())

    def quantile(self, q: ArrayLike) -> Any:
        """The posterior quantile at a level from 0 to 1. Several levels add a first dimension.

        Quantiles and chances are read from one distribution, so they agree with one another.
        """
        levels = _checked_levels(q)
        self._quantile_errors(levels.ravel())  # For its warning.
        return self._by_level(levels, self._quantiles(levels.ravel()))

    def quantile_se(self, q: ArrayLike) -> Any:
        """The standard error of ``quantile(q)``, with the chain's own error in it."""
        levels = _checked_levels(q)
        return self._by_level(levels, self._quantile_errors(levels.ravel()))

    def _by_level(self, levels: Floats, found: Floats) -> Any:
        outputs = self._study.outputs
        if not levels.ndim:
            return outputs.shaped(found[0])
        taken = [*outputs.template.variables, *outputs.template.dims]
        return outputs.shaped(found, {free_name("quantile", taken): levels})

    def _quantiles(self, levels: Floats) -> Floats:
        groups = self._study.groups
        return groups.infinities.from_finite(groups.finite_quantiles(levels))

    def _quantile_errors(self, levels: Floats, *, quiet: bool = False) -> Floats:
        groups = self._study.groups
        of_levels = groups.level_errors(levels)
        total = np.hypot(*of_levels)
        errors = groups.quantile_errors(levels, total)
        errors[groups.may_be_infinite(levels, total)] = np.inf
        errors[np.isinf(self._quantiles(levels))] = np.nan
        if not quiet:
            _warn_of(quantile_cautions(levels, of_levels, groups, self._study.outputs.labels()))
        return errors

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """The chance of lying above a limit, below one, or between the two, as an `Estimate`.

        A limit is a number, or is shaped like one draw's values. Equality counts as outside. In
        a dict, each output needs a limit on one side at least.
        """
        if above is None and below is None:
            raise TypeError("Pass a limit as above=, below=, or both.")
        low, high = limits(self._study.outputs, above, below)
        return Probability(
            self._study, None if above is None else low, None if below is None else high
        )

    def to_dataset(self) -> xr.Dataset:
        """The answer and the runs, with their labels and units, ready for ``to_netcdf``.

        Each output has the variables ``<name>_mean``, ``_se``, ``_thinning_se``, ``_chain_se``,
        ``_sd``, ``_quantile``, ``_quantile_se``, ``_sensitivity`` and ``_values``. The last has the
        dimension ``run``, with the coordinates ``source_chain``, ``source_draw`` and ``error``.
        """
        figures = {
            name: self.table[name].to_numpy() for name in ("mean", "se", "thinning_se", "chain_se")
        }
        attrs = {"mcmc_psp_version": __version__, "cautions": "\n".join(self._cautions)}
        study, levels = self._study, np.array([0.01, 0.05, 0.5, 0.95, 0.99])
        stacks = {}
        if self._HAS_QUANTILES:
            stacks["quantile"] = "quantile", levels, self._quantiles(levels)
            stacks["quantile_se"] = "quantile", levels, self._quantile_errors(levels, quiet=True)
        stacks["sensitivity"] = "parameter", np.array(study.parameters), study.effects[0]
        stacks["values"] = "run", np.arange(len(self._runs)), self._runs
        figures["sd"] = self._sds
        return saving.to_dataset(study.outputs, figures, stacks, study.about_runs(), attrs)

    def plot(self) -> Figure:
        """A panel for each output, with its error bar; and bars of the `sensitivity`."""
        from mcmc_psp.uq.results.plots import overview

        figures = {name: self.table[name].to_numpy() for name in ("mean", "se")} | {"sd": self._sds}
        if self._HAS_QUANTILES:
            figures["low"], figures["high"] = self._quantiles(np.array([0.05, 0.95]))
        return overview(
            self._study.outputs, figures, self._runs[self._study.groups.fair], self._effects()
        )

    def __repr__(self) -> str:
        return printing.as_text(self._account(), self._shown())

    def _repr_html_(self) -> str:
        return printing.as_html(self._account(), self._shown())

    def _account(self) -> list[str]:
        headline = f"{self._TITLE} from {len(self._runs):,} runs, with their standard errors."
        remarks = printing.remarks(self.table, self._pooled_effects())
        return [headline, *remarks, *self._sensitivity_cautions(), *self._cautions]

    def _shown(self) -> pd.DataFrame:
        return self.table


class Probability(Estimate):
    """The estimate of an event: that each output lies strictly between its two limits."""

    _TITLE, _HAS_QUANTILES = "Probabilities", False

    def __init__(self, study: Study, above: Floats | None, below: Floats | None) -> None:
        like_values = replace(study.like_values, outputs=study.outputs.without_attributes())
        self._study, groups = replace(study, like_values=like_values), study.groups
        width, inside = groups.values.shape[1], groups.known.copy()
        low, high = np.full(width, -np.inf), np.full(width, np.inf)
        if above is not None:
            low, inside = groups.infinities.limits(above), inside & (groups.values > above)
        if below is not None:
            high, inside = groups.infinities.limits(below), inside & (groups.values < below)
        # Not even an infinite run lies beyond an infinite limit.
        if above is not None:
            low[np.isposinf(above)] = np.inf
        if below is not None:
            high[np.isneginf(below)] = -np.inf
        self._limits, means = (above, below), groups.chances(low, high)
        seen = np.where(groups.known, inside, np.nan)
        self._describe(like_values(seen), seen, means, np.ones(width, bool))

    @cached_property
    def _sds(self) -> Floats:
        return np.sqrt(self.table["mean"] * (1 - self.table["mean"])).to_numpy()

    def _quantiles(self, levels: Floats) -> Floats:
        return np.asarray(levels[:, None] > 1 - self.table["mean"].to_numpy(), float)

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """Refuse, as an event has no limit of its own."""
        raise ValueError("This is a probability already. Call this on the first Estimate.")

    def _quantile_errors(self, levels: Floats, *, quiet: bool = False) -> Floats:
        return np.full((len(levels), len(self.table)), np.nan)

    def _predicted(self) -> Floats:
        values, (above, below) = super()._predicted(), self._limits
        inside = (True if above is None else values > above) & (
            True if below is None else values < below
        )
        return np.where(np.isnan(values), np.nan, inside)

    def _shown(self) -> pd.DataFrame:
        return self.table.set_axis(printing.events(self.table.index, *self._limits))


def _checked_levels(q: ArrayLike) -> Floats:
    levels = np.asarray(q)
    if (
        levels.ndim > 1
        or levels.dtype.kind not in "biuf"
        or not ((levels >= 0) & (levels <= 1)).all()
    ):
        raise ValueError(f"q={q!r} is not a level, or a list of them, between 0 and 1.")
    return levels.astype(float)


def _warn_of(lines: list[str]) -> None:
    for line in lines:
        warn(PrecisionWarning, line)
