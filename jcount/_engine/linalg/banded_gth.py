"""Gaussian elimination on a banded generator, without subtraction.

The matrix is diag(leak + escape) − gains, so its columns sum to the leak. Each pivot is rebuilt
from that sum (Grassmann, Taksar and Heyman), and no slow rate is lost beside a fast one.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..cpu.operations import entry
from ..equation.tables import Band

UNROLLED = 8  # pivots in one turn of a loop: more would save few launches, and compile slowly

Solver = Callable[[Array], Array]


def eliminate(band: Band, width: int, gains: Array, leak: Array) -> Solver:
    """Factorise, and return the solver. `gains` holds the band's channels; all have lanes last.

    A window holds the next `width` states, each at its number modulo that. The state that enters
    takes the place of the one that is eliminated, so that nothing is moved.
    """
    n, lanes = leak.shape
    assert band.slots is not None
    slots = band.slots.total(gains).astype(jnp.result_type(gains, leak))
    corner = slots[: width * width].reshape(width, width, lanes)
    borders = slots[width * width :].reshape(n, 2, width, lanes)

    def ahead(x: Array, filler: float) -> tuple[Array, Array]:
        """The first states, and those that enter the window as others are eliminated."""
        x = jnp.concatenate([x[band.order], jnp.full((width, lanes), filler)], dtype=slots.dtype)
        return x[:width], x[width:]

    turns, places = (
        jnp.arange(n, dtype=jnp.int32) % width,
        np.arange(width, dtype=np.int32)[:, None],
    )

    def remove(
        window: tuple[Array, Array], entering: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        (gain, leaks), (k, (row, column), new_leak) = window, entering
        own, leak = places == k, entry(leaks, k)
        out = stored(jnp.where(own, row, entry(gain.swapaxes(0, 1), k)))
        inverse = stored(1 / (leak + out.sum(0)))
        out, into = stored((out * inverse, jnp.where(own, column, entry(gain, k))))
        gain = jnp.where(own[:, None], row, jnp.where(own, column[:, None], gain))
        leaks = jnp.where(own, new_leak, leaks) + into * (leak * inverse)
        return (gain + out[:, None] * into, leaks), (out, into, inverse)

    first, later = ahead(leak, 1)
    shares, returns, inverses = lax.scan(remove, (corner, first), (turns, borders, later))[1]

    def forward(window: Array, entering: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        k, new, share = entering
        b = stored(entry(window, k))
        return jnp.where(places == k, new, window) + share * b, b

    def backward(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        k, b, into, inverse = row
        x = stored((b + (into * window).sum(0)) * inverse)
        return jnp.where(places == k, x, window), x

    def solve(b: Array) -> Array:
        first, later = ahead(b, 0)
        rows = turns, lax.scan(forward, first, (turns, later, shares))[1], returns, inverses
        return lax.scan(backward, jnp.zeros_like(first), rows, reverse=True)[1][band.place]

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
