"""From a checked request to rows or points: who steers, and whether the chains are kept."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.adapters.columns import Columns, numeric_names
from mcmc_psp.adapters.layout import Dims, Layout
from mcmc_psp.adapters.provenance import kept_points, kept_rows
from mcmc_psp.adapters.record import VARIABLE, Earlier
from mcmc_psp.adapters.take import KEPT, has_draws
from mcmc_psp.execution.blocks import LEAST_BLOCK_ROWS, reduce_together
from mcmc_psp.execution.plan import COLUMN, Notes, Plan, Reducer, refusal
from mcmc_psp.execution.slices import reduce_slices, seed_key
from mcmc_psp.reduction.run import Job
from mcmc_psp.reduction.settings import Settings
from mcmc_psp.reduction.subset.search import require_room


@dataclass(frozen=True)
class Request:
    """Everything that ``thin_psp`` was asked, checked, for the group that steers."""

    dataset: xr.Dataset
    where: str
    layout: Layout
    steering: list[Hashable]
    n: int
    method: str
    settings: Settings
    by: Dims
    per_variable: bool
    weights: xr.Variable | None
    keep: Earlier | None

    def rows(self, chains: int, notes: Notes, advance: Advance) -> xr.DataArray:
        """The chosen rows: a set for each slice, and for each variable if so asked."""
        kept = self._kept_rows()
        coords = {dim: self.dataset[dim].variable for dim in self.by if dim in self.dataset.coords}
        if not self.per_variable:
            keep = None if kept is None else kept.variable
            plan = self._plan(self._columns(self.steering), chains, keep, self.settings)
            return xr.DataArray(self._run(plan, notes, advance), coords)

        names = [
            name for name, data in self.dataset.items() if has_draws(data.variable, self.layout)
        ]
        each = []
        for name in names:
            keep = None
            if kept is not None:
                keep = (kept.sel({VARIABLE: str(name)}) if VARIABLE in kept.dims else kept).variable
            settings = self.settings.spawn(seed_key(str(name)))
            plan = self._plan(
                self._columns([name] * (name in self.steering)), chains, keep, settings
            )
            heard = notes if name in self.steering else Notes()
            each.append(self._run(plan, heard, portion(advance, 1 / len(names))))
        coords[VARIABLE] = xr.Variable(VARIABLE, [str(name) for name in names])
        return xr.DataArray(xr.Variable.concat(each, VARIABLE), coords)

    def points(self, notes: Notes, advance: Advance) -> dict[Hashable, xr.Variable]:
        """The free points of each steering variable, with ``KEPT`` for the draws."""
        if discrete := [name for name in self.steering if self.dataset[name].dtype.kind in "biu"]:
            raise ValueError(refusal(self.method, discrete, "is discrete"))
        sets = [[name] for name in self.steering] if self.per_variable else [self.steering]
        found = {}
        for names in sets:
            columns = Columns.for_steering(self.dataset, names, [], (*self.layout.dims, *self.by))
            keep = None
            if self.keep is not None:
                keep = kept_points(self.keep, self.dataset, columns, self.by, COLUMN)
            settings = self.settings.spawn(seed_key(str(names[0]))) if self.per_variable else None
            plan = self._plan(columns, 1, keep, settings or self.settings)
            points = self._run(plan, notes, portion(advance, 1 / len(sets)))
            arrays = columns.split(points.data)
            for field in columns.fields:
                found[field.name] = xr.Variable((*self.by, KEPT, *field.dims), arrays[field.name])
        return found

    def _kept_rows(self) -> xr.DataArray | None:
        if self.keep is None:
            return None
        rows = kept_rows(self.keep, self.dataset, self.layout, self.where)
        if surplus := set(rows.dims[:-1]) - {*self.by, *[VARIABLE] * self.per_variable}:
            raise ValueError(
                f"keep has its own draws along {listing(surplus)}. Pass the same by= and "
                "per_variable= that made it."
            )
        if VARIABLE in rows.dims and (
            new := set(map(str, self.steering)) - {*rows[VARIABLE].values}
        ):
            raise ValueError(f"keep has no draws for {listing(new)}. Pass a result of these data.")
        return rows

    def _columns(self, names: list[Hashable]) -> Columns:
        steering = set(names)
        others = [name for name in numeric_names(self.dataset, self.layout) if name not in steering]
        return Columns.for_steering(self.dataset, names, others, (*self.layout.dims, *self.by))

    def _plan(
        self, columns: Columns, chains: int, keep: xr.Variable | None, settings: Settings
    ) -> Plan:
        # The least that any way of running it needs; even the shares could be too large to make.
        require_room(min(self.layout.count, LEAST_BLOCK_ROWS), columns.width, self.n, "fast")
        starts = self.layout.starts[:-1] if chains > 1 else None
        job = Job(self.n, settings, self.method, columns.shares(), starts)
        variables = columns.variables(self.dataset, (*self.layout.dims, *self.by))
        slices = {dim: self.dataset.get_index(dim) for dim in self.by}
        return Plan(Reducer(job, columns), self.layout, variables, self.weights, keep, slices)

    def _run(self, plan: Plan, notes: Notes, advance: Advance) -> xr.Variable:
        if self.by:
            return reduce_slices(plan, notes, advance)
        outcome = reduce_together(plan, advance)
        columns = plan.reducer.columns
        if self.per_variable or self.n == self.layout.count:  # nothing is lost by not steering
            outcome = replace(outcome, steered=True)
        elif not outcome.steered and outcome.nonfinite.any():
            raise ValueError(
                f"There is nothing to steer by in {self.where}: "
                f"{listing(map(repr, columns.owners(outcome.nonfinite)))} hold NaN or infinity, "
                "and nothing else varies. Drop those draws, or name others in var_names."
            )
        notes.add(outcome, columns, self.where)
        return xr.Variable((KEPT, COLUMN)[: outcome.result.ndim], outcome.result)
