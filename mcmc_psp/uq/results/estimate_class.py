"""`Estimate`, the result of ``estimate`` and ``propagate``."""

from __future__ import annotations

import html
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import check_levels
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.terminal import printable
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp._version import __version__
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.results import cautions, labelling
from mcmc_psp.uq.results.labelling import RunRecord
from mcmc_psp.uq.results.output_groups import Means

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = "mean", "se", "thinning_se", "chain_se"
_ROWS_SHOWN = 12  # A longer table is printed with its middle left out.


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

    _TITLE = "Posterior means"
    _HAS_QUANTILES = True

    def __init__(self, record: RunRecord, values: Any) -> None:
        self._record, groups = record, record.groups
        self._describe(values, groups.values, groups.means(), groups.kinds.is_yes_or_no)

    def _describe(self, values: Any, runs: Floats, means: Means, is_event: Mask) -> None:
        """Set the public attributes, and warn. ``runs`` holds ``values`` as (runs, outputs)."""
        outputs = self._record.outputs
        self.draws, self.values, self._runs = self._record.draws, values, runs
        self.mean: Any = outputs.shaped(means.mean.copy())
        self.se: Any = outputs.shaped(means.se)
        labels = outputs.labels()
        figures = {name: getattr(means, name) for name in _FIGURES}
        self.table: pd.DataFrame = pd.DataFrame(figures, pd.Index(labels, name="quantity"))
        self.table["runs"] = (~np.isnan(runs)).sum(0)
        self._cautions = cautions.run_cautions(self._record)
        self._cautions += cautions.mean_cautions(runs, means, labels, is_event, self._record.groups)
        _warn_of(self._cautions)

    @cached_property
    def _sds(self) -> Floats:
        return self._record.groups.sds()

    @property
    def sd(self) -> Any:
        """The posterior standard deviation, which is computed when it is first asked for."""
        return self._record.outputs.shaped(self._sds.copy())

    @cached_property
    def predicted(self) -> Any:
        """The surrogate at every draw of the chain, laid out like the draws.

        The runs' own values are in place. Use it for questions of your own, such as the chance that
        two outputs pass their limits together. It has none of the function's noise, and is NaN at
        padding and at draws of zero weight.
        """
        count, width = self._record.layout.count, len(self.table)
        require_memory(
            32 * count * width,
            f"Predicting {width:,} outputs at {count:,} draws",
            "Pass the outputs that you need to estimate.",
        )
        return self._record.like_draws(self._predicted())

    def _predicted(self) -> Floats:
        return self._record.groups.predicted(self._record.layout.count)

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
        names = pd.Index(self._record.parameters, name="parameter")
        return pd.DataFrame(self._record.sensitivities.effects.copy(), names, self.table.index)

    def _pooled_effects(self) -> pd.Series:
        pooled = self._effects().mean(axis=1).fillna(0).rename("importance")
        return pooled.sort_values(ascending=False, kind="stable")

    def _sensitivity_cautions(self) -> list[str]:
        explained = self._record.sensitivities.explained
        return cautions.sensitivity_cautions(explained, self._record.outputs.labels())

    def quantile(self, q: ArrayLike) -> Any:
        """The posterior quantile at a level from 0 to 1. Several levels add a first dimension.

        Quantiles and chances are read from one distribution, so they agree with one another.
        """
        levels = check_levels(q)
        self._quantile_se(levels.ravel())  # For its warning.
        return self._by_level(levels, self._quantiles(levels.ravel()))

    def quantile_se(self, q: ArrayLike) -> Any:
        """The standard error of ``quantile(q)``, with the chain's own error in it.

        The probability of exceeding the quantile has a standard error s. The quantiles at
        ``q +- 1.96 * s`` bound a 95% interval. Its two sides are averaged, with three times the
        weight on the longer, and divided by 1.96. The result is infinite if the interval reaches
        infinite runs, and NaN if the quantile itself is infinite.
        """
        levels = check_levels(q)
        return self._by_level(levels, self._quantile_se(levels.ravel()))

    def _by_level(self, levels: Floats, rows: Floats) -> Any:
        outputs = self._record.outputs
        if not levels.ndim:
            return outputs.shaped(rows[0])
        taken = [*outputs.template.variables, *outputs.template.dims]
        return outputs.shaped(rows, {free_name("quantile", taken): levels})

    def _quantiles(self, levels: Floats) -> Floats:
        return self._record.groups.quantiles(levels)

    def _quantile_se(self, levels: Floats) -> Floats:
        """With a warning for any quantile that lies too far out."""
        errors = self._record.groups.quantile_errors(levels)
        _warn_of(cautions.quantile_cautions(levels, errors, self._record))
        return errors.se

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """The chance of lying above a limit, below one, or between the two, as an `Estimate`.

        A limit is a number, or is shaped like one draw's values. Equality counts as outside. In
        a dict, each output needs a limit on one side at least.
        """
        if above is None and below is None:
            raise TypeError("Pass a limit as above=, below=, or both.")
        return Probability(self._record, *labelling.limits(self._record.outputs, above, below))

    def to_dataset(self) -> xr.Dataset:
        """The answer and the runs, with their labels and units, ready for ``to_netcdf``.

        Each output has the variables ``<name>_mean``, ``_se``, ``_thinning_se``, ``_chain_se``,
        ``_sd``, ``_quantile``, ``_quantile_se``, ``_sensitivity`` and ``_values``. The last has the
        dimension ``run``, with the coordinates ``source_chain``, ``source_draw`` and ``error``.
        """
        figures = {name: self.table[name].to_numpy() for name in _FIGURES}
        attrs = {"mcmc_psp_version": __version__, "cautions": "\n".join(self._cautions)}
        record, levels = self._record, np.array([0.01, 0.05, 0.5, 0.95, 0.99])
        stacks = {}
        if self._HAS_QUANTILES:
            errors = record.groups.quantile_errors(levels)
            stacks["quantile"] = "quantile", levels, self._quantiles(levels)
            stacks["quantile_se"] = "quantile", levels, errors.se
        effects = record.sensitivities.effects
        stacks["sensitivity"] = "parameter", np.array(record.parameters), effects
        stacks["values"] = "run", np.arange(len(self._runs)), self._runs
        figures["sd"] = self._sds
        return labelling.to_dataset(record, figures, stacks, attrs)

    def plot(self) -> Figure:
        """A panel for each output, with its error bar; and bars of the `sensitivity`."""
        from mcmc_psp.uq.results.plots import overview

        figures = {name: self.table[name].to_numpy() for name in ("mean", "se")} | {"sd": self._sds}
        if self._HAS_QUANTILES:
            figures["low"], figures["high"] = self._quantiles(np.array([0.05, 0.95]))
        even_runs = self._runs[self._record.groups.is_representative]
        return overview(self._record.outputs, figures, even_runs, self._effects())

    def __repr__(self) -> str:
        table = self._shown().rename(index=lambda k: printable(k) if isinstance(k, str) else k)
        rows = table.to_string(max_rows=_ROWS_SHOWN, float_format=_number, index_names=False)
        headline, *remarks = self._account()
        return "\n".join([headline, "", rows, "", *map(printable, remarks)])

    def _repr_html_(self) -> str:
        rows = self._shown().to_html(max_rows=_ROWS_SHOWN, float_format=_number)
        headline, *remarks = map(html.escape, self._account())
        items = "".join(f"<li>{line}</li>" for line in remarks)
        return f"<div><p><b>{headline}</b></p>{rows}<ul>{items}</ul></div>"

    def _account(self) -> list[str]:
        """A headline; whether more runs would help; which parameters matter; and the cautions."""
        table, importance = self.table, self._pooled_effects()
        lines = [f"{self._TITLE} from {len(self._runs):,} runs, with their standard errors."]
        if count := (table["chain_se"] < table["thinning_se"]).sum():
            share = f" of {count} of the {len(table)} outputs" if count < len(table) else ""
            lines.append(f"More runs would lower the error{share}.")
        elif (table["se"] > 0).any():
            lines.append("The chain's own error is now the limit: more runs would gain little.")
        if any(part.chain.correction == "log_density" for part in self._record.groups.parts):
            lines.append("The bar assumes that the log density is the posterior's, with its prior.")
        if len(leading := importance[importance > 0.005][:5]):
            shares = ", ".join(f"{name} ({share:.0%})" for name, share in leading.items())
            lines.append(f"The parameters that matter most: {shares}.")
        return [*lines, *self._sensitivity_cautions(), *self._cautions]

    def _shown(self) -> pd.DataFrame:
        return self.table


