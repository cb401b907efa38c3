"""The forward recursion: L = p₀ M₁ M₂ … M_N 1, with rescaling.

Each step of a record has an operator M: the propagation over an interval, times what was seen at
its end. The first operator of a record forgets the past, so any number of records are one product.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.tuning.barrier import stored
from .matrices import LARGEST_EXPONENT, UNROLLED, Scaled, largest, product, rescaled, take, total
from .steps import CHUNK, SHORT, Blocks, Steps, paired

KEPT_FLOATS = 2**19  # in all operators, past which a gradient computes each block again
MANY = 16  # tables, from which those that `first_tables` has emptied are skipped
UNSCALED = 4  # factors between two rescalings, so that each may be as unlikely as 1e-75

Operators = Callable[[Steps], Scaled]
Carry = TypeVar("Carry")
Found = TypeVar("Found")


def opened(matrix: Array, starts: Array, origin: Array) -> Array:
    """Where a record begins, each row becomes what its start `starts[:, origin]` leads to."""
    fresh = product(take(starts, origin)[None], matrix)
    if len(matrix) > UNROLLED:
        return jnp.where(origin >= 0, fresh, matrix)
    return jnp.stack([jnp.where(origin >= 0, fresh[0], row) for row in jnp.unstack(matrix)])


def opening(operators: Scaled, starts: Array, origin: Array) -> Scaled:
    """The same for operators of any size, which are rescaled."""
    return rescaled(opened(operators.matrix, starts, origin), operators.log)


class Row(NamedTuple):
    """The vector `value × exp(log)`. Each entry has its own scale, since a state that is 1e-400
    times as likely as another may yet turn out to be the true one. Further axes hold more rows."""

    value: Array
    log: Array

    @classmethod
    def first(cls, size: int) -> "Row":
        return cls(jnp.zeros(size).at[0].set(1), jnp.zeros(size))

    def times(self, matrix: Array, log: Array) -> "Row":
        """`log` may have an entry for each column, or for each entry."""
        terms, scale = self.value[:, None] * matrix, lax.stop_gradient(log)
        logs = self.log[:, None] + scale
        sizes = stored(largest(jnp.log(abs(lax.stop_gradient(terms))) + logs))
        sizes = jnp.where(sizes == -np.inf, jnp.nan_to_num(largest(sizes), neginf=0), sizes)
        shift = jnp.minimum(logs - sizes, LARGEST_EXPONENT) + (log - scale)
        return Row(total(terms * jnp.exp(shift)), sizes)

    def through(self, factors: Scaled) -> "Row":
        """Times all of them. Neighbours are multiplied first, which takes few operations."""
        size, count = len(self.value), len(factors.log)
        spare = (1 << (count - 1).bit_length()) - count
        matrix = jnp.concatenate([factors.matrix, jnp.eye(size)[..., None] + jnp.zeros(spare)], 2)
        order = np.arange(count + spare).reshape([2] * (count - 1).bit_length()).T.ravel()
        rows = Row(matrix.swapaxes(0, 1)[..., order], jnp.zeros(matrix.shape))  # [to, from, factor]
        while rows.value.shape[2] > 1:
            left, right = (Row(*x) for x in zip(*(jnp.split(x, 2, 2) for x in rows), strict=True))
            rows = left.times(*(x.swapaxes(0, 1)[:, :, None] for x in right))
        return self.times(rows.value[..., 0].T, rows.log[..., 0].T + factors.log.sum())

    def log_sum(self) -> Array:
        whole = self.times(jnp.ones((len(self.value), 1)), jnp.zeros(()))
        return jnp.log(jnp.maximum(whole.value[0], 0)) + whole.log[0]


def by_step(table: Scaled) -> Scaled:
    """With the steps on the first axis."""
    return Scaled(jnp.moveaxis(table.matrix, 2, 0), table.log.T)


def _forward(row: Row, table: Scaled, index: Array) -> tuple[Row, Row]:
    """The row after the steps `index`, and the row before each."""
    matrices, logs = by_step(table)
    return lax.scan(lambda row, i: (row.times(matrices[i], logs[i]), row), row, index)


def _in_pairs(table: Scaled, block: Blocks) -> Scaled:
    """The operators of a block's steps, in `paired` order."""
    size = len(table.matrix)
    if block.used is not None:
        matrix = jnp.where(block.used, table.matrix[..., :-1], jnp.eye(size)[..., None])
        return Scaled(matrix, jnp.where(block.used, table.log[..., :-1], 0))
    # A gather of whole rows has a far cheaper gradient than one of single entries.
    index = paired(block.index)
    rows = table.matrix.reshape(size**2, -1).T.at[index].get(mode="clip")
    return Scaled(rows.T.reshape(size, size, -1), take(table.log, index))


