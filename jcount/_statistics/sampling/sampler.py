"""Exact paths of a jump process, by thinning.

Time is cut into windows, each with a bound on every rate. Candidates come at the bound, and are
kept in proportion to the true rate. It shares no equation with the engine, and so can check it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import _memory
from ..._engine import Report, Status, inside, segment_ends, time_rounding
from ..._model.model import Model
from ..._model.structure.scheme import Scheme
from ..._model.terms.term import Timing

SAMPLES = 256  # of the rates, in a window
WINDOWS = 16
ACCRUAL = 1e-9  # the relative error of a dwell's integral on half as many cells as are used
_GRID = (np.arange(SAMPLES + 1) + np.append(np.arange(SAMPLES) * 0.618034 % 1 * 0.5, 0)) / SAMPLES
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Table(NamedTuple):
    """The rows of each owner, [slot, owner]. An empty slot has the scale 0."""

    item: Any
    channel: Any
    scale: Any

    @classmethod
    def of(cls, owners: int, owner: Any, index: Any, channel: Any, scale: Any) -> "Table":
        order, lengths = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=owners)
        slot = np.arange(order.size) - (np.cumsum(lengths) - lengths)[owner[order]]
        width = lengths.max(initial=1)
        _memory.require(32.0 * width * owners, "Sample a model with fewer jumps from one state.")
        table = cls(*(np.zeros((width, owners), kind) for kind in (np.int32, np.int32, float)))
        for padded, values in zip(table, (index, channel, scale), strict=True):
            padded[slot, owner[order]] = values[order]
        return table


class Tables(NamedTuple):
    exits: Table  # the jumps of each state
    counted: Table  # the counters of each jump
    dwells: Table  # the counters of each state
    target: Any

    @classmethod
    def of(cls, scheme: Scheme) -> "Tables":
        network, n = scheme.network, len(scheme.states)
        jumps = network.source.size
        counted, dwells = (
            Table.of(size, tally.owner, tally.counter, *tally.weight)
            for size, tally in ((max(jumps, 1), network.counted), (n, network.dwells))
        )
        return cls(
            Table.of(n, network.source, np.arange(jumps), *network.rate),
            counted,
            dwells,
            np.append(network.target, [0]).astype(np.int32),
        )


class Runs(NamedTuple):
    """Paths side by side, on the last axis."""

    t: Array
    state: Array
    counts: Array  # [counter, run]
    key: Array
    report: Report
    record: Any = None  # of the first run: how many jumps it made, their times, and which


class Sampler:
    """Moves runs of one model forward, up to the time `horizon`."""

    def __init__(self, model: Model, tables: Tables, horizon: Array, limit: int) -> None:
        self.model, self.tables, self.horizon, self.limit = model, tables, horizon, limit
        self.network = model.scheme.network
        self.end = segment_ends(model, horizon.dtype)

    def _values(self, stack: Any, ts: Array) -> Array:
        """[channel, time], or [channel, 1] if they do not change within a window."""
        ts = ts if stack.timing > Timing.STEPS else ts[:1]
        return jax.vmap(lambda t: stack(t, self.model.scope), out_axes=1)(ts)

    def advance(self, runs: Runs, stop: Array) -> Runs:
        """All runs from their common time to `stop`."""

        def window(runs: Runs) -> Runs:
            left, limit = runs.t[0], stop
            if self.model.scheme.timing > Timing.STEPS:
                limit = jnp.minimum(stop, left + self.horizon / WINDOWS)
            return self._cross(runs, left, self._integrable(left, self.end(left, limit)))

        return lax.while_loop(lambda runs: (runs.t[0] < stop) & runs.report.ok, window, runs)

    def draw(self, key: Array, p: Array, size: int) -> Array:
        """The states in which that many runs begin."""
        return jax.random.choice(key, len(p), (size,), p=p).astype(jnp.int32)

    def _bounds(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """Times in a window, the rates [channel, time] there, and a bound on each."""
        grid = inside(left + _GRID.astype(left.dtype) * (right - left), left, right)
        grid = jnp.roll(grid, SAMPLES // 2) if self.network.rates.timing <= Timing.STEPS else grid
        rates = self._values(self.network.rates, grid)
        # Between its samples a rate may rise further, by about as much as it does across them.
        rise = abs(jnp.diff(rates)).max(1, initial=0) + 0.02 * jnp.ptp(rates, axis=1)
        return grid, rates, rates.max(1) + rise

    def _until(self, right: Array, candidate: Callable[[Runs], Runs], runs: Runs) -> Runs:
        return lax.while_loop(lambda runs: (runs.t < right).any() & runs.report.ok, candidate, runs)

    def _cross(self, runs: Runs, left: Array, right: Array) -> Runs:
        exits, (grid, rates, bounds) = self.tables.exits, self._bounds(left, right)
        ceiling = (exits.scale * bounds[exits.channel]).sum(0).astype(left.dtype)
        bad = ~((rates >= -1e-12 * rates.max(1, keepdims=True)) & (rates < np.inf)).all(0)
        report = runs.report.fail(bad.any(), Status.BAD_RATE, grid[bad.argmax()])
        accrued = self._accrual(left, right)

        def candidate(runs: Runs) -> Runs:
            key, draw = jax.random.split(runs.key)
            wait, pick = jax.random.uniform(draw, (2, len(runs.t)), left.dtype)
            top = ceiling[runs.state]
            t = jnp.where(top > 0, jnp.minimum(runs.t - jnp.log1p(-wait) / top, right), right)
            now = inside(t, left, right)
            values = (
                rates
                if self.network.rates.timing <= Timing.STEPS
                else self._values(self.network.rates, now)
            )
            own = _weigh(exits, values, runs.state)
            reached = jnp.cumsum(own, 0)
            slot = (reached <= pick * top).sum(0)
            fires = (t < right) & (slot < len(own))
            jump = exits.item[jnp.minimum(slot, len(own) - 1), runs.state]
            gain = fires * self._tally(
                self.tables.counted, self._values(self.network.weights, now), jump
            )
            if accrued is not None:
                gain += self._tally(self.tables.dwells, accrued(t) - accrued(runs.t), runs.state)
            negative, above = (own < -1e-12 * top).any(0), reached[-1] > top * (1 + 1e-6)
            report = runs.report._replace(steps=runs.report.steps + 1)
            report = report.fail(negative.any(), Status.BAD_RATE, now[negative.argmax()])
            report = report.fail(above.any(), Status.SPIKE, now[above.argmax()])
            report = report.fail(report.steps > self.limit, Status.STEP_LIMIT, t.min())
            record = runs.record
            if record is not None:
                made, times, jumps = record
                record = made + fires[0], times.at[made].set(t[0]), jumps.at[made].set(jump[0])
            state = jnp.where(fires, self.tables.target[jump], runs.state)
            return Runs(t, state, runs.counts + gain.astype(t.dtype), key, report, record)

        runs = self._until(right, candidate, runs._replace(report=report))
        if not self.network.weights.impulsive:
            return runs
        ends = inside(right, left, right), right + time_rounding(right)
        steps = self.network.weights.impulse(*ends, self.model.scope)[:, None]
        gain = self._tally(self.tables.dwells, steps, runs.state)
        return runs._replace(counts=runs.counts + gain.astype(left.dtype))

    def _tally(self, table: Table, values: Array, owner: Array) -> Array:
        """[counter, run]."""
        mine = table.item[:, owner] == np.arange(max(len(self.network.counters), 1))[:, None, None]
        return jnp.where(mine, _weigh(table, values, owner), 0).sum(1)

    def _gauss(self, a: Array, b: Array) -> Array:
        """The integrals of the weights from the times `a` to `b`, [channel, time]."""
        pairs = zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True)
        values = (
            float(w) * self._values(self.network.weights, a + float(x) * (b - a)) for x, w in pairs
        )
        return sum(values) * (b - a)

    def _integrable(self, left: Array, right: Array) -> Array:
        """The end of a window, at most `right`, whose cells are short enough for the weights."""
        if not self.network.dwells.owner.size or self.network.weights.timing <= Timing.STEPS:
            return right

        def too_long(right: Array) -> Array:
            edges = jnp.linspace(left, right, SAMPLES + 1)
            fine, coarse = (self._gauss(x[:-1], x[1:]) for x in (edges, edges[::2]))
            error = abs(fine[:, ::2] + fine[:, 1::2] - coarse).sum(1)
            # The rounding of the times must not be taken for an error of the rule.
            noise = SAMPLES * time_rounding(right) / (right - left)
            return (error > (ACCRUAL + noise) * abs(fine).sum(1)).any()

        return lax.while_loop(too_long, lambda right: left + (right - left) / 2, right)

    def _accrual(self, left: Array, right: Array) -> Any:
        """The integrals of the weights from `left`, as a function of the upper limit."""
        if not self.network.dwells.owner.size:
            return None
        if self.network.weights.timing <= Timing.STEPS:
            steady = self._values(self.network.weights, (left + right)[None] / 2)
            return lambda t: steady * (t - left)
        edges = jnp.linspace(left, right, SAMPLES + 1)
        totals = jnp.pad(jnp.cumsum(self._gauss(edges[:-1], edges[1:]), 1), ((0, 0), (1, 0)))

        def integral(t: Array) -> Array:
            cell = jnp.clip((t - left) / (right - left) * SAMPLES, 0, SAMPLES - 1).astype(int)
            return totals[:, cell] + self._gauss(edges[cell], t)

        return integral


def _weigh(table: Table, values: Array, owner: Array) -> Array:
    """[slot, run], from the values [channel, run] or [channel, 1]."""
    run = np.arange(values.shape[1])
    return table.scale[:, owner] * values[table.channel[:, owner], run]
