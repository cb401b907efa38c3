"""The forward recursion: L = p₀ M₁ M₂ … M_N 1, with rescaling.

Each step of a record has an operator M: the propagation over an interval, times what was seen at
its end. The first operator of a record forgets the past, so any number of records are one product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from .matrices import UNROLLED, Scaled, product, rescaled, take

BLOCK_FLOATS = 2**19  # in the operators of one block, so that memory does not grow with a record
BLOCK_STEPS = 2**16
CHUNK = 64  # steps that are multiplied together first, so that many chunks run side by side
SHORT = 1024  # steps, up to which a program's size matters more than its speed
LARGEST_EXPONENT = 709.0  # of a float64, so that 0 × exp(…) stays 0


class Steps(NamedTuple):
    """An interval from `start` for `span`, spent in the condition `level`, then the observation
    `mark`. Where a record begins, `origin` is the place of its start; elsewhere it is −1."""

    start: Any
    span: Any
    level: Any
    mark: Any
    origin: Any


class Blocks(NamedTuple):
    """Steps in blocks of equal length: the `distinct` ones of each, and their order as an `index`.
    An index past the distinct steps pads the block."""

    distinct: Steps
    index: Any


Operators = Callable[[Steps], Scaled]


def padded_size(size: int) -> int:
    """One of a few sizes, so that data of many lengths share a handful of programs."""
    if size <= SHORT:
        return 4 ** (((size - 1).bit_length() + 1) // 2)
    unit = 2 ** (size.bit_length() - 2)
    return -(-size // unit) * unit


def in_blocks(steps: Steps, floats: int) -> Blocks:
    """`floats` is the size of what one step needs."""
    longest = min(max(2 ** (BLOCK_FLOATS // floats).bit_length() // 2, CHUNK), BLOCK_STEPS)
    count = -(-len(steps.span) // longest)
    length = -(-padded_size(-(-len(steps.span) // count)) // CHUNK) * CHUNK
    codes, firsts = [], []
    for begin in range(0, len(steps.span), length):
        code = np.zeros(len(steps.span[begin : begin + length]), np.int64)
        for column in steps:
            own = pd.factorize(column[begin : begin + length])[0]
            code = pd.factorize(code * length + own)[0]
        codes.append(code)
        firsts.append(begin + np.unique(code, return_index=True)[1])
    width = min(padded_size(max(CHUNK, *map(len, firsts))), length)
    chosen = np.array([np.resize(first, width) for first in firsts])
    index = [np.pad(code, (0, length - len(code)), constant_values=width) for code in codes]
    return Blocks(Steps(*(column[chosen] for column in steps)), np.array(index, np.int32))


def opening(operators: Scaled, starts: Array, origin: Array) -> Scaled:
    """Where a record begins, each row becomes what its start `starts[:, origin]` leads to."""
    fresh = product(take(starts, origin)[None], operators.matrix)
    return rescaled(jnp.where(origin >= 0, fresh, operators.matrix), operators.log)


class Row(NamedTuple):
    """The vector `value × exp(log)`. Each entry has its own scale, since a state that is 1e-400
    times as likely as another may yet turn out to be the true one."""

    value: Array
    log: Array

    @classmethod
    def first(cls, size: int) -> "Row":
        return cls(jnp.zeros(size).at[0].set(1), jnp.zeros(size))

    def times(self, matrix: Array, log: Array) -> "Row":
        terms, scale = self.value[:, None] * matrix, lax.stop_gradient(log)
        sizes = (jnp.log(abs(lax.stop_gradient(terms))) + self.log[:, None]).max(0)
        sizes = jnp.where(sizes == -np.inf, jnp.nan_to_num(sizes.max(), neginf=0), sizes)
        shift = jnp.minimum(self.log[:, None] - sizes, LARGEST_EXPONENT) + (log - scale)
        return Row((terms * jnp.exp(shift)).sum(0), sizes + scale)

    def log_sum(self) -> Array:
        total = self.times(jnp.ones((len(self.value), 1)), jnp.zeros(()))
        return jnp.log(jnp.maximum(total.value[0], 0)) + total.log[0]


def _table(operators: Operators, distinct: Steps) -> Scaled:
    """The operators of a block, and after them the identity that pads it."""
    matrix, log = operators(distinct)
    return Scaled(jnp.concatenate([matrix, jnp.eye(len(matrix))[..., None]], 2), jnp.append(log, 0))


def _forward(row: Row, table: Scaled, index: Array) -> tuple[Row, Row]:
    """The row after the steps `index`, and the row before each."""
    matrices = jnp.moveaxis(table.matrix, 2, 0)
    return lax.scan(lambda row, i: (row.times(matrices[i], table.log[i]), row), row, index)


def log_probability(operators: Operators, blocks: Blocks, size: int) -> Array:
    """ln L, for operators of `size` states."""

    def block(row: Row, steps: Blocks) -> tuple[Row, None]:
        table, index = _table(operators, steps.distinct), steps.index
        if size <= UNROLLED and len(index) > CHUNK:
            columns = index.reshape(-1, CHUNK).T
            table = lax.scan(
                lambda found, i: (found.times(*table.take(i)), None),
                table.take(columns[0]),
                columns[1:],
            )[0]
            index = jnp.arange(columns.shape[1])
        return _forward(row, table, index)[0], None

    body = block if len(blocks.index) == 1 else jax.checkpoint(block)
    return lax.scan(body, Row.first(size), blocks)[0].log_sum()


def conditionals(operators: Operators, blocks: Blocks, size: int) -> tuple[Array, Array]:
    """For steps in pairs, of what was seen and of an alternative to it: the logarithm of the
    probability of each, given all that was seen before."""

    def block(row: Row, steps: Blocks) -> tuple[Row, Array]:
        table = _table(operators, steps.distinct)
        last, rows = _forward(row, table, steps.index[::2])
        rows = jax.tree.map(lambda x: jnp.repeat(x, 2, 0), rows)
        totals = Scaled(table.matrix.sum(1, keepdims=True), table.log).take(steps.index)
        after = jax.vmap(Row.times, (0, 2, 0))(rows, *totals)
        return last, jax.vmap(Row.log_sum)(after) - jax.vmap(Row.log_sum)(rows)

    found = lax.scan(block, Row.first(size), blocks)[1].ravel()
    return found[::2], found[1::2]
