"""`Prediction`, the result of ``predict``: labels, checks and printing around its distributions."""

from __future__ import annotations

import html
import numbers
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import check_levels, listing
from mcmc_psp._utils.terminal import printable
from mcmc_psp._version import __version__
from mcmc_psp.adapters.inputs.alignment import align_slices
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.adapters.names import free_name
from mcmc_psp.predictive.conditionals import Normal
from mcmc_psp.predictive.marginals import Marginals, Part, flatten
from mcmc_psp.uq.results.labelling import lined_up, storable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLOSED_FORM = "closed form"
_SAVED_LEVELS = 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975
_NO_DRAWS = "Name the dimensions of the draws chain and draw, or draw alone."


class Prediction:
    """The predictive distribution of each element of some variables. Print it for a short account.

    Every figure is a Dataset, with a variable for each one that was predicted.

    Attributes
    ----------
    mean, sd : Dataset
        The predictive mean and standard deviation.
    within_variance : Dataset
        The mean of each draw's own variance: the noise, or an emulator's own uncertainty.
    between_variance : Dataset
        The variance of each draw's own mean, which comes from the parameters. The two variances
        add up to ``sd**2``.

    Examples
    --------
    >>> mean = xr.DataArray([[0.0, 1.0], [2.0, 3.0]], dims=("draw", "place"), name="y")
    >>> prediction = Prediction.from_normal(mean, 1.0)
    >>> prediction.probability(above=1.0)["y"].values.round(2)
    array([0.5 , 0.74])
    """

    def __init__(
        self,
        template: xr.Dataset,
        marginals: Mapping[Hashable, Marginals],
        methods: Mapping[Hashable, str],
        draw_count: int,
    ) -> None:
        self._template, self._marginals = template, dict(marginals)
        self._methods, self._draw_count = dict(methods), draw_count

    @classmethod
    def from_normal(cls, mean: xr.DataArray | xr.Dataset, sd: Any) -> Prediction:
        """The prediction of an emulator of your own, which is normal given each draw.

        Parameters
        ----------
        mean : DataArray or Dataset
            Each draw's predictive mean, along ``chain`` and ``draw``. Each slice of a result of
            ``by=`` may have its own draws, and must then not be combined with another. A
            DataArray without a name is called ``"y"``.
        sd : DataArray, Dataset or float
            Each draw's predictive standard deviation. It may lack some of the dimensions.
        """
        if not isinstance(mean, xr.DataArray | xr.Dataset):
            raise TypeError(f"mean is of type {type(mean).__name__}. Pass a DataArray. {_NO_DRAWS}")
        if isinstance(mean, xr.DataArray):
            mean = mean.to_dataset(name="y" if mean.name is None else mean.name)
        layout = find_layout(mean, None, "mean", _NO_DRAWS)
        first, marginals, template = dict.fromkeys(layout.dims, 0), {}, {}
        for name, means in mean.items():
            pair = _aligned(means, sd.get(name) if isinstance(sd, xr.Dataset) else sd, layout.dims)
            arrays = [array.transpose(..., *layout.dims).values.astype(float) for array in pair]
            columns = [a.reshape(*a.shape[: -len(layout.dims)], layout.count, 1) for a in arrays]
            _, distribution = flatten(Normal(*columns))
            along_draws = [k for k, c in pair[0].coords.items() if set(c.dims) & set(layout.dims)]
            template[name] = pair[0].drop_vars(along_draws).isel(first).copy()
            size = template[name].size
            marginals[name] = Marginals(size, [Part(np.arange(size), distribution)])
        return cls(xr.Dataset(template), marginals, dict.fromkeys(mean, CLOSED_FORM), layout.count)

    @cached_property
    def _moments(self) -> dict[Hashable, Floats]:
        return {name: marginals.moments() for name, marginals in self._marginals.items()}

    @property
    def mean(self) -> xr.Dataset:
        """The predictive mean."""
        return self._labelled({name: rows[0] for name, rows in self._moments.items()}, units=True)

    @property
    def sd(self) -> xr.Dataset:
        """The predictive standard deviation."""
        return self._labelled(
            {k: np.sqrt(rows[1]) for k, rows in self._moments.items()}, units=True
        )

    @property
    def within_variance(self) -> xr.Dataset:
        """The mean of each draw's own variance."""
        return self._labelled({name: rows[2] for name, rows in self._moments.items()})

    @property
    def between_variance(self) -> xr.Dataset:
        """The variance of each draw's own mean."""
        return self._labelled({name: rows[3] for name, rows in self._moments.items()})

    def quantile(self, q: ArrayLike) -> xr.Dataset:
        """The quantile at a level from 0 to 1. Several levels add a first dimension, ``quantile``.

        It is the smallest value at or below which that probability lies, so a count's is whole.
        """
        levels = check_levels(q)
        rows = {name: each.quantiles(levels.ravel()) for name, each in self._marginals.items()}
        if not levels.ndim:
            return self._labelled(rows, units=True)
        return self._labelled(rows, "quantile", levels, units=True)

    def hdi(self, prob: float = 0.94) -> xr.Dataset:
        """The shortest interval with at least this probability, along a last dimension ``hdi``."""
        if not isinstance(prob, numbers.Real) or not 0 < prob < 1:
            raise ValueError(f"prob={prob!r} is not between 0 and 1. Try prob=0.94.")
        rows = {name: each.hdi(float(prob)) for name, each in self._marginals.items()}
        ends = self._labelled(rows, "hdi", ["lower", "higher"], units=True)
        return ends.map(lambda a: a.transpose(*a.dims[1:], a.dims[0]), keep_attrs=True)

    def probability(self, *, above: Any = None, below: Any = None) -> xr.Dataset:
        """The chance of lying above a limit, below one, or between the two.

        A limit is a number, or a dict from some variables to a number or an array of their shape.
        The result has the variables that were named. Equality counts as outside.
        """
        if above is None and below is None:
            raise TypeError("Pass a limit as above=, below=, or both.")
        named = [name for limit in (above, below) if isinstance(limit, Mapping) for name in limit]
        if unknown := [name for name in named if name not in self._marginals]:
            raise ValueError(
                f"There is a limit for {listing(map(repr, unknown))}, which was not predicted. "
                f"Choose from: {listing(self._marginals)}."
            )
        rows = {}
        for name in [name for name in self._marginals if name in named or not named]:
            low, high = (_limit_for(self._template[name], limit) for limit in (above, below))
            if low is not None and high is not None and (low > high).any():
                raise ValueError(f"above must be less than below, and for {name!r} it is not.")
            rows[name] = self._marginals[name].probability(low, high)
        return self._labelled(rows)

    def to_dataset(self) -> xr.Dataset:
        """The usual figures, ready for ``to_netcdf``.

        Each variable has ``<name>_mean``, ``_sd``, ``_within_variance``, ``_between_variance`` and
        ``_quantile``. The attribute ``method`` of each says how it was found.
        """
        figures = {
            name: getattr(self, name)
            for name in ("mean", "sd", "within_variance", "between_variance")
        }
        figures["quantile"] = self.quantile(_SAVED_LEVELS)
        variables: dict[str, xr.DataArray] = {}
        for name, method in self._methods.items():
            for figure, dataset in figures.items():
                key = free_name(
                    f"{name}_{figure}", [*variables, *self._template.coords, *self._template.dims]
                )
                variables[key] = dataset[name].assign_attrs(method=method)
        attrs = {"mcmc_psp_version": __version__, "draws": self._draw_count}
        return storable(xr.Dataset(variables, attrs=attrs))

    def plot(self) -> Figure:
        """Each variable's 50% and 95% bands over its coordinate; for a field, its mean and sd."""
        from mcmc_psp.predictive.plots import bands

        return bands(self)

    def __repr__(self) -> str:
        table = self._table().rename(index=lambda name: printable(str(name)))
        return f"{self._headline()}\n\n{table.to_string()}"

    def _repr_html_(self) -> str:
        return f"<div><p><b>{html.escape(self._headline())}</b></p>{self._table().to_html()}</div>"

    def _headline(self) -> str:
        draws = f"{self._draw_count:,} draw{'s' if self._draw_count > 1 else ''}"
        return f"The predictive distribution of each element, from {draws}."

    def _table(self) -> pd.DataFrame:
        rows = {}
        for name, (mean, variance, _, between) in self._moments.items():
            sizes = ", ".join(f"{dim}: {size}" for dim, size in self._template[name].sizes.items())
            with np.errstate(all="ignore"):
                share = between.sum() / variance.sum()
            rows[name] = {
                "shape": f"({sizes})",
                "mean": _range(mean),
                "sd": _range(np.sqrt(variance)),
                "between draws": f"{share:.0%}" if np.isfinite(share) else "",
                "method": self._methods[name],
            }
        return pd.DataFrame(rows).T

    def _labelled(
        self,
        rows: Mapping[Hashable, Floats],
        dim: str = "",
        labels: ArrayLike = (),
        *,
        units: bool = False,
    ) -> xr.Dataset:
        """Flat values of some variables in their own shapes, with any first dimension ``dim``."""
        dim = dim and free_name(dim, [*self._template.variables, *self._template.dims])
        arrays = {}
        for name, values in rows.items():
            array = self._template[name]
            array = array.expand_dims({dim: np.asarray(labels)}) if dim else array
            arrays[name] = array.copy(data=values.reshape(array.shape).copy())
            arrays[name].attrs = dict(array.attrs) if units else {}
        return xr.Dataset(arrays)


