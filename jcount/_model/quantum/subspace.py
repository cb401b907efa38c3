"""The part of the Hilbert space that a start can reach.

A symmetry, such as that of atoms which decay collectively, may keep the state out of the rest.
Rounding would let a little of it in, and that little would swamp the high cumulants at long times.
"""

from collections.abc import Sequence

import numpy as np

from .operators import Sparse

MOST_LEVELS = 128  # for which the search, which is dense, takes under a second
ROUNDING = 1000 * np.finfo(float).eps  # of its terms, below which an entry is taken for 0
FILL = 2  # times the entries of the operators, past which the smaller space is the dearer one
SMALL = 16  # levels, up to which even dense operators cost little


def span(operators: Sequence[Sparse], start: np.ndarray) -> np.ndarray | None:
    """Orthonormal columns that span the least space which holds `start`, and which the `operators`
    map into itself. None if it is spanned by levels, since those are kept apart exactly."""
    levels = len(start)
    if levels > MOST_LEVELS:
        return None
    V, done = _extended(np.zeros((levels, 0), complex), start, abs(start)), 0
    while done < V.shape[1] < levels:
        fresh, done = V[:, done:], V.shape[1]
        for A in operators:
            V = _extended(V, A @ fresh, abs(A) @ abs(fresh))
    return None if V.any(1).sum() == V.shape[1] else V


def reachable(operators: Sequence[Sparse], start: np.ndarray) -> np.ndarray | None:
    """A basis of that `span`, if it is worth having."""
    if (V := span(operators, start)) is None:
        return None
    # The projections of the levels make a basis that is as sparse as the symmetry allows.
    sparse = _extended(V[:, :0], V @ V.conj().T, np.ones((len(V), len(V))))
    entries = sum(restricted(A, sparse).nnz - FILL * A.nnz for A in operators)
    return sparse if sparse.shape == V.shape and (entries <= 0 or V.shape[1] <= SMALL) else None


def _extended(V: np.ndarray, vectors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`V` with what is new in the columns of `vectors`, whose rounding is that of their `terms`."""
    for x, sizes in zip(vectors.T, terms.T, strict=True):
        if x.any() and V.shape[1] < len(V):
            sizes = sizes + abs(V) @ (sizes @ abs(V))
            for _ in range(2):  # the second pass removes the rounding of the first
                x = x - V @ (x.conj() @ V).conj()
            if (x := np.where(abs(x) > ROUNDING * sizes, x, 0)).any():
                V = np.column_stack([V, x / np.linalg.norm(x)])
    return V


def restricted(matrix: "np.ndarray | Sparse", V: np.ndarray) -> Sparse:
    """V† `matrix` V, as a sparse matrix."""
    from scipy import sparse

    found, terms = V.conj().T @ (matrix @ V), abs(V).T @ (abs(matrix) @ abs(V))
    return sparse.csr_array(np.where(abs(found) > ROUNDING * terms, found, 0))
