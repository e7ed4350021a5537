"""`Estimate`, the result of ``estimate`` and ``propagate``."""

from __future__ import annotations

import html
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import check_levels, check_option, listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.terminal import printable
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp._version import __version__
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.results import cautions, labelling, probing
from mcmc_psp.uq.results.events import Chances, Event, groups_near
from mcmc_psp.uq.results.labelling import RunRecord
from mcmc_psp.uq.results.output_groups import Means, OutputGroups
from mcmc_psp.uq.runs.output_labels import DrawLayout, Outputs
from mcmc_psp.uq.surrogate.pairs import Pairs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mcmc_psp.uq.results.plots import Panel

_FIGURES = "mean", "se", "thinning_se", "chain_se"
_FAR_TAIL = 0.005  # With random inputs, a quantile with less beyond it is integrated afresh.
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
        self._record, self._source, groups = record, record, record.groups
        self._far_groups: dict[float, OutputGroups] = {}  # Only the last, since they are large.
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
        labels = self._names_in_warnings(labels)
        lines, is_explained = self._own_cautions(labels)
        groups, self._cautions = self._record.groups, cautions.run_cautions(self._source) + lines
        self._cautions += cautions.mean_cautions(
            runs, means, labels, is_event, groups, is_explained
        )
        _warn_of(self._cautions)

    def _names_in_warnings(self, labels: list[str]) -> list[str]:
        return labels

    def _own_cautions(self, labels: list[str]) -> tuple[list[str], Mask]:
        return [], np.zeros(len(labels), bool)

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

        The runs' own values are in place. Use it for questions of your own, such as which draws
        fail. It has none of the function's noise, and is NaN at
        padding and at draws of zero weight. With ``inputs``, it is each draw's mean over those.
        """
        count, width = self._record.layout.count, self._source.groups.values.shape[1]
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
        outputs = pd.Index(self._source.outputs.labels(), name="quantity")
        return pd.DataFrame(self._source.sensitivities.effects.copy(), names, outputs)

    def _pooled_effects(self) -> pd.Series:
        pooled = self._effects().mean(axis=1).fillna(0).rename("importance")
        return pooled.sort_values(ascending=False, kind="stable")

    def _sensitivity_cautions(self) -> list[str]:
        explained = self._source.sensitivities.explained
        return cautions.sensitivity_cautions(explained, self._source.outputs.labels())

    def surrogate(self, points: Any) -> probing.SurrogateValues:
        """The surrogate's ``mean`` and ``sd`` at any points, which lie along a first dimension.

        ``points`` is a DataFrame like that of `Study.ask`, or a dict or Dataset with a value or
        many for each parameter and input. Points beyond the range of the runs get a warning.
        """
        return probing.surrogate_at(self._source, points)

    @cached_property
    def validation(self) -> pd.DataFrame:
        """Each run's ``value``, beside the ``prediction`` and its ``sd`` when that run is left out.

        There is a row for each run and output. The runs are counted as they stand in ``draws``.
        """
        return probing.validation_table(self._source)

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

    def _groups_for(self, levels: Floats) -> Iterator[tuple[Mask, OutputGroups]]:
        """Each far level over random inputs has pairs of its own. The rest share the study's."""
        groups = self._record.groups
        is_far = (np.abs(levels - 0.5) > 0.5 - _FAR_TAIL) & bool(self._record.inputs)
        if not is_far.all():
            yield ~is_far, groups
        for level in np.unique(levels[is_far]):
            if level not in self._far_groups:
                self._far_groups = {level: groups_near(groups, groups.quantiles(level[None])[0])}
            yield levels == level, self._far_groups[level]

    def _quantiles(self, levels: Floats) -> Floats:
        quantiles = np.empty((len(levels), len(self.table)))
        for some, groups in self._groups_for(levels):
            quantiles[some] = groups.quantiles(levels[some])
        return quantiles

    def _quantile_se(self, levels: Floats) -> Floats:
        """With a warning for any quantile that lies too far out."""
        se = np.empty((len(levels), len(self.table)))
        for some, groups in self._groups_for(levels):
            errors = groups.quantile_errors(levels[some])
            _warn_of(cautions.quantile_cautions(levels[some], errors, self._record))
            se[some] = errors.se
        return se

    def probability(
        self, *, above: Any = None, below: Any = None, joint: str | None = None, inputs: Any = None
    ) -> Estimate:
        """The chance of lying above a limit, below one, or between the two, as an `Estimate`.

        Parameters
        ----------
        above, below
            A number, or shaped like one draw's values. Equality does not count. In a dict, each
            output needs a limit on one side at least.
        joint : {"any", "all"}, optional
            Give one chance, that any or all of the outputs' events happen. ``above`` may then be
            greater than ``below``, which asks for lying outside that band.
        inputs : dict, optional
            Another distribution, or a fixed value, for some of the study's inputs. No run is made.
        """
        if above is None and below is None:
            raise TypeError("Pass a limit as above=, below=, or both.")
        check_option("joint", joint, [None, "any", "all"])
        record, parts = self._record, self._record.groups.parts
        if joint is not None and record.rows is None:
            raise ValueError("Each slice of by= has its own draws, so they have no joint chance.")
        instead = None
        if inputs is not None:
            if not parts or not isinstance(parts[0].chain, Pairs):
                raise ValueError("This study has no inputs to change. Pass inputs= to propagate.")
            instead = parts[0].chain.inputs.replaced(inputs)
        event = Event(*labelling.limits(record.outputs, above, below, joint), joint)
        return Probability(record, Chances(record.groups, event, instead))

    @property
    def given_draw(self) -> Any:
        """Of a probability over ``inputs``: the chance for each draw, laid out like the draws.

        Their mean is the chance, and their spread is how little the calibration has settled it.
        """
        raise ValueError(
            "Only a chance over random inputs has a value for each draw. Pass inputs= to "
            "propagate, and ask the result of its probability."
        )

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
        effects = self._source.sensitivities.effects
        if effects.shape[1] != len(self.table):  # One event of all the outputs.
            effects = self._effects().mean(axis=1).to_numpy()[:, None]
        stacks["sensitivity"] = "parameter", np.array(record.parameters), effects
        stacks["values"] = "run", np.arange(len(self._runs)), self._runs
        figures["sd"] = self._sds
        return labelling.to_dataset(record, figures, stacks, attrs)

    def plot(self) -> Figure:
        """Each output with its error bar, its tail, the `validation`, and what matters."""
        from mcmc_psp.uq.results import plots

        figures = {name: self.table[name].to_numpy() for name in ("mean", "se")} | {"sd": self._sds}
        if self._HAS_QUANTILES:
            figures["low"], figures["high"] = self._quantiles(np.array([0.05, 0.95]))
        even_runs = self._runs[self._record.groups.is_representative]
        panels = plots.answer_panels(self._record.outputs, figures, even_runs)
        return plots.arrange(panels, self._last_panels())

    def _last_panels(self) -> list[Panel]:
        from mcmc_psp.uq.results import plots, surrogate_plots

        return [
            *surrogate_plots.tail_panels(self._source),
            partial(surrogate_plots.draw_validation, self.validation),
            partial(plots.draw_effects, self._effects()),
        ]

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
        table = self.table
        lines = [f"{self._TITLE} from {len(self._runs):,} runs, with their standard errors."]
        if count := (table["chain_se"] < table["thinning_se"]).sum():
            share = f" of {count} of the {len(table)} outputs" if count < len(table) else ""
            lines.append(f"More runs would lower the error{share}.")
        elif (table["se"] > 0).any():
            lines.append("The chain's own error is now the limit: more runs would gain little.")
        if any(part.chain.correction == "log_density" for part in self._record.groups.parts):
            lines.append("The bar assumes that the log density is the posterior's, with its prior.")
        lines += [*self._causes(), *self._cautions]
        if count and self._cautions and self._source.groups.values.shape[1] <= _ROWS_SHOWN:
            lines += probing.worst_run(self._source, self.validation)
        return lines

    def _causes(self) -> list[str]:
        leading = _leading("The parameters that matter most", self._pooled_effects())
        return leading + self._sensitivity_cautions()

    def _shown(self) -> pd.DataFrame:
        return self.table


