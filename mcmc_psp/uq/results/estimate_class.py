"""The result of ``estimate`` and ``propagate``."""

from __future__ import annotations

import html
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.warning_classes import CorrectionWarning, InputWarning, PrecisionWarning, warn
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.results.output_groups import Answer, cautions
from mcmc_psp.uq.results.means import Means
from mcmc_psp.uq.runs.output_labels import Outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN = 12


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
        (``thinning_se``) and the chain's own (``chain_se``); and how many ``runs`` were finite.
    importance : Series
        The parameters, by the share of the outputs' variance that each was found to explain.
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

    def __init__(
        self,
        answer: Answer,
        outputs: Outputs,
        parameters: list[str],
        draws: Any,
        values: Any,
        like_values: Callable[[Floats], Any],
        event: tuple[Floats, Means] | None = None,
    ) -> None:
        self._answer, self._outputs, self._parameters = answer, outputs, parameters
        self.draws, self.values, self._is_event = draws, values, event is not None
        self._like_values = like_values
        self._runs, means = event or (answer.values, answer.means())
        se, labels = np.hypot(means.thinning_se, means.chain_se), outputs.labels()
        self.mean: Any = outputs.shaped(means.mean.copy())
        self.se: Any = outputs.shaped(se)
        self.table: pd.DataFrame = pd.DataFrame(
            {"mean": means.mean, "se": se, "thinning_se": means.thinning_se}
            | {"chain_se": means.chain_se, "runs": answer.finite.sum(0)},
            pd.Index(labels, name="quantity"),
        )
        self._cautions = cautions(self._runs, means, labels, answer.events | self._is_event)
        for line in self._cautions:
            warn(PrecisionWarning, line)

    @cached_property
    def _sds(self) -> Floats:
        if self._is_event:
            return np.sqrt(self.table["mean"] * (1 - self.table["mean"])).to_numpy()
        return np.asarray(self._answer.gather(1, lambda _, part: part.sds())[0])

    @property
    def sd(self) -> Any:
        """The posterior standard deviation, which is computed when it is first asked for."""
        return self._outputs.shaped(self._sds.copy())

    @cached_property
    def importance(self) -> pd.Series:
        """The parameters that matter most come first. Those not found to matter have 0."""
        shares = self._answer.relevance(len(self._parameters))
        series = pd.Series(shares, pd.Index(self._parameters, name="parameter"), name="importance")
        return series.sort_values(ascending=False, kind="stable")

    def quantile(self, q: ArrayLike) -> Any:
        """The posterior quantile at a level from 0 to 1. Several levels add a first dimension."""
        levels = np.asarray(q, float)
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q={q!r} is not a level, or a list of them, between 0 and 1.")
        found = self._quantiles(levels.ravel())
        if not levels.ndim:
            return self._outputs.shaped(found[0])
        template = self._outputs.template
        return self._outputs.shaped(
            found, {free_name("quantile", [*template.variables, *template.dims]): levels}
        )

    def _quantiles(self, levels: Floats) -> Floats:
        if self._is_event:
            return np.asarray(levels[:, None] > 1 - self.table["mean"].to_numpy(), float)
        return self._answer.gather(len(levels), lambda _, part: part.quantiles(levels))

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """The chance of lying above a limit, below one, or between the two, as an `Estimate`.

        A limit is a number, or is shaped like one draw's values. Equality counts as outside.
        """
        if self._is_event:
            raise ValueError("This is a probability already. Call this on the first Estimate.")
        if above is None and below is None:
            raise TypeError("Pass a limit as above=, below=, or both.")
        try:
            low = self._outputs.broadcast(-np.inf if above is None else above)
            high = self._outputs.broadcast(np.inf if below is None else below)
        except (KeyError, ValueError) as error:
            raise ValueError(f"A limit must be a number, or fit the values ({error}).") from None
        if not (low < high).all():
            raise ValueError("above must be less than below, and each must cover every label.")
        answer = self._answer
        means = Means(*answer.gather(3, lambda at, part: part.probabilities(low[at], high[at])))
        events = np.where(answer.finite, (answer.values > low) & (answer.values < high), np.nan)
        values = self._like_values(events)
        return Estimate(
            answer,
            self._outputs,
            self._parameters,
            self.draws,
            values,
            self._like_values,
            (events, means),
        )

    def plot(self) -> Figure:
        """The answer with its error bar, and the parameters that matter."""
        from mcmc_psp.uq.results.plots import overview

        spread = None if self._is_event else self._quantiles(np.array([0.05, 0.95]))
        return overview(self.table, self._runs, spread, self.importance)

    def __repr__(self) -> str:
        headline, *rest = self._account()
        table = self.table.to_string(
            max_rows=_ROWS_SHOWN, float_format="{:.4g}".format, index_names=False
        )
        return "\n".join([headline, "", table, "", *rest])

    def _repr_html_(self) -> str:
        headline, *rest = map(html.escape, self._account())
        table = self.table.to_html(max_rows=_ROWS_SHOWN, float_format="{:.4g}".format)
        items = "".join(f"<li>{line}</li>" for line in rest)
        return f"<div><p><b>{headline}</b></p>{table}<ul>{items}</ul></div>"

    def _account(self) -> list[str]:
        what = "Probabilities" if self._is_event else "Posterior means"
        lines = [f"{what} from {len(self._runs):,} runs, with their standard errors."]
        limited = self.table["chain_se"] > self.table["thinning_se"]
        if limited.all():
            lines.append("The chain's own error is now the limit: more runs would gain little.")
        elif (self.table["se"] > 0).any():
            count = (self.table["chain_se"] < self.table["thinning_se"]).sum()
            share = f" of {count} of the {len(limited)} outputs" if count < len(limited) else ""
            lines.append(f"More runs would lower the error{share}.")
        if len(leading := self.importance[self.importance > 0.005][:5]):
            shares = ", ".join(f"{name} ({share:.0%})" for name, share in leading.items())
            lines.append(f"The parameters that matter most: {shares}.")
        return [*lines, *self._cautions]
