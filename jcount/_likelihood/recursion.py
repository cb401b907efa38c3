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
    `mark`. Where a record begins, `origin` is the place of its start; elsewhere it is −1.
    Among several conditions, each step has the number of its own."""

    start: Any
    span: Any
    level: Any
    mark: Any
    origin: Any
    condition: Any = None


class Blocks(NamedTuple):
    """Steps as `index[table, block]`, which are places among the `distinct[table]` ones. A place
    past them pads the block. With conditions, a table is [part, step], and a part has only one."""

    distinct: Steps
    index: Any


Operators = Callable[[Steps], Scaled]
Carry = TypeVar("Carry")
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
    for column in jax.tree.leaves(steps):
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
        tables = [_distinct(_rows(steps, slice(i, i + length))) for i in begins]
    tables = [(i + first, code) for i, (first, code) in zip(begins, tables, strict=True)]
    part = CHUNK
    if steps.condition is not None:
        usual = np.median(np.bincount(steps.condition[tables[0][0]])[steps.condition[0] :])
        part = padded_size(int(np.clip(usual, 1, SHORT)))
        tables = [_in_parts(first, code, steps.condition, part) for first, code in tables]
    width = -(-padded_size(max(len(first) for first, _ in tables)) // part) * part
    chosen = np.array([np.resize(first, width) for first, _ in tables])
    chosen = chosen if steps.condition is None else chosen.reshape(len(tables), -1, part)
    index = np.concatenate([code for _, code in tables]).astype(np.int32)
    index = np.pad(index, (0, -total % length), constant_values=width)
    return Blocks(_rows(steps, chosen), index.reshape(len(tables), -1, length))


def _rows(steps: Steps, rows: slice | np.ndarray) -> Steps:
    return jax.tree.map(lambda column: column[rows], steps)


def _in_parts(
    first: np.ndarray, code: np.ndarray, condition: np.ndarray, part: int
) -> tuple[np.ndarray, np.ndarray]:
    """A table, in which the steps of each condition are repeated to fill whole parts."""
    _, begins, counts = np.unique(condition[first], return_index=True, return_counts=True)
    filled = -(-counts // part) * part
    starts = np.cumsum(filled) - filled
    within = np.arange(filled.sum()) - starts.repeat(filled)
    place = np.arange(len(first)) + (starts - begins).repeat(counts)
    return first[begins.repeat(filled) + within % counts.repeat(filled)], place[code]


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


def by_step(table: Scaled) -> Scaled:
    """With the steps on the first axis."""
    return Scaled(jnp.moveaxis(table.matrix, 2, 0), table.log.T)


def _forward(row: Row, table: Scaled, index: Array) -> tuple[Row, Row]:
    """The row after the steps `index`, and the row before each."""
    matrices, logs = by_step(table)
    return lax.scan(lambda row, i: (row.times(matrices[i], logs[i]), row), row, index)


def _chunks(table: Scaled, index: Array) -> Scaled:
    """The product of each CHUNK steps."""
    if table.log.ndim > 1:
        top = lax.stop_gradient(jnp.where(table.matrix.any(0), table.log, -np.inf).max(0))
        top = jnp.nan_to_num(top, neginf=0)
        table = Scaled(table.matrix * jnp.exp(jnp.minimum(table.log - top, LARGEST_EXPONENT)), top)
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


def over_blocks(
    block: Callable[[Scaled, Carry, Array], tuple[Carry, Found]],
    operators: Operators,
    blocks: Blocks,
    first: Carry,
    reverse: bool = False,
) -> tuple[Carry, Found]:
    """`lax.scan` of `block(table, carry, index)`, from a carry with an entry for each state."""
    size = len(jax.tree.leaves(first)[0])

    def sparing(body: Callable, carry: Carry, many: Blocks | Array) -> tuple[Carry, Found]:
        large = len(jax.tree.leaves(many)[0]) > 1 and blocks.index.size * size**2 > KEPT_FLOATS
        return lax.scan(jax.checkpoint(body) if large else body, carry, many, reverse=reverse)

    def with_table(carry: Carry, steps: Blocks) -> tuple[Carry, Found]:
        matrix, log = operators(steps.distinct)
        matrix = jnp.concatenate([matrix, jnp.eye(size)[..., None]], 2)
        table = Scaled(matrix, jnp.concatenate([log, jnp.zeros_like(log[..., :1])], -1))
        return sparing(functools.partial(block, table), carry, steps.index)

    return sparing(with_table, first, blocks)


def log_probability(operators: Operators, blocks: Blocks, size: int, mixes: bool) -> Array:
    """ln L, for operators of `size` states. Unless the record `mixes` them, an unlikely state must
    keep a scale of its own."""

    def block(table: Scaled, row: Row, index: Array) -> tuple[Row, None]:
        if mixes and size <= UNROLLED and len(index) > SHORT:
            table, index = _chunks(table, index), jnp.arange(len(index) // CHUNK)
        return _forward(row, table, index)[0], None

    return over_blocks(block, operators, blocks, Row.first(size))[0].log_sum()


def conditionals(operators: Operators, blocks: Blocks, size: int) -> tuple[Array, Array]:
    """For steps in pairs, of what was seen and of an alternative to it: the logarithm of the
    probability of each, given all that was seen before."""

    def block(table: Scaled, row: Row, index: Array) -> tuple[Row, tuple[Array, Array]]:
        last, rows = _forward(row, table, index[::2])
        sums = jax.vmap(Row.log_sum)(rows)
        rows = rows._replace(log=rows.log - sums[:, None])
        others = jax.vmap(Row.times)(rows, *(x[index[1::2]] for x in by_step(table)))
        return last, (jnp.diff(sums, append=last.log_sum()), jax.vmap(Row.log_sum)(others))

    return jax.tree.map(jnp.ravel, over_blocks(block, operators, blocks, Row.first(size))[1])
