"""Checking a covariance matrix, and whitening by it."""

import numpy as np

from .rows import reals

NULL = 1e-11  # an eigenvalue of the correlation matrix this far below the largest is rounding
ROUNDING = 1e-5  # what a matrix printed to six digits may be off by
MARGIN = 10  # an eigenvalue is rounding unless it is this many times the size of a negative one


def _correlation(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that vary, their errors, and their correlation matrix."""
    live = np.flatnonzero(np.diag(covariance) > 0)
    errors = np.sqrt(np.diag(covariance)[live])
    return live, errors, covariance[np.ix_(live, live)] / errors / errors[:, None]


def read_covariance(given: object, size: int) -> np.ndarray:
    """The user's matrix for `size` rows, checked and made exactly symmetric."""
    matrix = np.atleast_2d(reals(given, "The covariance"))
    if matrix.shape != (size, size):
        raise ValueError(
            f"The covariance has shape {matrix.shape}, but there are {size} values. "
            f"Give a {size} × {size} matrix, in the order of the keys, with time running fastest."
        )
    variances = np.diag(matrix)
    if variances.min() < 0 or not variances.any():
        raise ValueError(f"The covariance has {variances.min():g} on its diagonal. Give variances.")
    errors = np.sqrt(variances)
    if (abs(matrix - matrix.T) > ROUNDING * np.outer(errors, errors)).any():
        raise ValueError("The covariance is not symmetric. Give both triangles of the matrix.")
    matrix = (matrix + matrix.T) / 2
    spectrum = np.linalg.eigvalsh(_correlation(matrix)[2])
    if spectrum[0] < -ROUNDING * spectrum[-1] or matrix[variances == 0].any():
        raise ValueError(
            "The covariance gives some combination of the values a negative variance. "
            "Check its entries, and give them with more digits."
        )
    return matrix


def whitening(covariance: np.ndarray) -> np.ndarray:
    """W with W C Wᵀ = 1, with a row for each direction in which the values vary."""
    live, errors, correlation = _correlation(covariance)
    basis = np.eye(live.size)
    if np.count_nonzero(correlation) > live.size:
        spectrum, vectors = np.linalg.eigh(correlation)
        keep = spectrum > max(NULL * spectrum[-1], -MARGIN * spectrum[0])
        basis = (vectors[:, keep] / np.sqrt(spectrum[keep])).T[::-1]
    matrix = np.zeros((len(basis), len(covariance)))
    matrix[:, live] = basis / errors
    return matrix
