"""The level at instants: M = P(t, t + Δ) diag(the probability of that level in each state)."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._data.record import Record
from ..._engine import vouch
from ..._model.levels import Levels
from ..._model.model import Model
from ..._statistics.arguments import Counter
from ..._warn import warn
from ..matrices import Scaled, take
from ..propagation import Context
from ..recursion import Steps, opening
from .measurement import (
    Arranged,
    Measurement,
    Rescaled,
    dense_size,
    distinct_times,
    joined,
    origins,
    padded,
)


class Samples(Measurement):
    """A step's `mark` is the level seen, and for driven rates its `level` is the one before. A
    record of origin k begins with the level `first[k]`, at the time `times[place[k]]`."""

    times: Any
    place: Any
    first: Any
    levels: Levels = eqx.field(static=True)
    given: bool = eqx.field(static=True)
    known: bool = eqx.field(static=True)  # every first level is given, and is one state

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        size, levels = dense_size(model), Levels.of(model, records[0].levels)
        record, first = joined(records)
        mark = levels.index(np.concatenate([r.values for r in records]), "the record")
        times = np.concatenate([r.times for r in records])
        span = np.where(first, 0, np.diff(times, prepend=0))
        dt = np.array([r.dt or np.nan for r in records])[record]
        span = np.where(np.isnan(dt), span, np.rint(span / dt) * dt)  # equal steps stay equal
        given = records[0].given_first
        if not given and model.scheme.start != "stationary":
            _check_entries(records, span.max())
        known = given and bool((levels.support(model).sum(1)[mark[first]] == 1).all())
        driven = bool(model.scheme.network.rates.timing)
        starts, place = distinct_times(model, times[first] * (driven or not known))
        pairs, origin = np.unique(np.stack([place, mark[first]]), return_inverse=True, axis=1)
        before = _previous(mark, first) * driven
        start = np.where(first, times, np.roll(times, 1)) * driven
        steps = Steps(start, span, before, mark, origins(first, origin.ravel()))
        measurement = cls(size, starts, padded(pairs[0]), padded(pairs[1]), levels, given, known)
        return Arranged(measurement, steps, record, times)

    def prepare(self, context: Context) -> Any:
        emission = jnp.asarray(self.levels.matrix(context.model)).T
        starts = take(emission, self.first)
        if self.known:
            return emission, (starts != 0).astype(float)
        matrix, log = context.distributions(self.times).take(self.place)
        starts = starts * matrix[0] * jnp.exp(log)
        if self.given:
            message = (
                "The model's `initial` gives the first level of a record the probability 0, so "
                "it does not say which state of that level the record begins in. Change `initial`."
            )
            starts = vouch(starts / starts.sum(0), (starts.sum(0) > 0).all(), message)
        return emission, starts

    def operators(self, context: Context, shared: Any, steps: Steps) -> Scaled:
        emission, starts = shared
        matrix, log = context.free(steps.start, steps.span)
        found = Scaled(matrix * jnp.where(steps.origin < 0, take(emission, steps.mark), 1), log)
        if context.driven:
            possible = (take(emission, steps.level) != 0)[:, None]
            found = context.resolved(found._replace(matrix=found.matrix * possible))
        return opening(found, starts, steps.origin)

    def alternatives(self, steps: Steps) -> Steps:
        return steps._replace(mark=_previous(steps.mark, steps.origin >= 0))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        # A run of equal samples has survived each step with the probability `other`.
        first = steps.origin >= 0
        changed = steps.mark != _previous(steps.mark, first)
        begins = np.flatnonzero(first | changed)
        after = np.append(begins[1:], 0)  # the first step of a record ends no run
        lasted = np.exp(np.add.reduceat(np.log(np.where(first | changed, 1, other)), begins))
        least = np.where(changed[after], lasted * other[after], 0)
        names = [f"stays in {label}" for label in self.levels.labels]
        return Rescaled(1 - least - u[begins] * (lasted - least), steps.mark[begins], names)


def _check_entries(records: Sequence[Record], longest: float) -> None:
    """Subjects who enter at their own times, or long after t = 0, may have been chosen by state."""
    entries = [r.times[0] for r in records if r.dt is None and len(r) > 1]
    if len(entries) > 1 and max(entries) > min(*entries, longest):
        warn(
            f"The records begin as late as t = {max(entries):g}, but each is taken to have been in "
            "`initial` at t = 0 and to be included whatever happened since. For subjects who enter "
            "late, pass given_first=True. If a state at t = 0 is known, add it as a sample."
        )


def _previous(mark: np.ndarray, first: np.ndarray) -> np.ndarray:
    return np.where(first, mark, np.roll(mark, 1))
