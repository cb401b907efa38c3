"""Small arrays taken apart into cells, each a vector over the lanes.

A NumPy array of cells is indexed and summed while tracing. The same formula then becomes straight
arithmetic for a small model, with its zeros and ones folded away, and array code for a large one.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .barrier import keep


class Cell:
    """A vector over the lanes."""

    def __init__(self, value: Array) -> None:
        self.value = value

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else Cell(self.value + _plain(other))

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0) or _is(other, 1):
            return self if other else 0.0
        return Cell(self.value * _plain(other))

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else Cell(self.value - _plain(other))

    def __rsub__(self, other: Any) -> Any:
        return Cell(-self.value) + other

    def __rtruediv__(self, other: Any) -> Any:
        return Cell(_plain(other) / self.value)

    __radd__, __rmul__ = __add__, __mul__


def _is(other: Any, number: float) -> bool:
    return not isinstance(other, Cell) and other == number


def _plain(cell: Any) -> Any:
    return cell.value if isinstance(cell, Cell) else float(cell)


def split(array: Any) -> Any:
    """The cells of `array`. The lane axis stays, with length 1, and known numbers stay numbers."""
    if isinstance(array, np.ndarray):
        return array.astype(object)
    rows = jnp.unstack(array.reshape(-1, array.shape[-1]))
    return np.array([Cell(row) for row in rows], object).reshape(*array.shape[:-1], 1)


def join(cells: Any, like: Array) -> Array:
    """The array of `cells`, with the lanes and type of `like`."""
    lanes = like.shape[-1]
    rows = [jnp.broadcast_to(jnp.asarray(_plain(c), like.dtype), lanes) for c in cells.flat]
    return keep(jnp.concatenate(keep(rows))).reshape(*cells.shape[:-1], lanes)


def stack(rows: Sequence[Any]) -> Any:
    """Stack arrays, or arrays of cells."""
    return (np if all(isinstance(row, np.ndarray) for row in rows) else jnp).stack(rows)
