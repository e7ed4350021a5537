"""How a dataset's draws are numbered: one row each, chain after chain."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option

Dims = tuple[Hashable, ...]
SampleDims = str | Sequence[Hashable] | None

_CHAIN_AXES = "chain", "walker"
_DRAW_AXES = "draw", "step", "iteration", "iter", "sample"


@dataclass(frozen=True, eq=False)
class Layout:
    """The sample dimensions of a dataset, and the chain and draw labels along them.

    Attributes
    ----------
    dims
        Two dimensions for a grid of chains by draws, or one, as in a stacked dataset or a table.
    out_dims
        The dimensions of a result. A stacked dimension comes back as its two levels.
    chains, draws
        The labels. With one dimension, ``draws`` has a label for every row.
    starts
        Chain c has the rows from ``starts[c]`` up to ``starts[c + 1]``.
    order
        With one dimension whose chains are mixed: each row's position along it.
    """

    dims: Dims
    out_dims: Dims
    chains: pd.Index
    draws: pd.Index
    starts: Integers
    order: Integers | None = None

    @property
    def count(self) -> int:
        """How many rows there are."""
        return int(self.starts[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of ``dims``."""
        return (len(self.chains), len(self.draws))[-len(self.dims) :]

    @property
    def is_grid(self) -> bool:
        """Whether several chains lie along a dimension of their own."""
        return len(self.dims) == 2 and len(self.chains) > 1

    @property
    def counts_from_zero(self) -> bool:
        """Whether each chain's draws are labelled 0, 1, 2 and so on, as they are without labels."""
        positions = np.arange(len(self.draws))
        return bool(np.array_equal(self.draws, positions - self.starts[self.chain_of(positions)]))

    def nearest_equal_sizes(self, n: int) -> str:
        """For a message: the two sizes nearest to n that the chains can share equally."""
        chains = len(self.chains)
        below = min(max(n // chains, 1), max(self.count // chains - 1, 1)) * chains
        return f"{below} or {below + chains}"

    def describe(self) -> str:
        """The shape in words, for a message."""
        chains = f"{len(self.chains)} chain{'s' if len(self.chains) > 1 else ''}"
        return f"{chains} x {len(self.draws)}" if len(self.dims) == 2 else chains

    def chain_of(self, rows: Integers) -> Integers:
        """Each row's chain, counted from 0."""
        return np.searchsorted(self.starts, rows, "right") - 1

    def positions(self, rows: Integers) -> tuple[Integers, ...]:
        """Where rows lie along each of ``dims``."""
        if len(self.dims) == 2:
            return np.divmod(rows, len(self.draws))
        return (rows if self.order is None else self.order[rows],)

    def chain_labels(self, rows: Integers) -> np.ndarray:
        """The chain label of each row."""
        return _labels_at(self.chains, self.chain_of(rows))

    def draw_labels(self, rows: Integers) -> np.ndarray:
        """The draw label of each row."""
        return _labels_at(self.draws, rows % len(self.draws))

    def find(self, chains: np.ndarray, draws: np.ndarray) -> Integers:
        """The rows with these labels; -1 where there is none."""
        chain = _index_of(self.chains, pd.Index(chains.ravel()))
        wanted = pd.Index(draws.ravel(), tupleize_cols=False)
        if len(self.dims) == 2:
            draw = _index_of(self.draws, wanted)
            rows = np.where((chain < 0) | (draw < 0), -1, chain * len(self.draws) + draw)
        else:
            known = pd.MultiIndex.from_arrays([self.chain_of(np.arange(self.count)), self.draws])
            rows = _index_of(known, pd.MultiIndex.from_arrays([chain, wanted]))
        return rows.reshape(chains.shape)

    def matches(self, other: Layout) -> bool:
        """Whether both have the same labels, row for row."""
        return (
            self.chains.equals(other.chains)
            and self.draws.equals(other.draws)
            and np.array_equal(self.starts, other.starts)
        )


def _labels_at(index: pd.Index, positions: Integers) -> np.ndarray:
    return np.asarray(index.take(positions.ravel())).reshape(positions.shape)


def _index_of(known: pd.Index, wanted: pd.Index) -> Integers:
    if not known.is_unique:
        raise ValueError(
            "Chain and draw labels repeat, so a draw cannot be found by them. Renumber the draws "
            "first, with assign_coords or, for a DataFrame, reset_index."
        )
    return known.get_indexer(wanted)


def sample_dims_of(dataset: xr.Dataset) -> Dims:
    """The usual sample dimensions that a dataset has; empty if it has none."""
    declared = dataset.attrs.get("sample_dims", ())
    declared = tuple(np.atleast_1d(declared).tolist())
    if declared == ("chain",):  # Values for each chain are not draws.
        declared = ()
    stacked = dataset["draw"].dims if "draw" in dataset.coords else ()
    for dims in ("chain", "draw"), declared, stacked, ("draw",), ("sample",):
        if dims and all(dim in dataset.dims for dim in dims):
            return dims
    return ()


def is_steps_first(dims: Sequence[Hashable]) -> bool:
    """Whether two dimensions are named as (draw, chain). Otherwise the chains come first."""
    if len(dims) != 2:
        return False
    first, second = (str(dim).lower().removesuffix("s") for dim in dims)
    if first in _CHAIN_AXES or second in _DRAW_AXES:
        return False
    return first in _DRAW_AXES or second in _CHAIN_AXES


def find_layout(
    dataset: xr.Dataset,
    sample_dims: SampleDims,
    where: str,
    remedy: str = "",
    *,
    keep_order: bool = False,
) -> Layout:
    """The layout of a dataset. ``where`` and ``remedy`` are for the error if it has no draws.

    With ``keep_order``, the first of two dimensions stands for the chains whatever its name.
    """
    if sample_dims is None:
        dims = sample_dims_of(dataset)
    else:
        dims = (sample_dims,) if isinstance(sample_dims, str) else tuple(sample_dims)
    if not 1 <= len(set(dims)) == len(dims) <= 2 or not set(dims) <= set(dataset.dims):
        lack = "no chain and draw dimensions" if sample_dims is None else f"no draws along {dims}"
        example = option("sample_dims", ("walker", "step"))
        remedy = remedy or f"Name the one or two that hold the draws, chains first: {example}."
        raise ValueError(
            f"Found {lack} in {where}, whose dimensions are: {listing(dataset.dims)}. {remedy}"
        )
    if not math.prod(dataset.sizes[dim] for dim in dims):
        raise ValueError(f"There are no draws in {where}. Check how it was sampled or sliced.")
    if len(dims) == 2:
        if is_steps_first(dims) and not keep_order:
            dims = dims[::-1]
        chains, draws = (dataset.get_index(dim).to_flat_index() for dim in dims)
        return Layout(dims, dims, chains, draws, np.arange(len(chains) + 1) * len(draws))
    return _one_dimension(dataset, dims[0])


def _one_dimension(dataset: xr.Dataset, dim: Hashable) -> Layout:
    index = dataset.get_index(dim)
    levels: Dims = ("chain", "draw")
    if isinstance(index, pd.MultiIndex) and set(index.names) != set(levels):
        levels = tuple(index.names)
    along = [name for name in levels if name in dataset.coords and dataset[name].dims == (dim,)]
    if len(along) != 2 or dim in levels:
        alone = "chain" in dataset.coords and dataset["chain"].ndim == 0
        chains = pd.Index([dataset["chain"].item() if alone else 0])
        draws = dataset["draw"].to_index() if along == ["draw"] else index.to_flat_index()
        return Layout((dim,), (dim,), chains, draws, np.array([0, len(index)]))

    codes, chains = pd.Index(dataset[along[0]].values).factorize(True, use_na_sentinel=False)
    labels = dataset[along[1]].values
    order = np.lexsort((labels, codes) if labels.dtype.kind in "iuf" else (codes,))
    starts = np.searchsorted(codes[order], np.arange(len(chains) + 1))
    draws = pd.Index(labels[order], tupleize_cols=False)
    return Layout((dim,), tuple(along), chains, draws, starts, order)
