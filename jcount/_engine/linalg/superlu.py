"""SciPy's sparse LU, called from a compiled program.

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

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

KEPT = 4  # matrices: each thread of a sweep may use two in turn
MOST_ENTRIES = 20_000_000  # in the factors that are kept while others are made: 240 MB
PIVOT = 0.1  # of its column, down to which a diagonal entry is taken, since it fills in less

Solver = Callable[[Array], Array]


class _Factors(NamedTuple):
    """Those of one lane, whose rows were multiplied by `scale`. None if it is singular."""

    lu: "SuperLU | None"
    scale: np.ndarray


_kept: collections.deque[tuple[tuple[np.ndarray, ...], list[_Factors]]] = collections.deque([], KEPT)


def inverses(
    row: Array, column: Array, values: Array, n: int, pivoting: bool = True
) -> tuple[Solver, Solver]:
    """Of the matrix with the entries `values` [entry, lane], and of its transpose. A place may
    repeat. Without `pivoting` the diagonal must dominate each column. A singular lane is NaN."""

    def solve(transposed: bool, b: Array) -> Array:
        host = functools.partial(_solve, n, pivoting, transposed)
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        return jax.pure_callback(host, like, row, column, values, b, vmap_method="sequential")

    return functools.partial(solve, False), functools.partial(solve, True)


def forget() -> None:
    _kept.clear()


def _solve(n: int, pivoting: bool, transposed: bool, *arrays: Array) -> np.ndarray:
    *matrix, b = map(np.asarray, arrays)
    found = np.full_like(b, np.nan)
    for lane, (lu, scale) in enumerate(_factors(n, pivoting, *matrix)):
        if lu is not None and transposed:
            found[:, lane] = lu.solve(b[:, lane], "T") * scale
        elif lu is not None:
            found[:, lane] = lu.solve(b[:, lane] * scale)
    return found


def _factors(n: int, pivoting: bool, *matrix: np.ndarray) -> list[_Factors]:
    kept = list(_kept)
    for earlier, factors in reversed(kept):
        if all(map(_is_same, earlier[::-1], matrix[::-1])) and len(factors[0].scale) == n:
            return factors
    if sum(x.lu.nnz for _, factors in kept for x in factors if x.lu) > MOST_ENTRIES:
        forget()
    kept, earlier, factors = [], (), []  # so that what is forgotten is freed now
    row, column, values = matrix
    factors = [_factorise(n, pivoting, row, column, lane) for lane in values.T]
    _kept.append((tuple(map(np.copy, matrix)), factors))
    return factors


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.dtype == b.dtype and a.shape == b.shape and a.tobytes() == b.tobytes()


def _factorise(
    n: int, pivoting: bool, row: np.ndarray, column: np.ndarray, values: np.ndarray
) -> _Factors:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    matrix, scale = csc_array((values, (row, column)), (n, n)), np.ones(n, values.real.dtype)
    matrix.eliminate_zeros()
    if not np.isfinite(values).all():
        return _Factors(None, scale)
    try:
        if not pivoting:
            return _Factors(splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}), scale)
        # Pivots are chosen among rows of equal size, so a fast process cannot take them all.
        size = abs(matrix).max(1).toarray().ravel()
        scale /= np.where(size > 0, size, 1)
        matrix.data *= scale[matrix.indices]
        return _Factors(splu(matrix, "COLAMD", PIVOT), scale)
    except RuntimeError:  # it is singular
        return _Factors(None, scale)
