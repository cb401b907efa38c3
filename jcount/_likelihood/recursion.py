"""The forward recursion: L = p₀ M₁ M₂ … M_N 1, with rescaling.

Each step of a record has an operator M: the propagation over an interval, times what was seen at
its end. The first operator of a record forgets the past, so any number of records are one product.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._extras import pd
from .matrices import LARGEST_EXPONENT, UNROLLED, Scaled, product, rescaled, take

TABLE_FLOATS = 2**19  # in one table of operators, so that memory does not grow with a record
TABLE_STEPS = 2**12  # in one table, so that it stays in the cache
REUSE = 8  # steps for each distinct one, at which a larger table that all share is cheaper
BLOCK_STEPS = 2**15  # that share one table and are multiplied out together
KEPT_FLOATS = 2**20  # in all operators, past which a gradient computes each block again
CHUNK = 64  # steps that are multiplied together first, so that many chunks run side by side
UNSCALED = 4  # of those between two rescalings, so that each may be as unlikely as 1e-75
SHORT = 1024  # steps, up to which a program's size matters more than its speed


class Steps(NamedTuple):
    """An interval from `start` for `span`, spent in the condition `level`, then the observation
    `mark`. Where a record begins, `origin` is the place of its start; elsewhere it is −1."""

    start: Any
    span: Any
    level: Any
    mark: Any
    origin: Any


class Blocks(NamedTuple):
    """Steps as `index[table, block]`, which are places among the `distinct[table]` ones. A place
    past them pads the block."""

    distinct: Steps
    index: Any


Operators = Callable[[Steps], Scaled]
Found = TypeVar("Found")


def padded_size(size: int) -> int:
    """One of a few sizes, so that data of many lengths share a handful of programs."""
    if size <= SHORT:
        return 4 ** (((size - 1).bit_length() + 1) // 2)
    unit = 2 ** (size.bit_length() - 3)
    return -(-size // unit) * unit


def _distinct(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct step first stands, and for each step its place among those."""
    code = np.zeros(len(steps.span), np.int64)
    for column in steps:
        if column.min() < column.max():
            code = pd.factorize(code * len(code) + pd.factorize(column)[0])[0]
    return np.flatnonzero(np.diff(np.maximum.accumulate(code), prepend=-1)), code


def in_blocks(steps: Steps, floats: int) -> Blocks:
    """`floats` is the size of what one step needs."""
    total, widest = len(steps.span), max(TABLE_FLOATS // floats, CHUNK)
    begins, tables = [0], [_distinct(steps)]
    shared = len(tables[0][0]) <= min(widest, max(TABLE_STEPS, total // REUSE))
    longest = BLOCK_STEPS if shared else min(widest, TABLE_STEPS)
    length = -(-padded_size(-(-total // -(-total // longest))) // CHUNK) * CHUNK
    if not shared:  # few steps are alike, so each block has its own table
        begins = list(range(0, total, length))
        tables = [_distinct(Steps(*(x[i : i + length] for x in steps))) for i in begins]
    width = -(-padded_size(max(len(first) for first, _ in tables)) // CHUNK) * CHUNK
    chosen = np.array(
        [i + np.resize(first, width) for i, (first, _) in zip(begins, tables, strict=True)]
    )
    index = np.concatenate([code for _, code in tables]).astype(np.int32)
    index = np.pad(index, (0, -total % length), constant_values=width)
    return Blocks(Steps(*(x[chosen] for x in steps)), index.reshape(len(tables), -1, length))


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


def _forward(row: Row, table: Scaled, index: Array) -> tuple[Row, Row]:
    """The row after the steps `index`, and the row before each."""
    matrices = jnp.moveaxis(table.matrix, 2, 0)
    return lax.scan(lambda row, i: (row.times(matrices[i], table.log[i]), row), row, index)


def _chunks(table: Scaled, index: Array) -> Scaled:
    """The product of each CHUNK steps."""
    size, columns = len(table.matrix), index.reshape(-1, CHUNK).T
    # One gather of whole rows has a far cheaper gradient than a gather in every step.
    rows = table.matrix.reshape(size**2, -1).T.at[columns].get(mode="clip")
    matrices = rows.swapaxes(1, 2).reshape(CHUNK // UNSCALED, UNSCALED, size, size, -1)

    def multiply(found: Scaled, some: Array) -> tuple[Scaled, None]:
        matrix = lax.scan(lambda left, right: (product(left, right), None), found.matrix, some)[0]
        return rescaled(matrix, found.log), None

    log = take(table.log, index).reshape(-1, CHUNK).sum(1)
    start = Scaled(jnp.eye(size)[..., None] + jnp.zeros(len(log)), log)
    return lax.scan(multiply, start, matrices)[0]


def _over_blocks(
    block: Callable[..., tuple[Row, Found]], operators: Operators, blocks: Blocks, size: int
) -> tuple[Row, Found]:
    """`lax.scan` of `block(table, row, index)`."""

    def sparing(body: Callable, row: Row, many: Blocks | Array) -> tuple[Row, Found]:
        large = len(jax.tree.leaves(many)[0]) > 1 and blocks.index.size * size**2 > KEPT_FLOATS
        return lax.scan(jax.checkpoint(body) if large else body, row, many)

    def with_table(row: Row, steps: Blocks) -> tuple[Row, Found]:
        matrix, log = operators(steps.distinct)
        table = Scaled(jnp.concatenate([matrix, jnp.eye(size)[..., None]], 2), jnp.append(log, 0))
        return sparing(functools.partial(block, table), row, steps.index)

    return sparing(with_table, Row.first(size), blocks)


def log_probability(operators: Operators, blocks: Blocks, size: int) -> Array:
    """ln L, for operators of `size` states."""

    def block(table: Scaled, row: Row, index: Array) -> tuple[Row, None]:
        if size <= UNROLLED and len(index) > SHORT:
            table, index = _chunks(table, index), jnp.arange(len(index) // CHUNK)
        return _forward(row, table, index)[0], None

    return _over_blocks(block, operators, blocks, size)[0].log_sum()


def conditionals(operators: Operators, blocks: Blocks, size: int) -> tuple[Array, Array]:
    """For steps in pairs, of what was seen and of an alternative to it: the logarithm of the
    probability of each, given all that was seen before."""

    def block(table: Scaled, row: Row, index: Array) -> tuple[Row, tuple[Array, Array]]:
        last, rows = _forward(row, table, index[::2])
        sums = jax.vmap(Row.log_sum)(rows)
        filtered = rows.value * jnp.exp(jnp.minimum(rows.log - sums[:, None], LARGEST_EXPONENT))
        other = (filtered.T * take(table.matrix.sum(1), index[1::2])).sum(0)
        seen = jnp.diff(sums, append=last.log_sum())
        return last, (seen, jnp.log(jnp.maximum(other, 0)) + take(table.log, index[1::2]))

    return jax.tree.map(jnp.ravel, _over_blocks(block, operators, blocks, size)[1])
