"""Event times: M = exp((Q − J)Δ) J, where J holds the jumps that are seen."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._data.record import Record
from ..._model.model import Model
from ..._model.terms.term import Number
from ..._model.variants import marked
from ..._statistics.arguments import Counter, counts_dwells
from ..exponential import exponentials
from ..matrices import Scaled, take
from ..propagation import UNSEEN, Context
from ..recursion import opening
from ..steps import Steps
from .measurement import Arranged, Measurement, Rescaled, dense_size, distinct_times, origins

LIVE, DEAD = 0, 1
NOTHING = -1  # the mark of an interval that no event ends


class Events(Measurement):
    """A step's `level` is LIVE or DEAD, and its `mark` a place in the record's counters. Row
    `rows[i]` of the model's counted jumps is seen as the mark `marks[i]`."""

    times: Any
    rows: tuple[int, ...] = eqx.field(static=True)
    marks: tuple[int, ...] = eqx.field(static=True)
    counters: int = eqx.field(static=True)
    has_dead_time: bool = eqx.field(static=True)

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        rows, marks = _seen(model, records[0].counters, counter)
        times, place = distinct_times(model, np.array([r.start for r in records]))
        start, span, level, mark = map(np.concatenate, zip(*map(_intervals, records), strict=True))
        lengths = [len(r) * (1 + (r.dead_time > 0)) + 1 for r in records]
        record = np.repeat(np.arange(len(records)), lengths)
        origin = origins(np.diff(record, prepend=-1) > 0, place)
        counters, dead = len(records[0].counters), bool(level.any())
        measurement = cls(dense_size(model), times, rows, marks, counters, dead)
        steps = Steps(start * bool(model.scheme.timing), span, level, mark, origin)
        return Arranged(measurement, steps, record, start + span)

    def _rates(self, context: Context, t: Any) -> tuple[Any, Any]:
        """The jumps [from, to, mark] that are seen at `t`, and those [from, to] that are not."""
        network, rows = context.model.scheme.network, np.array(self.rows)
        weights = network.weights(jnp.asarray(t, float), context.model.scope)
        seen = jnp.zeros((self.counters, network.source.size))
        seen = seen.at[self.marks, network.counted.owner[rows]].max(
            (weights[network.counted.weight.channel[rows]] != 0) * 1.0
        )
        jumps = jnp.stack([context.rates(t, mine) for mine in seen], 2)
        return jumps, context.rates(t, 1 - seen.sum(0))

    def prepare(self, context: Context) -> Any:
        matrix, log = context.distributions(self.times)
        return matrix[0] * jnp.exp(log)

    def operators(self, context: Context, shared: Any, steps: Steps) -> Scaled:
        model, network = context.model, context.model.scheme.network
        if model.scheme.timing:
            rows = np.array(self.rows)
            fixed = all(isinstance(part, Number) for part in network.weights.parts)
            gates = None if fixed else network.counted.weight.channel[rows]
            counting = marked(model, network.counted.owner[rows], gates)
            field = jnp.where(steps.level == LIVE, UNSEEN, 0)
            found = context.integrated(counting, steps.start, steps.span, field=field)
            jumps = jax.vmap(lambda t, mark: self._rates(context, t)[0][..., mark], out_axes=2)(
                steps.start + steps.span, steps.mark
            )
        else:
            seen, unseen = self._rates(context, 0.0)
            conditions = 1 + self.has_dead_time
            rates = jnp.stack([unseen, unseen + seen.sum(2)][:conditions], 2)
            loss = seen.sum((1, 2))[:, None] * (np.arange(conditions) == LIVE)
            found, jumps = (
                exponentials(rates, loss, steps.level, steps.span),
                take(seen, steps.mark),
            )
        jumps = jnp.where(steps.mark == NOTHING, jnp.eye(self.size)[..., None], jumps)
        if model.scheme.timing:
            found = context.resolved(found._replace(matrix=found.matrix * jumps.any(1)))
        return opening(found.times(jumps), shared, steps.origin)

    def entries(self, steps: Steps) -> np.ndarray:
        return steps.mark != NOTHING

    def alternatives(self, steps: Steps) -> Steps:
        return steps._replace(mark=np.full_like(steps.mark, NOTHING))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        # A wait that the end of the record cuts off would have ended at some later time.
        values = (1 - other * np.where(steps.mark == NOTHING, u, 1))[steps.level == LIVE]
        return Rescaled(values, np.zeros(len(values), int), ["waits"])


def _intervals(record: Record) -> tuple[np.ndarray, ...]:
    """The start, span, level and mark of each interval."""
    starts, ends = np.append([record.start], record.times), np.append(record.times, [record.stop])
    mark = np.append(record.values, [NOTHING]).astype(np.int32)
    dead = np.minimum(np.append([0], np.full(len(record), record.dead_time)), ends - starts)
    live = starts + dead, ends - starts - dead, np.full_like(mark, LIVE), mark
    if not record.dead_time:
        return live
    blind = starts, dead, np.full_like(mark, DEAD), np.full_like(mark, NOTHING)
    return tuple(np.stack(pair, 1).ravel()[1:] for pair in zip(blind, live, strict=True))


def _seen(model: Model, names: Sequence[str | None], counter: Counter) -> tuple[Any, Any]:
    """The rows of the model's counted jumps that a record sees, and the mark of each."""
    rows: list[int] = []
    tally, marks = model.scheme.network.counted, []
    for mark, name in enumerate(names):
        chosen = counter if name is None else name
        if isinstance(chosen, Mapping):
            chosen = {key: 1 for key, coefficient in chosen.items() if coefficient}
        mine = np.flatnonzero(model.direction(chosen)[tally.counter])
        if counts_dwells(model, chosen) or not mine.size:
            raise ValueError(
                f"The counter {chosen or model.counters[0]!r} counts time in a state, a "
                "homodyne current, or no jump, so it has no events. Choose a counter of jumps "
                "with `counter=`."
            )
        for jump in np.intersect1d(tally.owner[mine], tally.owner[rows]).tolist():
            raise ValueError(
                f"Two counters of the record both count {model.scheme.jump_name(jump)}, so each "
                "such event would stand in it twice. Give each event under one counter."
            )
        rows += mine.tolist()
        marks += [mark] * mine.size
    return tuple(rows), tuple(marks)
