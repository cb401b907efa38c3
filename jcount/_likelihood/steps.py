"""The steps of records, laid out in tables and blocks of a few sizes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._extras import pd

TABLE_FLOATS = 2**19  # in one table of operators, so that memory does not grow with a record
TABLE_STEPS = 2**12  # in one table, so that it stays in the cache
REUSE = 8  # steps for each distinct one, at which a larger table that all share is cheaper
BLOCK_STEPS = 2**15  # that share one table and are multiplied out together
CHUNK = 64  # steps that are multiplied together first, so that many chunks run side by side
SHORT = 1024  # steps, up to which a program's size matters more than its speed

# The steps of a chunk with the bits of their places reversed. Each half of that order, and of every
# list of products that follows from it, holds the neighbours of the other half.
PAIRED = np.arange(CHUNK).reshape([2] * (CHUNK.bit_length() - 1)).T.ravel()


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
    used: Any = None  # if each table is its own block in `paired` order: where that is no padding


def padded_size(size: int) -> int:
    """One of a few sizes, so that data of many lengths share a handful of programs."""
    if size <= SHORT:
        return 4 ** (((size - 1).bit_length() + 1) // 2)
    return _tight_size(size)


def _tight_size(size: int) -> int:
    """At most a quarter more."""
    unit = 2 ** max(size.bit_length() - 3, 0)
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
    few = min(widest, max(TABLE_STEPS, total // REUSE))
    # A first look spares a long record the search for repeats, if its steps all differ.
    unlike = total > SHORT and len(_distinct(_rows(steps, slice(SHORT)))[0]) > SHORT // 2
    unlike = unlike and len(_distinct(_rows(steps, slice(2 * few)))[0]) > min(few, total // 2)
    begins, tables = [0], [] if unlike else [_distinct(steps)]
    shared = not unlike and len(tables[0][0]) <= few
    longest = BLOCK_STEPS if shared else min(widest, TABLE_STEPS)
    length = -(-padded_size(-(-total // -(-total // longest))) // CHUNK) * CHUNK
    if unlike and steps.condition is None:
        return _as_they_come(steps, length)
    if not shared:  # few steps are alike, so each block has its own table
        begins = list(range(0, total, length))
        tables = [_distinct(_rows(steps, slice(i, i + length))) for i in begins]
    tables = [(i + first, code) for i, (first, code) in zip(begins, tables, strict=True)]
    part, padded = CHUNK, padded_size
    if steps.condition is not None:
        usual = np.median(np.bincount(steps.condition[tables[0][0]])[steps.condition[0] :])
        # A program serves only one number of conditions, so wide padding would gain nothing.
        part, padded = padded_size(int(np.clip(usual, 1, SHORT))), _tight_size
        tables = [_in_parts(first, code, steps.condition, part) for first, code in tables]
    width = -(-padded(max(len(first) for first, _ in tables)) // part) * part
    chosen = np.array([np.resize(first, width) for first, _ in tables])
    chosen = chosen if steps.condition is None else chosen.reshape(len(tables), -1, part)
    index = np.concatenate([code for _, code in tables]).astype(np.int32)
    index = np.pad(index, (0, -total % length), constant_values=width)
    return Blocks(_rows(steps, chosen), index.reshape(len(tables), -1, length))


def paired(index: Any) -> Any:
    """The places of a block, as its chunks are multiplied out."""
    return index.reshape(-1, CHUNK).T[PAIRED].ravel()


def _as_they_come(steps: Steps, length: int) -> Blocks:
    total, order = len(steps.span), paired(np.arange(length))
    begins = np.arange(0, total, length)[:, None]
    index = np.where(begins + np.arange(length) < total, order.argsort(), length).astype(np.int32)
    return Blocks(_rows(steps, (begins + order) % total), index[:, None], begins + order < total)


def first_tables(blocks: Blocks, count: int) -> Blocks:
    """The same shapes, with nothing but padding after that many tables."""
    kept, width = np.arange(len(blocks.index))[:, None] < count, blocks.distinct.span[0].size
    index = np.where(kept[..., None], blocks.index, width).astype(np.int32)
    return Blocks(blocks.distinct, index, None if blocks.used is None else blocks.used & kept)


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
