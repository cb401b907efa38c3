"""A small model's equation, written out term by term.

Its arrays become NumPy arrays of elements, which are indexed and summed while tracing. One formula
is then straight arithmetic for a small model, without zeros and ones, and array code for a large.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .barrier import stored

MOST_ORDERS = 7  # longer series are handled whole, so that compile time grows slowly with the order
MOST_PRODUCTS = 1500  # in one evaluation; with more, compiling takes longer than it saves


class Element:
    """A vector over the lanes."""

    def __init__(self, value: Array) -> None:
        self.value = value
        self.products: dict[Any, Element] = {}  # so that a formula may repeat one at no cost

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else Element(self.value + _plain(other))

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0) or _is(other, 1):
            return self if other else 0.0
        if other not in self.products:
            self.products[other] = Element(self.value * _plain(other))
        return self.products[other]

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else Element(self.value - _plain(other))

    def __rsub__(self, other: Any) -> Any:
        return Element(-self.value) + other

    def __rtruediv__(self, other: Any) -> Any:
        return Element(_plain(other) / self.value)

    __radd__, __rmul__ = __add__, __mul__


def _is(other: Any, number: float) -> bool:
    return not isinstance(other, Element) and other == number


def _plain(element: Any) -> Any:
    return element.value if isinstance(element, Element) else float(element)


def evaluate(formula: Callable[..., Any], now: Any, psi: Array, products: float) -> Any:
    """The arrays `formula(now, psi)`, which takes about that many `products`."""
    if len(psi) > MOST_ORDERS or products > MOST_PRODUCTS:
        return stored(formula(now, psi))
    return [_join(part, psi) for part in formula(*jax.tree.map(_split, (now, psi)))]


def _split(array: Any) -> Any:
    """The lane axis stays, with length 1, and known numbers stay numbers."""
    if isinstance(array, np.ndarray):
        return array.astype(object)
    rows = jnp.unstack(array.reshape(-1, array.shape[-1]))
    return np.array([Element(row) for row in rows], object).reshape(*array.shape[:-1], 1)


def _join(elements: Any, like: Array) -> Array:
    """The array of `elements`, with the lanes and type of `like`."""
    lanes = like.shape[-1]
    rows = [jnp.broadcast_to(jnp.asarray(_plain(c), like.dtype), lanes) for c in elements.flat]
    return stored(jnp.concatenate(stored(rows))).reshape(*elements.shape[:-1], lanes)


def stack(rows: Sequence[Any]) -> Any:
    """Stack arrays, or arrays of elements."""
    return (np if all(isinstance(row, np.ndarray) for row in rows) else jnp).stack(rows)
