"""The index tables of a model's generator. They depend on its structure alone."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers
from ..._model.structure.scheme import Scheme
from ..._model.terms.term import Timing
from ..cpu.sparse import Entries, SparseMatrix, sparse_matrix
from ..dispatch import LinearSolver


class Counted(NamedTuple):
    """The counted jumps and dwells. A dwell is like a jump whose rate is 1."""

    rate: Entries  # its column is the source
    target: Numbers
    moves: Numbers  # 1 if it leads to another state, else 0
    dwells: Numbers  # 1 for a dwell, else 0
    weight: SparseMatrix  # from the weights of each counter
    arrive: SparseMatrix  # from these to their targets
    leave: SparseMatrix  # from these to their sources
    noise: "Numbers | None"  # 1 for a dwell that stands for a homodyne current's noise, if any does


class Driven(NamedTuple):
    """The jumps whose rates vary within a segment. A flux is such a channel times one state."""

    channels: Numbers
    is_steady: Numbers  # [channel, 1]: 0 for those, and 1 for the others
    channel: Numbers  # of each flux, as a place among the `channels`
    source: Numbers  # of each flux
    change: SparseMatrix  # from the fluxes to the states, but for the arrivals of counted jumps
    counted: SparseMatrix  # from the fluxes to the counted jumps
    steady: SparseMatrix | None  # the other uncounted jumps


class Band(NamedTuple):
    """The moving jumps, in an order of states that keeps them near the diagonal.

    `slots` fills the leading corner [width, width], and then for each later state its row and
    column up to the diagonal [state, 2, the earlier state modulo the width]. Its channels are the
    rates, then the counted. Only elimination without subtraction has them.
    """

    order: Numbers
    place: Numbers
    slots: SparseMatrix | None


class Tables(NamedTuple):
    """`escape` is minus the diagonal of the untilted generator."""

    uncounted: SparseMatrix
    escape: SparseMatrix
    counted: Counted
    reach: Numbers  # the largest escape rate that one unit of each channel gives
    band: Band | None
    driven: Driven | None
    blocked: Entries | None  # the reactions that a limit blocks; their column is their state

    def fastest(self, rates: Array) -> Array:
        """About the largest escape rate, or frequency."""
        return (abs(rates) * self.reach.astype(rates.dtype)).max(-2)

    def speed(self, rates: Array) -> Array:
        """The same as a unit of rate: positive, and without derivatives."""
        fastest = lax.stop_gradient(self.fastest(rates))
        return jnp.where(fastest > 0, fastest, 1)

    def entries(self, rates: Array) -> tuple[Array, Array, Array]:
        """The sources, targets and rates of the counted jumps, then of the other moving ones."""
        uncounted, size = self.uncounted, self.uncounted.table.scale.shape[1]
        parts = self.counted.rate, uncounted.table, uncounted.spill
        rows = jnp.tile(jnp.arange(size, dtype=jnp.int32), len(uncounted.table.scale))
        return (
            jnp.concatenate([part.column.ravel() for part in parts]),
            jnp.concatenate([self.counted.target, rows, uncounted.spill_row]),
            jnp.concatenate([part.weigh(rates).reshape(-1, rates.shape[1]) for part in parts]),
        )


@functools.lru_cache(maxsize=16)
def build_tables(
    scheme: Scheme, counter: int | None, solver: LinearSolver, all_jumps: bool
) -> Tables:
    """The tables for one counter, or with None for any combination of the counters."""
    network, n = scheme.network, len(scheme.states)
    source, target, (channel, scale) = network.source, network.target, network.rate
    counted, chosen = _counted(scheme, counter, all_jumps)
    moves = (source != target) & (scale != 0)
    uncounted = moves.copy()
    uncounted[chosen] = False
    lost, sign = scheme.basis.escapes(source == target, moves)
    escape = sparse_matrix(n, source[lost], 0, channel[lost], sign * scale[lost])
    reach = np.zeros(network.rates.shape) + network.turning
    for entries in (escape.table, escape.spill):
        np.maximum.at(reach, entries.channel.ravel(), entries.scale.ravel())
    matrix = sparse_matrix(n, *(a[uncounted] for a in (target, source, channel, scale)))
    band = None if solver == "BiCGStab" else _band(scheme, solver, moves, chosen)
    driven = _driven(scheme, counted, uncounted, lost, sign)
    stopped = scheme.blocked_jumps
    blocked = Entries(source[stopped], channel[stopped], scale[stopped]) if stopped.size else None
    return Tables(matrix, escape, counted, reach[:, None], band, driven, blocked)


def _driven(
    scheme: Scheme, counted: Counted, uncounted: np.ndarray, lost: np.ndarray, sign: int
) -> Driven | None:
    """The jumps that are `lost` make up the escape rate, with this `sign`."""
    network, n = scheme.network, len(scheme.states)
    source, target, (channel, scale) = network.source, network.target, network.rate
    parts = network.rates.parts
    varies = np.repeat(
        [p.timing > Timing.STEPS for p in parts], [math.prod(p.shape) for p in parts]
    )
    if not (driven := varies[channel]).any():
        return None

    def key(channel: Numbers, source: Numbers) -> np.ndarray:
        return np.asarray(channel, np.int64) * n + np.asarray(source)

    keys, flux = np.unique(key(channel, source)[driven], return_inverse=True)
    channels, place = np.unique(keys // n, return_inverse=True)
    gained, left = uncounted[driven], lost[driven]
    rows = np.append(target[driven][gained], source[driven][left])
    scales = np.append(scale[driven][gained], -sign * scale[driven][left])
    change = sparse_matrix(n, rows, 0, np.append(flux[gained], flux[left]), scales)
    rate = counted.rate
    own = np.flatnonzero(varies[rate.channel] & (rate.scale != 0))
    fluxes = np.searchsorted(keys, key(rate.channel, rate.column)[own])
    others = uncounted & ~driven
    steady = sparse_matrix(n, *(a[others] for a in (target, source, channel, scale)))
    return Driven(
        channels.astype(np.int32),
        (~varies).astype(np.int8)[:, None],
        place.astype(np.int32),
        (keys % n).astype(np.int32),
        change,
        sparse_matrix(len(rate.scale), own, 0, fluxes, rate.scale[own]),
        steady if others.any() else None,
    )


def _counted(scheme: Scheme, counter: int | None, all_jumps: bool) -> tuple[Counted, np.ndarray]:
    network, n = scheme.network, len(scheme.states)
    jumps = network.source.size
    tallies = network.counted, network.dwells
    owner = np.concatenate([tallies[0].owner, jumps + tallies[1].owner])
    which, channel, scale = map(np.append, *((t.counter, *t.weight) for t in tallies))
    if counter is None:
        channel = which * network.weights.shape[0] + channel
    else:
        owner, channel, scale = (a[which == counter] for a in (owner, channel, scale))
    owners = np.union1d(owner, np.arange(jumps * all_jumps))
    row = np.searchsorted(owners, owner)
    if not owners.size:
        owners = np.array([jumps])  # a dwell of weight 0, since empty axes are awkward
    chosen, states = owners[owners < jumps], owners[owners >= jumps] - jumps
    signal = network.signal or (np.zeros(0, int),) * 3
    plain, own = states[states < n], states[states >= n] - n
    source = np.concatenate([network.source[chosen], plain, signal[0][own]]).astype(np.int32)
    target = np.concatenate([network.target[chosen], plain, signal[1][own]])
    noise = np.pad(signal[2][own], (owners.size - own.size, 0)).astype(np.int8)[:, None]
    rate = Entries(source, *(np.pad(part[chosen], (0, states.size)) for part in network.rate))
    each = np.arange(owners.size)
    return Counted(
        rate,
        target.astype(np.int32),
        ((source != target) & (owners < jumps)).astype(np.int8)[:, None],
        (owners >= jumps).astype(np.int8)[:, None],
        sparse_matrix(owners.size, row, 0, channel, scale),
        sparse_matrix(n, target, 0, each, 1.0),
        sparse_matrix(n, source, 0, each, 1.0),
        noise if own.size else None,
    ), chosen


def _band(scheme: Scheme, solver: LinearSolver, moves: np.ndarray, chosen: np.ndarray) -> Band:
    network, n = scheme.network, len(scheme.states)
    order, width = scheme.graph.band
    place = np.argsort(order).astype(np.int32)
    if solver != "GTH":
        return Band(order, place, None)
    channel, scale = network.rate.channel.copy(), network.rate.scale.copy()
    channel[chosen], scale[chosen] = network.rates.shape[0] + np.arange(chosen.size), 1.0
    row, column = place[network.target[moves]], place[network.source[moves]]
    late, early = np.maximum(row, column).astype(np.int64), np.minimum(row, column)
    border = ((late - width) * 2 + (row < column)) * width + early % width
    slot = np.where(late < width, row * width + column, width * width + border)
    slots = sparse_matrix(width * (width + 2 * n), slot, 0, channel[moves], scale[moves])
    return Band(order, place, slots)