def _chunks(steps: Scaled) -> Scaled:
    """The product of each CHUNK steps, from `_in_pairs`."""
    matrix, log = steps
    if log.ndim > 1:
        top = largest(jnp.where(largest(abs(matrix)) > 0, log, -np.inf))
        top = stored(jnp.where(top == -np.inf, 0, top))
        factors = jnp.exp(jnp.minimum(log - top, LARGEST_EXPONENT))
        # The gradient of a broadcast would be a slow reduction.
        matrix, log = jnp.stack([row * factors for row in jnp.unstack(matrix)]), top
    for level in range(1, CHUNK.bit_length()):
        matrix, log = product(*jnp.split(matrix, 2, -1)), jnp.add(*jnp.split(log, 2))
        if level % (UNSCALED.bit_length() - 1) == 0:
            matrix, log = rescaled(matrix, log)
    return Scaled(matrix, log)


def over_blocks(
    block: Callable[[Scaled, Carry, Blocks], tuple[Carry, Found]],
    operators: Operators,
    blocks: Blocks,
    first: Carry,
    reverse: bool = False,
) -> tuple[Carry, Found]:
    """`lax.scan` of `block(table, carry, one block)`, from a carry with an entry for each state."""
    size = len(jax.tree.leaves(first)[0])

    def sparing(body: Callable, carry: Carry, many: Blocks | Array) -> tuple[Carry, Found]:
        large = len(jax.tree.leaves(many)[0]) > 1 and blocks.index.size * size**2 > KEPT_FLOATS
        return lax.scan(jax.checkpoint(body) if large else body, carry, many, reverse=reverse)

    def with_table(carry: Carry, own: Blocks) -> tuple[Carry, Found]:
        matrix, log = operators(own.distinct)
        matrix = jnp.concatenate([matrix, jnp.eye(size)[..., None]], 2)
        table = Scaled(matrix, jnp.concatenate([log, jnp.zeros_like(log[..., :1])], -1))
        return sparing(lambda x, i: block(table, x, own._replace(index=i)), carry, own.index)

    def unless_padding(carry: Carry, own: Blocks) -> tuple[Carry, Found]:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(with_table, carry, own)[1])
        padding = own.index[0, 0] == own.distinct.span.size
        return lax.cond(padding, lambda *_: (carry, nothing), with_table, carry, own)

    with_table = jax.jit(with_table)  # so that it is traced once
    return sparing(unless_padding if len(blocks.index) >= MANY else with_table, first, blocks)


def _is_chunked(size: int, steps: int, mixes: bool) -> bool:
    """Unless a record `mixes` the states, an unlikely one must keep a scale of its own."""
    return mixes and size <= UNROLLED and steps > SHORT


def log_probability(operators: Operators, blocks: Blocks, size: int, mixes: bool) -> Array:
    """ln L, for operators of `size` states."""

    def block(table: Scaled, row: Row, own: Blocks) -> tuple[Row, None]:
        if not _is_chunked(size, len(own.index), mixes):
            return _forward(row, table, own.index)[0], None
        return row.through(_chunks(_in_pairs(table, own))), None

    return over_blocks(block, operators, blocks, Row.first(size))[0].log_sum()


def conditionals(
    operators: Operators, blocks: Blocks, size: int, mixes: bool
) -> tuple[Array, Array]:
    """For steps in pairs, of what was seen and of an alternative to it: the logarithm of the
    probability of each, given all that was seen before."""

    def block(table: Scaled, row: Row, own: Blocks) -> tuple[Row, tuple[Array, Array]]:
        def after(rows: Row, index: Array) -> Row:
            """The rows lie along the last axis, over which XLA vectorises."""
            return rows.times(*stored(table.take(index)))

        seen, other = own.index[::2], own.index[1::2]
        if _is_chunked(size, len(own.index), mixes) and len(seen) % CHUNK == 0:
            chunks = _chunks(_in_pairs(table, Blocks(own.distinct, seen)))
            last, firsts = _forward(row, chunks, jnp.arange(len(chunks.log)))
            lanes = Row(firsts.value.T, firsts.log.T)
            rows = lax.scan(lambda x, i: (after(x, i), x), lanes, seen.reshape(-1, CHUNK).T)[1]
            rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2).reshape(size, -1), rows)
        else:
            last, rows = _forward(row, table, seen)
            rows = Row(rows.value.T, rows.log.T)
        log_sums = jax.vmap(Row.log_sum, -1)
        rows = rows._replace(log=rows.log - log_sums(rows))
        return last, (log_sums(after(rows, seen)), log_sums(after(rows, other)))

    return jax.tree.map(jnp.ravel, over_blocks(block, operators, blocks, Row.first(size))[1])
