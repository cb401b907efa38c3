"""SciPy's LU factorisations, called from a compiled program.

The program hands over the matrix with each right-hand side, and the factors of the last few
matrices are kept until it ends. So no call depends on another having been made.
"""

import collections
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from .banded_gth import Solver
from .dissection import dissect

if TYPE_CHECKING:
    from scipy.sparse import csc_array

KEPT = 4  # matrices: each thread of a sweep may use two in turn
MOST_ENTRIES = 20_000_000  # in the factors that are kept while others are made: 240 MB
PIVOT = 1e-3  # of its column, down to which a diagonal entry is taken, so that the order holds

Arrays = tuple[np.ndarray, ...]


class _Factors(NamedTuple):
    """Those of one lane. `solve` takes a right-hand side, and whether to transpose the matrix."""

    solve: Callable[[np.ndarray, bool], np.ndarray]
    entries: int


_SINGULAR = _Factors(lambda b, _: np.nan * b, 0)
_factored = collections.deque[tuple[Arrays, list[_Factors]]]([], KEPT)
_ordered = collections.deque[tuple[Arrays, np.ndarray]]([], KEPT)


def inverses(
    row: Array, column: Array, values: Array, n: int, dense: bool
) -> tuple[Solver, Solver]:
    """Of the matrix with the entries `values` [entry, lane], and of its transpose. A place may
    repeat, and the diagonal is listed. A singular lane is NaN. The factors may be `dense`."""

    def solve(transposed: bool, b: Array) -> Array:
        host = functools.partial(_solve, n, dense, transposed)
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        return jax.pure_callback(host, like, values, row, column, b, vmap_method="sequential")

    return functools.partial(solve, False), functools.partial(solve, True)


def forget() -> None:
    """Free the factors."""
    _factored.clear()


def _solve(n: int, dense: bool, transposed: bool, *arrays: Array) -> np.ndarray:
    values, row, column, b = map(np.asarray, arrays)
    factors = next((x for key, x in list(_factored) if _same(key, (values, row, column))), None)
    if factors is None:
        if sum(x.entries for _, lanes in list(_factored) for x in lanes) > MOST_ENTRIES:
            forget()
        order = None if dense else _order(row, column, n)
        factors = [_factorise(lane, row, column, n, order) for lane in values.T]
        _factored.appendleft(((values.copy(), row.copy(), column.copy()), factors))
    found = [lane.solve(x, transposed) for lane, x in zip(factors, b.T, strict=True)]
    return np.stack(found, 1, dtype=b.dtype)


def _same(first: Arrays, second: Arrays) -> bool:
    pairs = zip(first, second, strict=True)
    return all(a.dtype == b.dtype and np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _order(row: np.ndarray, column: np.ndarray, n: int) -> np.ndarray:
    order = next((x for key, x in list(_ordered) if _same(key, (row, column))), None)
    if order is None:
        _ordered.appendleft(((row.copy(), column.copy()), order := dissect(row, column, n)))
    return order


def _factorise(
    values: np.ndarray, row: np.ndarray, column: np.ndarray, n: int, order: np.ndarray | None
) -> _Factors:
    from scipy.sparse import csc_array

    if not np.isfinite(values).all():
        return _SINGULAR
    matrix = csc_array((values, (row, column)), (n, n))
    # Pivots are chosen among rows of equal size, so a fast process cannot take them all.
    size = abs(matrix).max(1).toarray().ravel()
    scale = 1 / np.where(size > 0, size, 1)
    matrix.data *= scale[matrix.indices]
    solve, entries = _by_lapack(matrix) if order is None else _by_superlu(matrix, order)
    return _Factors(lambda b, T: solve(b, T) * scale if T else solve(b * scale, T), entries)


def _by_superlu(matrix: "csc_array", order: np.ndarray) -> _Factors:
    from scipy.sparse.linalg import splu

    try:
        lu = splu(matrix[order][:, order], "NATURAL", PIVOT, options={"SymmetricMode": True})
    except RuntimeError:
        return _SINGULAR
    place = np.argsort(order)
    return _Factors(lambda b, T: lu.solve(b[order], "NT"[T])[place], lu.nnz)


def _by_lapack(matrix: "csc_array") -> _Factors:
    from scipy.linalg import get_lapack_funcs

    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
    lu, pivots, zero = getrf(matrix.toarray("F"), overwrite_a=True)
    return _SINGULAR if zero else _Factors(lambda b, T: getrs(lu, pivots, b, int(T))[0], lu.size)
