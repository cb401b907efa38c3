"""Many small nonnegative matrices at once, with their scales kept as logarithms.

In this package a distribution is a row, and entry [i, j] of a matrix leads from i to j, as in the
literature on hidden Markov models. The last axis of an array runs over the matrices.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Real
from .._jax.control import most
from .._jax.product import termwise_product

UNROLLED = 8  # up to this size, a product written term by term beats XLA's batched one
GROUP = 8  # iterations of `repeat` that are skipped, or computed again in a gradient, together
MAX_REPEATS = 128  # squarings, enough for a rate × time of 1e38
LARGEST_EXPONENT = 709.0  # of a float64, so that 0 × exp(…) stays 0

Carry = TypeVar("Carry")


class Scaled(NamedTuple):
    """The matrices `matrix[:, :, k] × exp(log[k])`. Operators may have a `log` for each column."""

    matrix: Array
    log: Array

    def times(self, matrix: Array, log: Real = 0.0) -> "Scaled":
        """The products with `matrix × exp(log)`, rescaled."""
        return rescaled(product(self.matrix, matrix), self.log + log)

    def take(self, index: Array) -> "Scaled":
        return Scaled(take(self.matrix, index), take(self.log, index))


def take(array: Array, index: Array) -> Array:
    """The entries `index` of the last axis."""
    if array.shape[-1] == 1:  # the gradient of a broadcast is far cheaper than that of a gather
        return jnp.broadcast_to(array, (*array.shape[:-1], len(index)))
    if array.shape[-1] <= UNROLLED:
        first, *rest = (
            x[..., None] * (index == k) for k, x in enumerate(jnp.unstack(array, axis=-1))
        )
        return sum(rest, first)
    return jnp.take(array, index, axis=-1, mode="clip")


def product(left: Array, right: Array) -> Array:
    if len(right) > UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", left, right)
    return termwise_product(left, right)


def largest(x: Array) -> Array:
    """Along the first axis, without derivatives. XLA's reductions are slow over a short one."""
    x = lax.stop_gradient(x)
    return functools.reduce(jnp.maximum, jnp.unstack(x)) if len(x) <= UNROLLED else x.max(0)


def total(x: Array) -> Array:
    """The same for the sum."""
    return functools.reduce(jnp.add, jnp.unstack(x)) if len(x) <= UNROLLED else x.sum(0)


def rescaled(matrix: Array, log: Real = 0.0) -> Scaled:
    """With the largest entry of each matrix at 1. The scale is a constant to derivatives."""
    size = largest(largest(abs(matrix)))
    size = jnp.where(size > 0, size, 1)
    return Scaled(matrix * (1 / size), jnp.log(size) + log)


def repeat(body: Callable[[Carry], Carry], carry: Carry, count: Array) -> Carry:
    """Apply `body` `count` times. Unlike a while loop, this can be differentiated in reverse."""

    def once(carry: Carry, i: Array) -> tuple[Carry, None]:
        return lax.cond(i < count, body, lambda same: same, carry), None

    @jax.checkpoint
    def several(carry: Carry, first: Array) -> Carry:
        return lax.scan(once, carry, first + jnp.arange(GROUP))[0]

    def group(carry: Carry, first: Array) -> tuple[Carry, None]:
        return lax.cond(first < count, several, lambda same, _: same, carry, first), None

    found = lax.scan(group, carry, jnp.arange(0, MAX_REPEATS, GROUP))[0]
    return jax.tree.map(lambda x: x * jnp.where(count <= MAX_REPEATS, 1, jnp.nan), found)


def binary_digits(whole: Array) -> Array:
    """How many the largest of some whole numbers has."""
    return most(jnp.frexp(lax.stop_gradient(whole).max())[1])


def last_digit(whole: Array) -> tuple[Array, Array]:
    """Whether each whole number is odd, and its half. They are floats, to pass 2⁶³."""
    half = lax.stop_gradient(jnp.floor(whole / 2))
    return whole > 2 * half, half
