"""Reading a user's matrices and kets, whichever library they come from."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from ..._jax.context import is_traced

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"
MAX_LEVELS = 2000  # the density matrix then has four million elements
ROUNDINGS = 100  # of its largest entry, by which a matrix may miss being Hermitian


def is_matrix(value: object) -> bool:
    """Whether it is one matrix, and not a list of matrices or a pair with a coefficient."""
    if not isinstance(value, list | tuple):
        axes = len(getattr(value, "shape", ()))
        return axes == 2 or (axes > 2 and _is_qarray(value))  # a batch is no list of terms
    row = value[0] if value else None
    if isinstance(row, list | tuple):
        return bool(row) and not isinstance(row[0], list | tuple) and not is_matrix(row[0])
    return len(getattr(row, "shape", ())) == 1


def is_function(value: object) -> TypeGuard[Callable[..., object]]:
    """Whether it is a plain function. The operators of QuTiP can be called too."""
    return (
        callable(value) and not hasattr(value, "shape") and not hasattr(value, "replace_arguments")
    )


def _is_qarray(value: object) -> bool:
    """Whether it is an array of dynamiqs."""
    return hasattr(value, "to_numpy") and hasattr(value, "vectorized")


def read_array(value: Any, what: str) -> "np.ndarray | Sparse":
    """A NumPy array or a SciPy sparse one, of finite complex numbers in their own precision."""
    from scipy import sparse  # a slow import, which classical models seldom need

    if hasattr(value, "data_as"):  # QuTiP
        if value.type not in ("oper", "ket", "scalar"):
            raise ValueError(f"{what} is a QuTiP {value.type}. Give an operator or a ket.")
        # A conversion inside QuTiP would drop the entries below 1e-14.
        value = value.data_as(None)
    elif callable(value):
        raise ValueError(
            f"{what} is a {type(value).__name__}, which depends on time. Give constant matrices "
            "with coefficients or rates, or a function (t, p) that is written with jax.numpy."
        )
    if is_traced(value):
        raise ValueError(
            f"{what} is being traced by JAX. Give a NumPy array, and put each parameter in a "
            'coefficient or a rate, as in (sigma_x, "Omega"), or give a function (t, p).'
        )
    if _is_qarray(value) and value.vectorized:
        raise ValueError(f"{what} is vectorized, as a superoperator is. Give an operator or a ket.")
    if _is_qarray(value) and math.prod(value.shape[:-2]) != 1:
        raise ValueError(
            f"{what} is a batch of shape {value.shape[:-2]}, and a model is one system. Put what "
            "varies in a parameter and use jc.sweep, or build one model for each member."
        )
    if hasattr(value, "to_numpy"):
        value = value.to_numpy().reshape(value.shape[-2:])
    try:
        array = value if sparse.issparse(value) else np.asarray(value)
        array = array.astype(np.complex64 if array.dtype.char in "fF" else complex)
    except (TypeError, ValueError):
        raise ValueError(f"{what} is {value!r:.80}. Give a matrix of numbers.") from None
    if not np.isfinite(sparse.coo_array(array).data if sparse.issparse(array) else array).all():
        raise ValueError(f"{what} holds NaN or inf. Give finite numbers.")
    return array


class Space:
    """What the matrices of one model have in common, as far as those read so far tell."""

    def __init__(self, levels: int = 0, dims: tuple[int, ...] = ()) -> None:
        self.levels, self.dims = levels, dims

    def admit(self, value: object, what: str) -> tuple[int, ...]:
        """The sizes of the tensor factors of `value`, which must be those of the others. An array
        has none, and nor has an object that was made from one without `dims`."""
        dims = getattr(value, "dims", ())
        found: tuple[int, ...] = ()
        for side in dims if hasattr(value, "data_as") else [dims]:  # QuTiP has rows and columns
            sizes = tuple(int(n) for n in side if isinstance(n, int | np.integer) and n > 1)
            if len(sizes) > 1:
                found, self.dims = sizes, self.dims or sizes
                if sizes != self.dims:
                    raise ValueError(
                        f"{what} has the dims {list(sizes)}, where the model has "
                        f"{list(self.dims)}. Write every tensor product in the same order."
                    )
        return found

    def matrix(self, value: object, what: str) -> Sparse:
        """A square sparse matrix. It keeps its `dims`, for a model that is built again from it."""
        from scipy import sparse

        array = read_array(value, what)
        if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.shape[0]:
            raise ValueError(f"{what} has shape {array.shape}. Give a square matrix.")
        self.levels = self.levels or array.shape[0]
        if array.shape[0] != self.levels:
            raise ValueError(
                f"{what} has shape {array.shape}, but the model's first matrix has shape "
                f"{(self.levels, self.levels)}. Give all operators on the same space."
            )
        if self.levels > MAX_LEVELS:
            raise ValueError(
                f"{what} has {self.levels:,} levels, past the limit of {MAX_LEVELS:,}. "
                "Keep fewer levels."
            )
        matrix = sparse.csr_array(array)
        matrix.eliminate_zeros()
        matrix.dims = self.admit(value, what)
        return matrix


def hermitian_parts(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """The Hermitian A and B with `matrix` = A + iB. B is 0 if it is only rounding."""
    allowed = ROUNDINGS * np.finfo(matrix.dtype).eps * abs(matrix).max()
    matrix = matrix.astype(complex)
    adjoint = matrix.conj().T
    skew = (matrix - adjoint) / 2j
    return (matrix + adjoint) / 2, skew * (abs(skew).max() > allowed)


def read_density_matrix(value: object, space: Space) -> np.ndarray:
    """ρ at the start, from the index of a level, a ket or a density matrix."""
    levels = space.levels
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
    space.admit(value, "`initial`")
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