def _aligned(
    mean: xr.DataArray, sd: Any, draw_dims: tuple[Hashable, ...]
) -> tuple[xr.DataArray, ...]:
    """One variable's means and sds, with the same dimensions and labels."""
    if not isinstance(sd, xr.DataArray | numbers.Real):
        raise TypeError(f"sd has no DataArray or number for {mean.name!r}. Pass one of those.")
    sd = xr.DataArray(sd)
    if not set(draw_dims) <= set(mean.dims) or not set(sd.dims) <= set(mean.dims):
        raise ValueError(
            f"{mean.name!r} has dimensions {mean.dims}, and its sd {sd.dims}. The mean needs "
            f"{draw_dims}, and every dimension of the sd."
        )
    if (sd < 0).any():
        raise ValueError(f"The sd of {mean.name!r} is negative in places. Clip the variance at 0.")
    return mean, mean.copy(
        data=align_slices(sd, mean.to_dataset(name="mean"), "sd").variable.set_dims(mean.sizes).data
    )


def _limit_for(array: xr.DataArray, limit: Any) -> Floats | None:
    """One limit for each element of a variable; None if it has none on this side."""
    if isinstance(limit, Mapping):
        limit = limit.get(array.name)
    if limit is None:
        return None
    try:
        values = lined_up(limit, array).ravel()
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"The limit for {array.name!r} is no number, and does not fit its shape {array.shape}. "
            "For several limits, ask once for each."
        ) from None
    if np.isnan(values).any():
        raise ValueError(f"A limit for {array.name!r} is NaN, or lacks a label. Cover every label.")
    return values


def _range(values: Floats) -> str:
    if np.isnan(values).all():
        return "NaN" if values.size else ""
    low, high = (f"{end(values):.4g}" for end in (np.nanmin, np.nanmax))
    return (low if low == high else f"{low} to {high}") + (
        ", or NaN" if np.isnan(values).any() else ""
    )
