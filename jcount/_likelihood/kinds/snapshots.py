"""Cells that are each seen once: M is one number, the probability of the value at its time."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Numbers
from ..._data.moments.measurement import StateFunction
from ..._data.record import Record
from ..._engine import Effort, Evolve, run
from ..._model.model import Model
from ..._model.state_function import is_counter, state_function
from ..._statistics.arguments import Counter, pose
from ..._statistics.species.snapshot import state_cumulants
from ..matrices import Scaled, rescaled, take
from ..propagation import Context
from ..steps import Steps
from .bins import EXACTLY, FEWER, Bins
from .measurement import Arranged, Measurement, Rescaled, distinct_times, joined

MATCH = 1e-9  # the part of a value by which it may differ from a state's, as printed digits do
GROUPS = 32  # times, up to which each is checked by itself


class Snapshots(Measurement):
    """A step's `mark` is the rank of its value, its `origin` the place of its time in `times`,
    and its `level` says whether EXACTLY that value or FEWER."""

    times: Any
    rank: np.ndarray  # of each state's value, or of its values by the first and then the others
    values: int = eqx.field(static=True)  # how many differ

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        several = records[0].values.ndim > 1
        if not several and isinstance(of := records[0].of, str) and is_counter(model, of):
            return Bins.arrange(model, records, counter)
        ts = np.concatenate([r.times for r in records])
        seen = np.concatenate([r.values for r in records]).reshape(len(ts), -1)
        quantities = zip(records[0].of if several else [records[0].of], seen.T, strict=True)
        ranks = np.stack([_ranks(model, of, own, ts) for of, own in quantities], 1)
        joint = np.unique(ranks, axis=0, return_inverse=True)[1].ravel()
        rank, mark = joint[: -len(ts)], joint[-len(ts) :]
        for i in np.flatnonzero(~np.isin(mark, rank)):
            raise ValueError(
                f"No state has the values {seen[i].tolist()} together, as the cell at t = "
                f"{ts[i]:g} does. Check `of`, and what the reactions conserve."
            )
        times, place = distinct_times(model, ts)
        steps = Steps(0 * ts, ts, np.full(len(ts), EXACTLY), mark, place)
        return Arranged(cls(1, times, rank, int(rank.max()) + 1), steps, joined(records)[0], ts)

    def prepare(self, context: Context) -> Array:
        matrix, log = context.distributions(self.times)
        p = jax.ops.segment_sum(matrix[0] * jnp.exp(log), self.rank, self.values)
        return jnp.stack([p, p.cumsum(0) - p]).ravel()

    def operators(self, context: Context, shared: Array, steps: Steps) -> Scaled:
        times = 1 if self.times is None else len(self.times)
        p = take(shared, (steps.level * self.values + steps.mark) * times + steps.origin)
        found = Scaled(p[None, None], jnp.zeros(len(p)))
        if context.integrates and self.times is not None:
            exact = steps.level == EXACTLY
            checked = context.resolved(found._replace(matrix=jnp.where(exact, found.matrix, 1)))
            found = found._replace(matrix=jnp.where(exact, checked.matrix, found.matrix))
        return rescaled(*found)

    def alternatives(self, steps: Steps) -> Steps:
        return steps._replace(level=np.full_like(steps.level, FEWER))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        times, group = np.unique(steps.span, return_inverse=True)
        if len(times) > GROUPS:
            return Rescaled(other + u * seen, 0 * group, ["values"])
        return Rescaled(other + u * seen, group, [f"values at t = {t:g}" for t in times])


def _ranks(model: Model, of: object, seen: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """Among the values of one quantity: those of the states, and then those that were `seen`."""
    if isinstance(of, str) and of in model.counters:
        raise ValueError(f"`of` lists the counter {of!r}, but a count can only be seen alone.")
    of = dict(of) if isinstance(of, tuple) and isinstance(of[0], tuple) else of
    if not isinstance(numbers := state_function(model, of), np.ndarray):
        raise ValueError(
            f"`of` is {of!r:.80}, but the values of a record cannot depend on a parameter. "
            "Write it in the species alone, or use Observations.from_snapshots."
        )
    values, rank = np.unique(numbers, return_inverse=True)
    mark = np.searchsorted((values[1:] + values[:-1]) / 2, seen)
    for i in np.flatnonzero(abs(values[mark] - seen) > MATCH * abs(seen)):
        raise ValueError(
            f"The value {seen[i]:g} at t = {ts[i]:g} belongs to no state: `of` runs from "
            f"{values[0]:g} to {values[-1]:g}. Add states or raise a limit, or check `of`."
        )
    return np.append(rank, mark)


def snapshot_cumulants(
    model: Model, function: StateFunction, ts: Numbers, order: int, effort: Effort
) -> Array:
    """[time, order] of what the snapshots show."""
    of: Any = function.text
    if of is None:
        states, values = function.states, function.values
        of = values if states is None else dict(zip(states, values, strict=True))
    elif is_counter(model, of):
        index, problem = pose(model, of, ts=ts)
        if function.begins_above_zero:
            raise ValueError(
                f"The counter {of!r} starts from 0, but some values at t = 0 are not 0. For copies "
                "that are present at the start, give `of` as a species or a number for each state."
            )
        return Context(model, effort).solved(run, Evolve(order, index, effort, keep=0), problem)[0]
    numbers = jnp.asarray(state_function(model, of), float)
    matrix, log = Context(model, effort).distributions(jnp.asarray(ts))
    return state_cumulants((matrix[0] * jnp.exp(log)).T, numbers, order)
