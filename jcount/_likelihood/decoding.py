"""The hidden states behind a record: Viterbi's likeliest path, and each state's probability."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from .. import _memory
from .._data.record import Record
from .._display import Table
from .._engine import Settings, compiled, guard_truncation
from .._jax.context import is_traced
from .._model.jumps import Label
from .._model.model import Model
from .._statistics.arguments import Counter, read_model, statistic
from . import likelihood
from .kinds.measurement import Measurement
from .kinds.signal import levels
from .matrices import Scaled
from .propagation import Context
from .recursion import by_step, over_blocks
from .steps import Blocks

COPIES = 6  # of the probabilities, that the two passes hold


@dataclasses.dataclass(frozen=True, repr=False)
class Decoded:
    """For each entry of the `record`: the index of its state on the likeliest `path`, and the
    `probabilities` [entry, state] given the whole record. `means` are a signal's, by state."""

    path: np.ndarray
    probabilities: np.ndarray
    states: Sequence[Label]
    record: Record
    means: np.ndarray | None = None

    def _table(self) -> Table:
        stays = np.bincount(self.path[np.diff(self.path, prepend=-1) != 0], None, len(self.states))
        rows = list(zip(map(str, self.states), self.probabilities.mean(0), stays, strict=True))
        return Table(f"Decoded({len(self.path):,} entries)", ["state", "share", "stays"], rows)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


@statistic
def decode(
    model: Model, record: Record, *, counter: Counter = None, **settings: Unpack[Settings]
) -> Decoded:
    """The states at the samples or readings of a record, just after its events, or at the ends of
    its bins.

    >>> gate = jc.Model([jc.Jump(0, 1, 0.1), jc.Jump(1, 0, 0.1)])
    >>> signal = jc.Record.from_signal([0.1, 0.6, 0.0, 1.1, 0.9], 1.0, mean=[0, 1], sd=0.3)
    >>> jc.decode(gate, signal).path.tolist()
    [0, 0, 0, 1, 1]
    """
    read_model(model).require_classical("decode", "it is in no one state between its jumps")
    if not isinstance(record, Record):
        raise ValueError(f"The record is {record!r:.80}. Give one jc.Record.")
    if is_traced(model):
        raise ValueError("A path has no derivatives. Call decode outside jit, grad and sweep.")
    context = Context(model, effort := likelihood.read_settings(settings))
    (group,) = likelihood.grouped([model], [[record]], counter)
    measurement, steps, _, times = group.arranged
    if (entries := measurement.entries(steps)) is None or record.kind == "snapshots":
        raise ValueError(
            f"A record of {record.kind} cannot be decoded. Give samples, a signal, events or bins."
        )
    _memory.require(8.0 * COPIES * len(entries) * measurement.size, "Decode the record in parts.")
    path, p, best = map(np.asarray, compiled(_passes, context, measurement, group.blocks))
    if not np.isfinite(best):
        raise ValueError(likelihood.explain(context, group) or "The likelihood underflows.")
    guard_truncation(model, float(times.max()), effort)
    means = (
        np.asarray(levels(model, record.mean, record.sd)[0]) if record.kind == "signal" else None
    )
    path, p = (x[: len(entries)][entries] for x in (path, p))
    return Decoded(path, p, model.states, record, means)


def _passes(context: Context, measurement: Measurement, blocks: Blocks) -> tuple[Array, ...]:
    """Forward and backward, in logarithms. The last result is not finite if no path is possible."""
    operators, size = likelihood.operators_of(context, None, measurement), measurement.size

    def in_logarithms(table: Scaled) -> Array:
        matrices, logs = by_step(table)
        return jnp.log(jnp.maximum(matrices, 0)) + logs.reshape(len(logs), 1, -1)

    def forward(table: Scaled, carry: tuple[Array, Array], own: Blocks) -> tuple:
        def step(carry: tuple[Array, Array], log: Array) -> tuple[tuple, tuple]:
            total, paths = logsumexp(carry[0][:, None] + log, 0), carry[1][:, None] + log
            total, best = total - total.max(), paths.max(0)
            return (total, best - best.max()), (total, paths.argmax(0))

        logs = in_logarithms(table)
        return lax.scan(lambda carry, i: step(carry, logs[i]), carry, own.index)

    def backward(table: Scaled, later: Array, own: Blocks) -> tuple[Array, Array]:
        def step(later: Array, i: Array) -> tuple[Array, Array]:
            found = logsumexp(logs[i] + later, 1)
            return found - found.max(), later

        logs = in_logarithms(table)
        return lax.scan(step, later, own.index, reverse=True)

    before: Array
    origins: Array
    first = jnp.log(jnp.eye(size)[0])
    (_, last), (before, origins) = over_blocks(forward, operators, blocks, (first, first))
    after = over_blocks(backward, operators, blocks, jnp.zeros(size), reverse=True)[1]
    origins = origins.reshape(-1, size)
    path = lax.scan(lambda state, row: (row[state], state), last.argmax(), origins, reverse=True)[1]
    return path, jax.nn.softmax((before + after).reshape(-1, size)), last.max()
