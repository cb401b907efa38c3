"""A small model's equation, written out term by term.

Its arrays become NumPy arrays of elements, which are indexed and summed while tracing. One formula
is then straight arithmetic for a small model, without zeros and ones, and array code for a large.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Numbers, Real
from ..._jax.tuning.barrier import stored

MOST_ORDERS = 7  # longer series are handled whole, so that compile time grows slowly with the order
MOST_PRODUCTS = 1500  # in one evaluation; with more, compiling takes longer than it saves

Entry: TypeAlias = "Element | float"  # a known number stays one


class Element:
    """A vector over the lanes."""

    def __init__(self, value: Array) -> None:
        self.value = value
        self.products: dict[Entry, Element] = {}  # so that a formula may repeat one at no cost

    def __add__(self, other: Entry) -> Entry:
        return self if _is(other, 0) else Element(self.value + _plain(other))

    def __mul__(self, other: Entry) -> Entry:
        if _is(other, 0) or _is(other, 1):
            return self if other else 0.0
        if other not in self.products:
            self.products[other] = Element(self.value * _plain(other))
        return self.products[other]

    def __sub__(self, other: Entry) -> Entry:
        return self if _is(other, 0) else Element(self.value - _plain(other))

    def __rsub__(self, other: Entry) -> Entry:
        return Element(-self.value) + other

    def __rtruediv__(self, other: Entry) -> Entry:
        return Element(_plain(other) / self.value)

    __radd__, __rmul__ = __add__, __mul__


def _is(other: Entry, number: float) -> bool:
    return not isinstance(other, Element) and other == number


def _plain(element: Entry) -> Array | float:
    return element.value if isinstance(element, Element) else float(element)


def evaluate(
    formula: Callable[..., Any], now: Any, psi: Array, products: float, known: Real, rows: bool
) -> Any:
    """The arrays `formula(now, psi)`, which takes about that many `products`. `known` holds each
    rate that is a plain number, and else NaN. A caller that accepts `rows` is spared a copy."""
    if len(psi) > MOST_ORDERS or products > MOST_PRODUCTS:
        return stored(formula(now, psi))
    now, elements = jax.tree.map(_split, (now, psi))
    now = now._replace(rates=np.where(np.isnan(known), now.rates, known))
    return [(_rows if rows else _join)(part, psi) for part in formula(now, elements)]


def _split(array: Numbers) -> np.ndarray:
    """The lane axis stays, with length 1, and known numbers stay numbers."""
    if isinstance(array, np.ndarray):
        return array.astype(object)
    rows = jnp.unstack(array.reshape(-1, array.shape[-1]))
    return np.array([Element(row) for row in rows], object).reshape(*array.shape[:-1], 1)


def _vector(element: Entry, like: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(_plain(element), like.dtype), like.shape[-1])


def _rows(elements: np.ndarray, like: Array) -> list[Array | None]:
    return [None if _is(x, 0) else _vector(x, like) for x in elements.flat]


def _join(elements: np.ndarray, like: Array) -> Array:
    """The array of `elements`, with the lanes and type of `like`."""
    rows = [_vector(x, like) for x in elements.flat]
    return stored(jnp.concatenate(stored(rows))).reshape(*elements.shape[:-1], like.shape[-1])


def kept(array: Any) -> Any:
    """As `stored`, for elements that many others read. It leaves an ordinary array alone."""
    if not isinstance(array, np.ndarray):
        return array
    found = [Element(stored(x.value)) if isinstance(x, Element) else x for x in array.flat]
    return np.array(found, object).reshape(array.shape)


def stack(rows: Sequence[Numbers]) -> Any:
    """Stack arrays, or arrays of elements."""
    return (np if all(isinstance(row, np.ndarray) for row in rows) else jnp).stack(rows)
