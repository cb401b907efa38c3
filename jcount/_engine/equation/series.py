"""Arithmetic on truncated Taylor series. Axis 0 holds the coefficients f⁽ᵏ⁾/k!."""

import functools
import operator
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers, Real
from ..._jax.tuning.barrier import stored
from ..cpu.unrolled import MOST_ORDERS, stack


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def along(values: np.ndarray, like: Array) -> Array:
    """One number for each order, shaped to multiply the series `like`."""
    return jnp.asarray(values, like.real.dtype).reshape(-1, *[1] * (like.ndim - 1))


def constant(value: Array, length: int) -> Array:
    """The series whose only coefficient is `value`."""
    return jnp.concatenate([value[None], jnp.zeros((length - 1, *value.shape), value.dtype)])


def with_first(a: Array, value: Real) -> Array:
    """`a` with another coefficient of order 0."""
    return jnp.concatenate([jnp.broadcast_to(value, a.shape[1:])[None].astype(a.dtype), a[1:]])


def coefficient(a: Array, b: Array, order: Array | int) -> Array:
    """One coefficient of (a − a₀) b, which needs only the lower ones of b."""
    padded = jnp.concatenate([b[::-1], jnp.zeros_like(b)])
    return (a[1:] * lax.dynamic_slice_in_dim(padded, len(b) - order, len(b) - 1)).sum(0)


def product(a: Numbers, b: Numbers, first: int = 0) -> Array:
    """a b, leaving out the coefficients of a below the order `first`."""
    length = len(a)
    if length <= MOST_ORDERS:
        rows = [add_up(a[j] * b[k - j] for j in range(first, k + 1)) for k in range(first, length)]
        return stack([0 * (a[0] * b[0])] * first + rows)
    padded = stored(jnp.concatenate([jnp.zeros_like(b), b]))
    return stored(add_up(a[j] * padded[length - j : 2 * length - j] for j in range(first, length)))


def _recur(start: Array, a: Array, rule: Callable[[Array | int, Array], Array]) -> Array:
    """The series x with x₀ = `start` and xₖ = rule(k, Σ aⱼ xₖ₋ⱼ over j ≥ 1)."""
    if len(a) <= MOST_ORDERS:
        x = [start]
        for k in range(1, len(a)):
            x.append(rule(k, add_up(a[j] * x[k - j] for j in range(1, k + 1))))
        return stack(x)

    def extend(k: Array, x: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, rule(k, coefficient(a, x, k)), k, 0)

    return lax.fori_loop(1, len(a), extend, constant(start, len(a)))


def quotient(a: Array, b: Array) -> Array:
    """a / b."""
    inverse = 1 / b[0]
    return _recur(a[0] * inverse, b, lambda k, known: (a[k] - known) * inverse)


def exp(a: Array) -> Array:
    """exp(a − a₀)."""
    slopes = a * along(np.arange(len(a)), a)
    return _recur(jnp.ones_like(a[0]), slopes, lambda k, known: known / jnp.asarray(k, a.dtype))


def log(a: Array) -> Array:
    """ln(a / a₀)."""
    orders = np.arange(len(a))
    return quotient(a * along(orders, a), a) / along(np.maximum(orders, 1), a)
