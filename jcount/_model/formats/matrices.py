"""A generator matrix as a family of jumps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..jumps import Jump, Label
from ..quantum.operators import Sparse
from ..structure.states import States
from ..terms.reader import real_array

ROUNDING = 1e-5  # of a sum that should vanish, beside its terms


def _entries(given: object, what: str) -> Sparse:
    from scipy import sparse

    matrix: Sparse = given if sparse.issparse(given) else real_array(given, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{what} has shape {matrix.shape}. Give a square matrix.")
    found = sparse.csr_array(matrix, copy=True)
    found.sum_duplicates()
    found.data = real_array(found.data, what)
    found.eliminate_zeros()
    return found


def _orientation(matrix: Sparse, by: str | None) -> str:
    def vanishes(axis: int) -> bool:
        return bool((abs(matrix.sum(axis)) <= ROUNDING * abs(matrix).sum(axis)).all())

    fitting = [name for axis, name in enumerate(("columns", "rows")) if vanishes(axis)]
    if by is None and len(fitting) == 1:
        return fitting[0]
    if by not in ("columns", "rows"):
        cause = "Both its rows and its columns" if fitting else "Neither its rows nor its columns"
        raise ValueError(
            f"{f'{cause} sum to zero' if by is None else f'by is {by!r}'}. Give by='columns' if "
            "generator[i, j] is the rate j → i, or by='rows' if it is i → j."
        )
    if by not in fitting and matrix.diagonal().any():
        hint = f"Its {fitting[0]} do: give by={fitting[0]!r}" if fitting else "Correct its diagonal"
        raise ValueError(f"The generator's {by} do not sum to zero. {hint}.")
    return by


def read(
    generator: object, count: object, by: str | None, names: Sequence[Label] | None
) -> tuple[list[Jump], Sequence[Label]]:
    """The jumps of a generator, and its states."""
    matrix = _entries(generator, "The generator")
    n, by = matrix.shape[0], _orientation(matrix, by)
    names = range(n) if names is None else names
    if len(names) != n:
        raise ValueError(f"There are {len(names)} states for a generator of size {n}.")
    states, entries = States([], names), matrix.tocoo()
    moves = entries.row != entries.col
    row, column, rates = entries.row[moves], entries.col[moves], entries.data[moves]
    source, target = (column, row) if by == "columns" else (row, column)
    for j in np.flatnonzero(rates < 0)[:1]:
        raise ValueError(
            f"generator[{row[j]}, {column[j]}] is {rates[j]:g}. A rate cannot be negative."
        )

    def weights(given: object) -> Any:
        if isinstance(given, Mapping) and all(isinstance(key, str) for key in given):
            return {name: weights(part) for name, part in given.items()}
        if isinstance(given, Mapping):
            found = np.zeros(rates.size)
            for pair, weight in given.items():
                start, end = states.index(list(pair), "`count`")
                chosen = (source == start) & (target == end)
                if not chosen.any():
                    raise ValueError(f"`count` names {pair[0]} → {pair[1]}, which has no rate.")
                found[chosen] = real_array(weight, "A weight")
            return found
        if np.isscalar(given):
            return given
        table = _entries(given, "`count`")
        if table.shape != matrix.shape:
            raise ValueError(f"`count` has shape {table.shape}, and the generator {matrix.shape}.")
        found = table[row, column] if rates.size else rates
        if table.nnz and not found.any() or table.diagonal().any() and table.nnz < n * n:
            raise ValueError(
                f"`count` has weights where the generator has no jump. Lay it out by {by} too; "
                "for a jump to the same state use jc.Jump."
            )
        return found

    return [Jump(source, target, 1.0, weights(count), factor=rates)], names
