"""Gaussian elimination with row exchanges, for a generator whose entries have both signs.

A small matrix is eliminated in all lanes at once, a larger one by LAPACK, and a large one by
SciPy's sparse LU.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from ... import _memory
from ..cpu.operations import first_largest
from ..equation.generator import Generator, Instant
from . import sparse_lu
from .banded_gth import Solver

SMALL = 16  # states, up to which a call of LAPACK for each lane costs more than its arithmetic
DENSE = 200  # states, up to which dense arithmetic costs less than a call to Python
MOST_WORK = 4e12  # states × band², past which the factors take many minutes
WIDE = 4  # bands: a matrix with fewer states than that fills in altogether
FILL = 12.0  # bytes of the factors, about, for each state and each place of the band
REFINEMENTS = 2  # after which a small entry of the solution has its digits too (Skeel)

Pair = tuple[Array, Array]


def factorise(generator: Generator, now: Instant, h: Array, shift: Array) -> Solver:
    """A solver for (diag(`shift`) − hL₀) x = b."""
    n, band = generator.size, generator.lanes.scheme.graph.band[1]
    if n * band**2 > MOST_WORK:
        raise ValueError(
            f"The steady state needs the elimination of {n:,} elements of the density matrix in a "
            f"band of {band:,}, which is past the limit. Keep fewer levels, or give `initial` a "
            "state and use jc.solve at a late time."
        )
    _memory.require(FILL * n * band * generator.lanes.count)
    gains, diagonal = generator.gains(now), shift + h * generator.escape(now.rates)
    target, source, values = generator.entries(now)
    values = lax.stop_gradient(jnp.concatenate([-h * values, diagonal + 0 * h]))
    row, column = (jnp.append(x, jnp.arange(n, dtype=x.dtype)) for x in (target, source))
    if n > DENSE:
        inverses = sparse_lu.inverses(row, column, values, n, dense=n < WIDE * band)
    else:
        inverses = _dense_inverses(row, column, values, n)

    def refined(rough: Solver) -> Callable[[Solver, Array], Array]:
        return lambda matvec, b: lax.fori_loop(
            0, 1 + REFINEMENTS, lambda _, x: x + rough(b - matvec(x)), jnp.zeros_like(b)
        )

    solvers = list(map(refined, inverses))
    return lambda b: lax.custom_linear_solve(
        lambda x: diagonal * x - h * gains(x), b.astype(values.dtype), *solvers
    )


def _dense_inverses(row: Array, column: Array, values: Array, n: int) -> tuple[Solver, Solver]:
    """Of the matrix with the entries `values` [entry, lane], and of its transpose."""
    matrix = jnp.zeros((n * n, values.shape[1]), values.dtype).at[row * n + column].add(values)
    # Pivots are chosen among rows of equal size, so a fast process cannot take them all.
    size = abs(matrix := matrix.reshape(n, n, -1)).max(1)
    scale = 1 / jnp.where(size > 0, size, 1)
    inverse = (_small_inverse if n <= SMALL else _lapack_inverse)(matrix * scale[:, None])

    def solve(b: Array) -> Array:
        return inverse(b * scale)

    return solve, lambda b: jax.vjp(solve, b)[1](b)[0]


def _lapack_inverse(matrix: Array) -> Solver:
    factors = jax.vmap(lu_factor, 2)(matrix)
    return lambda b: jax.vmap(lu_solve, (0, 1), 1)(factors, b)


def _small_inverse(matrix: Array) -> Solver:
    """Of a matrix [row, column, lane]. Lanes differ in their pivots, so a mask marks the pivot's
    row, and no rows move."""
    steps = jnp.arange(len(matrix), dtype=jnp.int32)
    index = steps[:, None]

    def eliminate(carry: Pair, k: Array) -> tuple[Pair, tuple[Pair, Pair]]:
        matrix, free = carry
        column = lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False)
        pivot = first_largest(jnp.where(free, abs(column), -1)) > 0
        row, free = jnp.where(pivot[:, None], matrix, 0).sum(0), free & ~pivot
        diagonal = lax.dynamic_index_in_dim(row, k, keepdims=False)
        lower = jnp.where(free, column / diagonal, 0)
        return (matrix - lower[:, None] * row, free), ((pivot, lower), (row, diagonal))

    start = matrix, jnp.ones(matrix.shape[1:], bool)
    lower, upper = lax.scan(eliminate, start, steps)[1]

    def forward(b: Array, inputs: Pair) -> tuple[Array, Array]:
        pivot, lower = inputs
        y = jnp.where(pivot, b, 0).sum(0)
        return b - lower * y, y

    def backward(x: Array, inputs: tuple[Array, Pair, Array]) -> tuple[Array, None]:
        k, (row, diagonal), y = inputs
        return jnp.where(index == k, (y - (row * x).sum(0)) / diagonal, x), None

    def solve(b: Array) -> Array:
        ys = lax.scan(forward, b, lower)[1]
        return lax.scan(backward, jnp.zeros_like(ys), (steps, upper, ys), reverse=True)[0]

    return solve
