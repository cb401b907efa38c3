"""The index tables of a model's generator. They depend on its structure alone."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..._model.structure.scheme import Scheme
from ..cpu.sparse import Entries, SparseMatrix, sparse_matrix


class Marks(NamedTuple):
    """The counted jumps and dwells. A dwell is a mark whose rate is 1."""

    rate: Entries  # its column is the source
    target: Any
    moves: Any  # 1 if it leads to another state, else 0
    dwells: Any  # 1 for a dwell, else 0
    weight: SparseMatrix  # from the weights of each counter
    arrive: SparseMatrix  # from marks to their targets
    leave: SparseMatrix  # from marks to their sources


class Band(NamedTuple):
    """The moving jumps, in an order of states that keeps them near the diagonal.

    `slots` fills the leading corner [width, width], and then for each later state its row and
    column up to the diagonal [state, 2, width]. Its channels are the rates, then the marks.
    """

    order: Any
    place: Any
    slots: SparseMatrix


class Tables(NamedTuple):
    """`plain` holds the uncounted jumps, and `escape` every jump that leaves its state."""

    plain: SparseMatrix
    escape: SparseMatrix
    marks: Marks
    reach: Any  # the largest escape rate that one unit of each channel gives
    band: Band | None


@functools.lru_cache(maxsize=16)
def build_tables(scheme: Scheme, counter: int | None, banded: bool, gauged: bool) -> Tables:
    """The tables for one counter, or with None for any combination of the counters."""
    network, n = scheme.network, len(scheme.states)
    source, target, (channel, scale) = network.source, network.target, network.rate
    marks, marked = _marks(scheme, counter, gauged)
    moves = (source != target) & (scale != 0)
    plain = moves.copy()
    plain[marked] = False
    escape = sparse_matrix(n, source[moves], 0, channel[moves], scale[moves])
    reach = np.zeros(network.rates.shape)
    for entries in (escape.table, escape.spill):
        np.maximum.at(reach, entries.channel.ravel(), entries.scale.ravel())
    return Tables(
        sparse_matrix(n, target[plain], source[plain], channel[plain], scale[plain]),
        escape,
        marks,
        reach[:, None],
        _band(scheme, moves, marked) if banded else None,
    )


def _marks(scheme: Scheme, counter: int | None, gauged: bool) -> tuple[Marks, np.ndarray]:
    network, n = scheme.network, len(scheme.states)
    jumps = network.source.size
    tallies = network.counted, network.dwells
    owner = np.concatenate([tallies[0].owner, jumps + tallies[1].owner])
    which, channel, scale = (
        np.concatenate(pair)
        for pair in zip(*((t.counter, *t.weight) for t in tallies), strict=True)
    )
    if counter is None:
        channel = which * network.weights.shape[0] + channel
    else:
        owner, channel, scale = (a[which == counter] for a in (owner, channel, scale))
    owners = np.union1d(owner, np.arange(jumps * gauged))
    mark = np.searchsorted(owners, owner)
    if not owners.size:
        owners = np.array([jumps])  # a dwell of weight 0, since empty axes are awkward
    marked, states = owners[owners < jumps], owners[owners >= jumps] - jumps
    source = np.concatenate([network.source[marked], states]).astype(np.int32)
    target = np.concatenate([network.target[marked], states])
    rate = Entries(
        source,
        np.pad(network.rate.channel[marked], (0, states.size)),
        np.pad(network.rate.scale[marked], (0, states.size)),
    )
    each = np.arange(owners.size)
    marks = Marks(
        rate,
        target.astype(np.int32),
        (source != target).astype(np.int8)[:, None],
        (owners >= jumps).astype(np.int8)[:, None],
        sparse_matrix(owners.size, mark, 0, channel, scale),
        sparse_matrix(n, target, 0, each, 1.0),
        sparse_matrix(n, source, 0, each, 1.0),
    )
    return marks, marked


def _band(scheme: Scheme, moves: np.ndarray, marked: np.ndarray) -> Band:
    network, n = scheme.network, len(scheme.states)
    order, width = scheme.graph.band
    place = np.argsort(order).astype(np.int32)
    channel, scale = network.rate.channel.copy(), network.rate.scale.copy()
    channel[marked], scale[marked] = network.rates.shape[0] + np.arange(marked.size), 1.0
    row, column = place[network.target[moves]], place[network.source[moves]]
    late, early = np.maximum(row, column).astype(np.int64), np.minimum(row, column)
    border = ((late - width) * 2 + (row < column)) * width + width - (late - early)
    slot = np.where(late < width, row * width + column, width * width + border)
    return Band(
        order, place, sparse_matrix(width * (width + 2 * n), slot, 0, channel[moves], scale[moves])
    )
