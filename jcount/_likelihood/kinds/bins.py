"""Counts in bins: M = P_k(t, t + Δ), the propagator of the paths that count k."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._data.record import Record
from ..._engine import vouch
from ..._model.model import Model
from ..._model.terms.term import Number
from ..._model.variants import count_resolved as on_ladder
from ..._statistics.arguments import Counter, counts_dwells
from ..counts import count_resolved
from ..matrices import Scaled, take
from ..propagation import Context
from ..recursion import opening
from ..steps import Steps
from .measurement import Arranged, Measurement, Rescaled, dense_size, joined, origins

EXACTLY, FEWER = 0, 1
MARGIN = 32  # counts, beyond twice the observed range, to which a two-way count is followed
LEFT_OUT = 1e-9  # the share of a probability that may be at the edge of that range
MAX_TERMS = 7e7  # (counts followed × states)², the size of one squaring


class Bins(Measurement):
    """A step's `mark` is its count, and its `level` says whether EXACTLY that or FEWER. The count
    is followed from `low` to `high`. Snapshots of a counter are records of one bin."""

    spans: Any  # the distinct lengths of bins
    weights: tuple[int, ...] = eqx.field(static=True)  # of each jump
    low: int = eqx.field(static=True)
    high: int = eqx.field(static=True)
    sign: int = eqx.field(static=True)  # a count that only falls is followed with its sign changed

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        (record, first), size = joined(records), dense_size(model)
        ends = np.concatenate([r.times for r in records])
        counts = np.concatenate([r.values for r in records])
        if records[0].kind == "snapshots":
            first, span, counter = np.ones_like(first), ends, records[0].of
        else:
            span = np.array([r.dt for r in records])[record]
        weights = _weights(model, counter)
        sign = 1 if weights.max() > 0 else -1
        for i in np.flatnonzero(
            (counts % 1 != 0) | ((sign * counts < 0) & (sign * weights >= 0).all())
        ):
            raise ValueError(
                f"Record {record[i]} has the count {counts[i]:g} at t = {ends[i]:g}, which the "
                "counter cannot give. Check `counter=` and the weights of the jumps."
            )
        counts, weights = (sign * counts).astype(np.int64), sign * weights
        reach = int(abs(counts).max())
        if weights.min() < 0:
            reach += 2 * int(np.ptp(counts)) + MARGIN * int(abs(weights).max())
        # Few sizes, so that records share programs.
        unit = max(2 ** (reach.bit_length() - 2), 8)
        high = (reach // unit + 1) * unit - 1
        low = -high if weights.min() < 0 else 0
        if ((high - low) * size) ** 2 > MAX_TERMS:
            raise ValueError(
                f"Following {high - low + 1:,} counts in {size:,} states is past the limit of "
                f"{MAX_TERMS**0.5:,.0f} pairs. Use shorter bins, or Observations.from_bins."
            )
        start = (ends - span) * bool(model.scheme.network.rates.timing)
        steps = Steps(start, span, np.full(len(span), EXACTLY), counts, origins(first, 0))
        measurement = cls(size, np.unique(span), tuple(weights.tolist()), low, high, sign)
        return Arranged(measurement, steps, record, ends)

    @property
    def floats(self) -> int:
        return self.size**2 * min(self.high - self.low + 1, 16)

    def prepare(self, context: Context) -> Any:
        start = context.start()[:, None]
        if context.driven:
            return start, None
        kinds = tuple(sorted(set(self.weights)))
        rates = jnp.stack([context.rates(0.0, np.equal(self.weights, w)) for w in kinds])
        table = jax.checkpoint(lambda span: count_resolved(rates, kinds, span, self.low, self.high))
        return start, jax.tree.map(
            lambda x: jnp.concatenate(jnp.unstack(x), -1), jax.lax.map(table, self.spans)
        )

    def operators(self, context: Context, shared: Any, steps: Steps) -> Scaled:
        (start, tables), size = shared, self.size
        width, place = self.high - self.low + 1, steps.mark - self.low
        if tables is None:
            ladder = on_ladder(context.model, np.array(self.weights), self.high + 1, -self.low)
            states = 1 - self.low * size + np.arange(size)[:, None]
            p = context.integrated(ladder, steps.start, steps.span, states).matrix
            rung = np.arange(width)[:, None]
            asked = jnp.where(steps.level == EXACTLY, rung == place, rung < place)
            matrix = jnp.einsum("icjk,ck->ijk", p[:, 1:-1].reshape(size, width, size, -1), asked)
            found = context.resolved(Scaled(matrix, jnp.zeros(len(place))))
            left_out = (p[:, 0] + p[:, -1]).max(0)
        else:
            (matrix, log), share = tables
            place += width * jnp.searchsorted(self.spans, steps.span)
            plain = (matrix * jnp.exp(log)).reshape(size, size, -1, width)
            fewer = (plain.cumsum(3) - plain).reshape(matrix.shape)
            both = Scaled(jnp.concatenate([matrix, fewer], 2), jnp.append(log, 0 * log))
            found, left_out = both.take(place + len(log) * steps.level), take(share, place)
        if self.low:
            message = (
                "The model's count spreads far more widely within a bin than the record's does. "
                "Check the parameters and the unit of time."
            )
            found = vouch(found, (left_out <= LEFT_OUT).all(), message)
        return opening(found, start, steps.origin)

    def entries(self, steps: Steps) -> np.ndarray:
        return np.ones(len(steps.span), bool)

    def alternatives(self, steps: Steps) -> Steps:
        return steps._replace(level=np.full_like(steps.level, FEWER))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        values = other + u * seen
        return Rescaled(values if self.sign > 0 else 1 - values, 0 * steps.level, ["counts"])


def _weights(model: Model, counter: Counter) -> np.ndarray:
    """What each jump adds to the count."""
    network, direction = model.scheme.network, np.asarray(model.direction(counter))
    fixed = [
        np.full(part.shape, isinstance(part, Number)).ravel() for part in network.weights.parts
    ]
    tally = network.counted
    rows = direction[tally.counter] * tally.weight.scale
    weights = np.bincount(tally.owner, rows, network.source.size)
    if (
        counts_dwells(model, counter)
        or not np.concatenate(fixed)[tally.weight.channel[rows != 0]].all()
        or not np.allclose(weights, np.rint(weights), 0, 1e-12)
        or not weights.any()
    ):
        raise ValueError(
            "Counts in bins need a counter of jumps whose weights are fixed whole numbers. Give "
            "the jumps count=1, or rescale with counter={name: factor}."
        )
    return np.rint(weights).astype(int)
