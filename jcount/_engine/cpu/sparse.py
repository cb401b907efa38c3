"""Sparse matrices in the ELLPACK format, which gathers: XLA's scatter is slow, and cannot fuse."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ..._arrays import Numbers
from ..._jax.tuning.barrier import stored

PADDED = 400_000  # up to this many slots, every row is padded to the longest
LONG, NARROW = 1000, 32  # rows and slots of a table that is gathered faster one slot at a time
MOST_SLICED = 2  # rows that one slice can take; a gather copies one number at a time
SPILL_COST = 5  # of scattering one entry, in gathers

X = TypeVar("X", Array, np.ndarray)


class Entries(NamedTuple):
    """Each entry is `scale × values[channel]`, and multiplies `x[column]`."""

    column: Numbers
    channel: Numbers
    scale: Numbers

    def weigh(self, values: X) -> X:
        scale = self.scale if values.dtype == object else self.scale.astype(values.real.dtype)
        return take(values, self.channel) * scale[..., None]


class SparseMatrix(NamedTuple):
    """A sparse matrix. `table` is [width, row]; entries that do not fit are in `spill`."""

    table: Entries
    spill: Entries
    spill_row: Numbers

    def total(self, values: X) -> X:
        """The sum of each row. `values` is [..., channel, lane]."""
        return self._add(self.weigh(values))

    def weigh(self, values: X) -> list[X]:
        """The entries, for `times`."""
        return [part.weigh(values) for part in self._parts()]

    def times(self, entries: list[Array], x: Array) -> Array:
        """The matrix times `x`, which is [..., column, lane]."""
        if x.ndim > 2 and len(entries) > 2:  # and one order at a time
            entries = stored(entries)
            return lax.map(lambda row: self.times(entries, row), x)
        x, pairs = stored(x), zip(entries, self._parts(), strict=True)
        return self._add([entry * take(x, part.column) for entry, part in pairs])

    def total_by_state(self, values: Array) -> Array:
        """As `total`, for `values` [channel, order, lane]."""
        parts = ((p.scale.astype(values.dtype), p.channel) for p in self._parts())
        return self._add([x[..., None, None] * take(values, index, 0) for x, index in parts], -3)

    def times_by_state(self, entries: list[Array], x: Array) -> Array:
        """As `times`, for `x` [column, order, lane]."""
        pairs = zip(entries, self._parts(), strict=True)
        return self._add([a[..., None, :] * take(x, part.column, 0) for a, part in pairs], -3)

    def _parts(self) -> list[Entries]:
        """The table, whole or by slots, and then the spill."""
        width, rows = self.table.scale.shape
        slots = range(width) if rows >= LONG and 0 < width <= NARROW else [slice(None)]
        return [*(Entries(*(a[slot] for a in self.table)) for slot in slots), self.spill]

    def _add(self, terms: list[Any], axis: int = -2) -> Any:
        """`axis` runs over the rows."""
        *table, spill = terms
        sums = table[0].sum(axis - 1) if table[0].ndim > spill.ndim else sum(table[1:], table[0])
        rows = ..., self.spill_row, *[slice(None)] * (-1 - axis)
        return sums.at[rows].add(spill) if self.spill_row.size else sums


def take(x: X, index: Numbers, axis: int = -2) -> X:
    """The entries `index` along an axis, which is by default the one before the lanes."""
    axis %= x.ndim
    place = *[slice(None)] * axis, index
    if isinstance(x, np.ndarray):
        return x[place]
    if isinstance(index, np.ndarray) and np.array_equal(index, np.arange(x.shape[axis])):
        return x
    if isinstance(index, np.ndarray) and 0 < index.size <= MOST_SLICED:
        low, high = int(index.min()), int(index.max())
        rows = lax.slice_in_dim(x, low, high + 1, max(high - low, 1), axis)
        rows = rows if index.flat[0] == low else jnp.flip(rows, axis)
        rows = jnp.broadcast_to(rows, (*x.shape[:axis], index.size, *x.shape[axis + 1 :]))
        return rows.reshape(*x.shape[:axis], *index.shape, *x.shape[axis + 1 :])
    return x.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sparse_matrix(
    rows: int, row: np.ndarray, column: ArrayLike, channel: np.ndarray, scale: ArrayLike
) -> SparseMatrix:
    """The matrix with these entries. Those that differ only in scale are merged."""
    row, column, channel, scale = np.broadcast_arrays(row, column, channel, scale)
    order = np.lexsort((channel, row.astype(np.int64) * (column.max(initial=0) + 1) + column))
    row, column, channel = (a[order].astype(np.int32) for a in (row, column, channel))
    fresh = np.ones(row.size, bool)
    fresh[1:] = (np.diff(row) != 0) | (np.diff(column) != 0) | (np.diff(channel) != 0)
    scale = np.bincount(np.cumsum(fresh) - 1, scale[order]).astype(float)
    row, column, channel = row[fresh], column[fresh], channel[fresh]
    lengths = np.bincount(row, minlength=rows)
    width = int(lengths.max(initial=1))
    if width * rows > PADDED:
        longer = rows - np.cumsum(np.bincount(lengths))
        width = int(np.count_nonzero(longer * SPILL_COST > rows))
    slot = np.arange(row.size) - (np.cumsum(lengths) - lengths)[row]
    fits = slot < width

    def table(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((width, rows), values.dtype)
        padded[slot[fits], row[fits]] = values[fits]
        return padded

    parts = column, channel, scale
    spill = Entries(*(a[~fits] for a in parts))
    return SparseMatrix(Entries(*map(table, parts)), spill, row[~fits])
