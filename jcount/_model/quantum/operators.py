"""Reading a user's matrices and kets, whichever library they come from."""

from typing import Any

import jax
import numpy as np

MAX_LEVELS = 2000  # the density matrix then has four million elements
ROUNDINGS = 100  # of its largest entry, by which a matrix may miss being Hermitian


def is_matrix(value: Any) -> bool:
    """Whether it is one matrix, and not a list of matrices or a pair with a coefficient."""
    if not isinstance(value, list | tuple):
        return len(getattr(value, "shape", ())) == 2
    row = value[0] if value else None
    if isinstance(row, list | tuple):
        return bool(row) and not isinstance(row[0], list | tuple) and not is_matrix(row[0])
    return len(getattr(row, "shape", ())) == 1


def read_array(value: Any, what: str) -> Any:
    """A NumPy array or a SciPy sparse one, of finite complex numbers in their own precision."""
    from scipy import sparse  # a slow import, which classical models seldom need

    if hasattr(value, "data_as"):  # QuTiP
        if value.type not in ("oper", "ket", "scalar"):
            raise ValueError(f"{what} is a QuTiP {value.type}. Give an operator or a ket.")
        value = value.to("csr").data_as("csr_matrix")
    elif callable(value):
        raise ValueError(
            f"{what} is a {type(value).__name__}, which depends on time. Give constant matrices, "
            "and write the dependence in their coefficients or rates."
        )
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
        raise ValueError(
            f"{what} is being traced by JAX. Give a NumPy array, and put each parameter in a "
            'coefficient or a rate, as in (sigma_x, "Omega").'
        )
    if hasattr(value, "to_numpy"):  # dynamiqs
        value = value.to_numpy()
    try:
        array = value if sparse.issparse(value) else np.asarray(value)
        array = array.astype(np.complex64 if array.dtype.char in "fF" else complex)
    except (TypeError, ValueError):
        raise ValueError(f"{what} is {value!r:.80}. Give a matrix of numbers.") from None
    if not np.isfinite(sparse.coo_array(array).data if sparse.issparse(array) else array).all():
        raise ValueError(f"{what} holds NaN or inf. Give finite numbers.")
    return array


def read_matrix(value: Any, what: str, levels: int | None = None) -> Any:
    """A square sparse matrix, of that many `levels` if they are given."""
    from scipy import sparse

    array = read_array(value, what)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.shape[0]:
        raise ValueError(f"{what} has shape {array.shape}. Give a square matrix.")
    if array.shape[0] != (levels or array.shape[0]):
        raise ValueError(
            f"{what} has shape {array.shape}, but the model's first matrix has shape "
            f"{(levels, levels)}. Give all operators on the same space."
        )
    if array.shape[0] > MAX_LEVELS:
        raise ValueError(
            f"{what} has {array.shape[0]:,} levels, past the limit of {MAX_LEVELS:,}. "
            "Keep fewer levels."
        )
    matrix = sparse.csr_array(array)
    matrix.eliminate_zeros()
    return matrix


def hermitian_parts(matrix: Any) -> tuple[Any, Any]:
    """The Hermitian A and B with `matrix` = A + iB. B is 0 if it is only rounding."""
    allowed = ROUNDINGS * np.finfo(matrix.dtype).eps * abs(matrix).max()
    matrix = matrix.astype(complex)
    adjoint = matrix.conj().T
    skew = (matrix - adjoint) / 2j
    return (matrix + adjoint) / 2, skew * (abs(skew).max() > allowed)


def read_density_matrix(value: Any, levels: int) -> np.ndarray:
    """ρ at the start, from the index of a level, a ket or a density matrix."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        if not 0 <= value < levels:
            raise ValueError(f"`initial` is {value}, but the levels run from 0 to {levels - 1}.")
        return np.diag(1.0 * (np.arange(levels) == value))
    array = read_array(value, "`initial`")
    array = np.asarray(array.toarray() if hasattr(array, "toarray") else array, complex)
    is_ket = array.shape in ((levels,), (levels, 1))
    if not is_ket and array.shape != (levels, levels):
        raise ValueError(
            f"`initial` has shape {array.shape}. Give the index of a level, a ket of {levels} "
            f"entries, or a density matrix of shape {(levels, levels)}."
        )
    return np.outer(array, array.conj()) if is_ket else array


def check_density_matrix(rho: np.ndarray, tolerance: float) -> None:
    """Refuse a start that is no state."""
    if abs(rho - rho.conj().T).max() > tolerance:
        fault = "is not Hermitian"
    elif abs(rho.trace() - 1) > tolerance:
        fault = f"has the trace {rho.trace().real:.9g}, not 1 (for a ket, that is its squared norm)"
    elif (least := np.linalg.eigvalsh(rho)[0]) < -tolerance:
        fault = f"has the negative eigenvalue {least:.3g}"
    else:
        return
    raise ValueError(
        f"`initial` is no density matrix: it {fault}. Give a normalised ket or density matrix."
    )
