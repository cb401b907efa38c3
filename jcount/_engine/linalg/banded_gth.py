"""Gaussian elimination on a banded generator, without subtraction.

The matrix is diag(leak + escape) − gains, so its columns sum to the leak. Each pivot is rebuilt
from that sum (Grassmann, Taksar and Heyman), and no slow rate is lost beside a fast one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..equation.tables import Band

UNROLLED = 8  # pivots in one turn of a loop: more would save few launches, and compile slowly

Solver = Callable[[Array], Array]


def eliminate(band: Band, width: int, gains: Array, leak: Array) -> Solver:
    """Factorise, and return the solver. `gains` holds the band's channels; all have lanes last."""
    n, lanes = leak.shape
    assert band.slots is not None
    slots = band.slots.total(gains).astype(jnp.result_type(gains, leak))
    corner = slots[: width * width].reshape(width, width, lanes)
    borders = slots[width * width :].reshape(n, 2, width, lanes)

    def ahead(x: Array, filler: float) -> tuple[Array, Array]:
        """The first states, and those that enter the window as others are eliminated."""
        x = jnp.concatenate([x[band.order], jnp.full((width, lanes), filler)], dtype=slots.dtype)
        return x[:width], x[width:]

    def remove(
        window: tuple[Array, Array], entering: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        (gain, leaks), ((row, column), new_leak) = window, entering
        out = jnp.concatenate([gain[1:, 0], row[:1]])
        into = jnp.concatenate([gain[0, 1:], column[:1]])
        inverse = 1 / (leaks[0] + out.sum(0))
        top = jnp.concatenate([gain[1:, 1:], column[1:, None]], axis=1)
        bottom = jnp.concatenate([row[1:], jnp.zeros_like(row[:1])])
        out = out * inverse
        gain = jnp.concatenate([top, bottom[None]]) + out[:, None] * into
        leaks = jnp.concatenate([leaks[1:], new_leak[None]]) + into * (leaks[0] * inverse)
        return (gain, leaks), (out, into, inverse)

    first, later = ahead(leak, 1)
    shares, returns, inverses = lax.scan(remove, (corner, first), (borders, later))[1]

    def forward(window: Array, entering: tuple[Array, Array]) -> tuple[Array, Array]:
        new, share = entering
        return jnp.concatenate([window[1:], new[None]]) + share * window[0], window[0]

    def backward(window: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        b, into, inverse = row
        x = (b + (into * window).sum(0)) * inverse
        return jnp.concatenate([x[None], window[:-1]]), x

    def solve(b: Array) -> Array:
        first, later = ahead(b, 0)
        _, reduced = lax.scan(forward, first, (later, shares))
        _, x = lax.scan(backward, jnp.zeros_like(first), (reduced, returns, inverses), reverse=True)
        return x[band.place]

    return solve


def invert(gains: Array, leak: Array) -> Solver:
    """As `eliminate`, for the dense `gains` [target, source, lane], by inverting both factors.

    That takes more arithmetic, but a solve is then two products, and not two loops over the states.
    A single inverse would round the two ends of a fast jump apart, and so spoil the flow in it.
    """
    index = jnp.arange(len(leak) + 1, dtype=jnp.int32)[:, None]  # the leak leads to one more state

    def remove(matrix: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        """Gauss and Jordan's step. Before the pivot, its row and column hold the inverses'."""
        own, later = index == k, index > k
        row, column = (lax.dynamic_index_in_dim(matrix, k, axis, False) for axis in (0, 1))
        row = jnp.where(own[:-1], 1, row) / jnp.where(later, column, 0).sum(0)
        column = jnp.where(own, 1, column)
        matrix = jnp.where(own[:, None] | own[:-1], 0, matrix) + column[:, None] * row
        return matrix, (jnp.where(later[:-1], 0, row), jnp.where(later, 0, column)[:-1])

    matrix = jnp.concatenate([gains, leak[None]])
    lower, upper = lax.scan(remove, matrix, index[:-1, 0], unroll=UNROLLED)[1]
    return lambda b: (upper * (lower * b).sum(1)[:, None]).sum(0)