class Probability(Estimate):
    """The estimate of an event: that each output lies strictly between its two limits."""

    _TITLE = "Probabilities"
    _HAS_QUANTILES = False

    def __init__(self, record: RunRecord, above: Floats | None, below: Floats | None) -> None:
        like_values = replace(record.like_values, outputs=record.outputs.without_attributes())
        self._record = replace(record, like_values=like_values)
        self._above, self._below = above, below
        seen = self._indicator(record.groups.values)
        means = record.groups.probabilities(above, below)
        self._describe(like_values(seen), seen, means, np.ones(seen.shape[1], bool))

    def _indicator(self, values: Floats) -> Floats:
        """1 where the event happened, 0 where it did not, and NaN where the value is missing."""
        is_above = True if self._above is None else values > self._above
        is_below = True if self._below is None else values < self._below
        return np.where(np.isnan(values), np.nan, is_above & is_below)

    @cached_property
    def _sds(self) -> Floats:
        return np.sqrt(self.table["mean"] * (1 - self.table["mean"])).to_numpy()

    def _quantiles(self, levels: Floats) -> Floats:
        return np.asarray(levels[:, None] > 1 - self.table["mean"].to_numpy(), float)

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """Refuse, as an event has no limit of its own."""
        raise ValueError("This is a probability already. Call this on the first Estimate.")

    def _quantile_se(self, levels: Floats) -> Floats:
        return np.full((len(levels), len(self.table)), np.nan)

    def _predicted(self) -> Floats:
        return self._indicator(super()._predicted())

    def _shown(self) -> pd.DataFrame:
        """The table, with each output's limits in its name, such as ``load > 18``."""
        names = []
        for j, name in enumerate(self.table.index):
            low = -np.inf if self._above is None else self._above[j]
            high = np.inf if self._below is None else self._below[j]
            if high == np.inf and self._above is not None:
                names.append(f"{name} > {low:g}")
            elif low == -np.inf:
                names.append(f"{name} < {high:g}")
            else:
                names.append(f"{low:g} < {name} < {high:g}")
        return self.table.set_axis(names)


def _number(value: float) -> str:
    return f"{value:.4g}"


def _warn_of(lines: list[str]) -> None:
    for line in lines:
        warn(PrecisionWarning, line)
