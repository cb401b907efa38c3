"""The part of the Hilbert space that a start can reach.

A symmetry, such as that of atoms which decay collectively, may keep the state out of the rest.
Rounding would let a little of it in, and that little would swamp the high cumulants at long times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

MOST_LEVELS = 512  # for which the search, which is dense, takes under a second
ROUNDING = 1000 * np.finfo(float).eps  # of its terms, below which an entry is taken for 0


def reachable(operators: Sequence[Any], start: np.ndarray) -> np.ndarray | None:
    """Orthonormal columns that span the least space which holds `start`, and which the `operators`
    map into itself. None if it is spanned by levels, since those are kept apart exactly."""
    levels = len(start)
    if levels > MOST_LEVELS:
        return None
    V, done = np.zeros((levels, 0), complex), 0
    candidates = [(x, abs(x)) for x in start.T if x.any()]
    while candidates:
        for x, terms in candidates:
            terms = terms + abs(V) @ (terms @ abs(V))
            for _ in range(2):  # the second pass removes the rounding of the first
                x = x - V @ (x @ V.conj())
            if (x := np.where(abs(x) > ROUNDING * terms, x, 0)).any() and V.shape[1] < levels:
                V = np.column_stack([V, x / np.linalg.norm(x)])
        fresh, done = V.T[done:], V.shape[1]
        candidates = [(A @ v, abs(A) @ abs(v)) for v in fresh for A in operators if done < levels]
    return V if V.any(1).sum() > V.shape[1] else None


def restricted(matrix: Any, V: np.ndarray) -> Any:
    """V† `matrix` V, as a sparse matrix."""
    from scipy import sparse

    found, terms = V.conj().T @ (matrix @ V), abs(V).T @ (abs(matrix) @ abs(V))
    return sparse.csr_array(np.where(abs(found) > ROUNDING * terms, found, 0))