class Probability(Estimate):
    """The estimate of an event. Its record has the chances' layout, and its source the outputs'."""

    _TITLE = "Probabilities"
    _HAS_QUANTILES = False

    def __init__(self, record: RunRecord, chances: Chances) -> None:
        like_values = replace(record.like_values, outputs=record.outputs.without_attributes())
        if chances.event.joint:
            like_values = DrawLayout(
                Outputs.of(0.0), {"draw": np.arange(len(record.groups.values))}
            )
        self._record, self._source = replace(record, like_values=like_values), record
        self._chances, seen = chances, chances.event.happened(record.groups.values)
        self._describe(like_values(seen), seen, chances.means(), np.ones(seen.shape[1], bool))

    def _names_in_warnings(self, labels: list[str]) -> list[str]:
        return self._event_names() if self._chances.event.joint else labels

    def _own_cautions(self, labels: list[str]) -> tuple[list[str], Mask]:
        return cautions.input_cautions(self._chances, self._runs, labels, self._record.groups)

    @cached_property
    def _sds(self) -> Floats:
        return np.sqrt(self.table["mean"] * (1 - self.table["mean"])).to_numpy()

    def _quantiles(self, levels: Floats) -> Floats:
        return np.asarray(levels[:, None] > 1 - self.table["mean"].to_numpy(), float)

    def probability(self, **limits: Any) -> Estimate:
        """Refuse, as an event has no limit of its own."""
        raise ValueError("This is a probability already. Call this on the first Estimate.")

    def _quantile_se(self, levels: Floats) -> Floats:
        return np.full((len(levels), len(self.table)), np.nan)

    @property
    def given_draw(self) -> Any:
        """See `Estimate.given_draw`."""
        return super().given_draw if self._chances.pairs is None else self.predicted

    def _predicted(self) -> Floats:
        if (pairs := self._chances.pairs) is None:
            return self._chances.event.happened(super()._predicted())
        chances = np.full((self._record.layout.count, len(self.table)), np.nan)
        chances[pairs.posterior.rows] = self._chances.given_draw(
            np.arange(len(pairs.posterior.rows))
        )
        return chances

    @cached_property
    def _credible_intervals(self) -> Floats | None:
        """(2, events): the 5% and 95% quantiles of `given_draw`, from a sample of the draws."""
        if self._chances.pairs is None or len(self.table) > _ROWS_SHOWN:
            return None
        return self._chances.given_draw_quantiles([0.05, 0.95])

    def _drivers(self) -> pd.Series:
        drivers, names = self._chances.summary.drivers, self._record.parameters
        return pd.Series(drivers if len(drivers) else 0.0, names).sort_values(ascending=False)

    def _causes(self) -> list[str]:
        lines = _leading("What drives the event", self._drivers())
        if self._credible_intervals is not None:
            lines.append(
                "The inputs are random, and the parameters uncertain: for 90% of the posterior, "
                "the chance lies between given_draw_5% and given_draw_95%."
            )
        return lines

    def _last_panels(self) -> list[Panel]:
        from mcmc_psp.uq.results import plots, surrogate_plots

        tails = []
        if self._chances.instead is None:  # A tail is that of the inputs as they were run.
            tails = surrogate_plots.tail_panels(self._source, self._chances.event)
        return [
            *tails,
            partial(surrogate_plots.draw_validation, self.validation),
            partial(plots.draw_effects, self._drivers().to_frame(), of_event=True),
        ]

    def to_dataset(self) -> xr.Dataset:
        """See `Estimate.to_dataset`. The attribute ``events`` has the limits."""
        return super().to_dataset().assign_attrs(events="\n".join(self._event_names()))

    def _event_names(self) -> list[str]:
        """Each with its limits, such as ``load > 18``."""
        event, names = self._chances.event, []
        for name, low, high in zip(self._source.outputs.labels(), *event[:2], strict=True):
            if high == np.inf:
                names.append(f"{name} > {low:g}")
            elif low == -np.inf:
                names.append(f"{name} < {high:g}")
            elif low > high:
                names.append(f"{name} outside {high:g} to {low:g}")
            else:
                names.append(f"{low:g} < {name} < {high:g}")
        if event.joint and len(names) > 1:
            return [f"{event.joint} of {listing(names, most=3)}"]
        return names

    def _shown(self) -> pd.DataFrame:
        table = self.table.copy()
        if self._credible_intervals is not None:
            table["given_draw_5%"], table["given_draw_95%"] = self._credible_intervals
        return table.set_axis(self._event_names())


def _leading(heading: str, shares: pd.Series) -> list[str]:
    """A line with the first few of some falling shares; none if they are all slight."""
    leading = [f"{name} ({share:.0%})" for name, share in shares[shares > 0.005][:5].items()]
    return [f"{heading}: {', '.join(leading)}."] if leading else []


def _number(value: float) -> str:
    return f"{value:.4g}"


def _warn_of(lines: list[str]) -> None:
    for line in lines:
        warn(PrecisionWarning, line)
