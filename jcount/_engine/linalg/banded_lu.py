"""Gaussian elimination with row exchanges, for a banded generator whose entries have both signs.

In blocks as wide as the band the matrix is tridiagonal. Each step factorises one block column, with
pivots from both block rows that reach into it, since a diagonal block alone may be singular.
A small matrix is instead eliminated whole, in all lanes at once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ... import _memory
from ..cpu.operations import first_largest
from ..equation.generator import Generator, Instant
from .banded_gth import Solver

MOST_WORK = 4e12  # states × block width², which takes some minutes
FEWEST_BLOCKS = 4  # with fewer, one dense block is less work
SMALL = 16  # states, up to which a call of LAPACK for each lane costs more than its arithmetic
REFINEMENTS = 2  # after which a small entry of the solution has its digits too (Skeel)

Pair = tuple[Array, Array]
Block = tuple[Array, Array, Array]  # a block column's LU, its order of rows, and U to its right
Factors = tuple[Block | None, Pair]


def factorise(generator: Generator, now: Instant, h: Array, shift: Array) -> Solver:
    """A solver for (diag(`shift`) − hL₀) x = b."""
    band, n = generator.tables.band, generator.size
    assert band is not None
    gains, diagonal = generator.gains(now), shift + h * generator.escape(now.rates)
    target, source, values = generator.entries(now)
    values = lax.stop_gradient(jnp.concatenate([-h * values, diagonal + 0 * h]))
    place = jnp.asarray(band.place)
    row, column = (place[jnp.append(x, jnp.arange(n))] for x in (target, source))
    inverse = _inverse(row, column, values, n, generator.lanes.scheme.graph.band[1])

    def rough(b: Array) -> Array:
        return inverse(b[band.order])[place]

    def refined(rough: Solver) -> Callable[[Solver, Array], Array]:
        return lambda matvec, b: lax.fori_loop(
            0, 1 + REFINEMENTS, lambda _, x: x + rough(b - matvec(x)), jnp.zeros_like(b)
        )

    def transposed(b: Array) -> Array:
        return jax.vjp(rough, b)[1](b)[0]

    def solve(b: Array) -> Array:
        b, solvers = b.astype(values.dtype), map(refined, (rough, transposed))
        return lax.custom_linear_solve(lambda x: diagonal * x - h * gains(x), b, *solvers)

    return solve


def _inverse(row: Array, column: Array, values: Array, n: int, band: int) -> Solver:
    """Of the matrix with the entries `values` [entry, lane]."""
    if n <= SMALL:
        matrix = jnp.zeros((n * n, values.shape[1]), values.dtype).at[row * n + column].add(values)
        return _small_inverse(matrix.reshape(n, n, -1))
    count = n // band if n >= FEWEST_BLOCKS * band else 1
    width = -(-n // count)
    if n * width**2 > MOST_WORK:
        raise ValueError(
            f"The steady state needs the elimination of {n:,} elements of the density matrix in a "
            f"band of {band:,}, which is past the limit. Keep fewer levels, or give `initial` a "
            "state and use jc.solve at a late time."
        )
    span, lanes, padding = min(3, count) * width, values.shape[1], np.arange(n, count * width)
    _memory.require(3.0 * values.dtype.itemsize * n * span * lanes)
    row, column = jnp.append(row, padding), jnp.append(column, padding)
    values = jnp.pad(values, ((0, padding.size), (0, 0)), constant_values=1)
    # Each block row is held from its first block that is not zero.
    slot = row * span + column - jnp.maximum(row // width - 1, 0) * width

    def one(values: Array) -> tuple[Array, Factors]:
        # Pivots are chosen among rows of equal size, so a fast process cannot take them all.
        size = jnp.zeros(count * width, values.real.dtype).at[row].max(abs(values))
        scale = 1 / jnp.where(size > 0, size, 1)
        matrix = jnp.zeros(count * width * span, values.dtype).at[slot].add(values * scale[row])
        return scale, _eliminate(matrix.reshape(count, width, span))

    scales, factors = jax.vmap(one, 1)(values)

    def solve(b: Array) -> Array:
        b = jnp.pad(b, ((0, padding.size), (0, 0))).T * scales
        x = jax.vmap(_substitute)(factors, b.reshape(lanes, count, width))
        return x.reshape(lanes, -1).T[:n]

    return solve


def _small_inverse(matrix: Array) -> Solver:
    """Of a matrix [row, column, lane]. Lanes differ in their pivots, so a mask marks the pivot's
    row, and no rows move."""
    n, size = len(matrix), abs(matrix).max(1)
    steps, scale = jnp.arange(n, dtype=jnp.int32), 1 / jnp.where(size > 0, size, 1)
    index = steps[:, None]

    def eliminate(carry: Pair, k: Array) -> tuple[Pair, tuple[Pair, Pair]]:
        matrix, free = carry
        column = lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False)
        pivot = first_largest(jnp.where(free, abs(column), -1)) > 0
        row, free = jnp.where(pivot[:, None], matrix, 0).sum(0), free & ~pivot
        diagonal = lax.dynamic_index_in_dim(row, k, keepdims=False)
        lower = jnp.where(free, column / diagonal, 0)
        return (matrix - lower[:, None] * row, free), ((pivot, lower), (row, diagonal))

    start = matrix * scale[:, None], jnp.ones(size.shape, bool)
    lower, upper = lax.scan(eliminate, start, steps)[1]

    def forward(b: Array, inputs: Pair) -> tuple[Array, Array]:
        pivot, lower = inputs
        y = jnp.where(pivot, b, 0).sum(0)
        return b - lower * y, y

    def backward(x: Array, inputs: tuple[Array, Pair, Array]) -> tuple[Array, None]:
        k, (row, diagonal), y = inputs
        return jnp.where(index == k, (y - (row * x).sum(0)) / diagonal, x), None

    def solve(b: Array) -> Array:
        ys = lax.scan(forward, b * scale, lower)[1]
        return lax.scan(backward, jnp.zeros_like(ys), (steps, upper, ys), reverse=True)[0]

    return solve


def _eliminate(rows: Array) -> Factors:
    """The factors of all block columns but the last, and those of the last."""
    w = rows.shape[1]

    def step(upper: Array, lower: Array) -> tuple[Array, Block]:
        both = jnp.concatenate([jnp.pad(upper, ((0, 0), (0, w))), lower])
        lu, _, order = lax.linalg.lu(both[:, :w])
        rest = both[order, w:]
        right = solve_triangular(lu[:w], rest[:w], lower=True, unit_diagonal=True)
        return rest[w:] - lu[w:] @ right, (lu, order, right)

    first = rows[0, :, : 2 * w]
    last, inner = lax.scan(step, first, rows[1:]) if len(rows) > 1 else (first, None)
    return inner, lax.linalg.lu(last[:, :w])[::2]


def _substitute(factors: Factors, b: Array) -> Array:
    (inner, (lu, order)), w = factors, b.shape[1]

    def down(lu: Array, b: Array) -> Array:
        return solve_triangular(lu[:w], b[:w], lower=True, unit_diagonal=True)

    def forward(upper: Array, inputs: tuple[Block, Array]) -> tuple[Array, Array]:
        (lu, order, _), lower = inputs
        both = jnp.append(upper, lower)[order]
        y = down(lu, both)
        return both[w:] - lu[w:] @ y, y

    def backward(later: Array, inputs: tuple[Block, Array]) -> tuple[Array, Array]:
        (lu, _, right), y = inputs
        x = solve_triangular(lu[:w], y - right @ later)
        return jnp.append(x, later[:w]), x

    if inner is None:
        return solve_triangular(lu, down(lu, b[0][order]))[None]
    rest, ys = lax.scan(forward, b[0], (inner, b[1:]))
    last = solve_triangular(lu, down(lu, rest[order]))
    xs = lax.scan(backward, jnp.pad(last, (0, w)), (inner, ys), reverse=True)[1]
    return jnp.concatenate([xs, last[None]])
