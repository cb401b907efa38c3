"""Noisy readings at instants: M = P(t, t + Δ) diag(the density of the reading in each state)."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._data.entries import ByState
from ..._data.record import Record
from ..._engine import vouch
from ..._jax.context import is_traced, known
from ..._model.levels import WATCHED
from ..._model.model import Model
from ..._model.state_function import state_function
from ..._statistics.arguments import Counter
from ..matrices import UNROLLED, Scaled
from ..propagation import Context
from ..recursion import opened
from ..steps import Steps
from .measurement import (
    Arranged,
    Measurement,
    Rescaled,
    dense_size,
    distinct_times,
    intervals,
    joined,
    origins,
)

Shared = tuple[Array, Array, Array, Scaled | None]  # means, widths, starts, and propagators


class Signal(Measurement):
    """A step's `mark` is its reading. If there are few `spans`, its `level` is the place of its
    own. A level below 0 is the complement of that, and asks for any lower reading."""

    times: np.ndarray | None
    spans: np.ndarray | None
    mean: ByState = eqx.field(static=True)
    sd: ByState = eqx.field(static=True)
    joins_all: bool = eqx.field(static=True)  # every state leads to every other at all times
    checks: bool = eqx.field(static=True, default=False)  # some levels may be below 0

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        model.require_classical("A signal", WATCHED)
        (record, first), (times, span) = joined(records), intervals(records)
        driven = bool(model.scheme.network.rates.timing)
        starts, place = distinct_times(model, times[first])
        spans, level = np.unique(span, return_inverse=True)
        few = len(spans) <= UNROLLED and not driven
        start = np.where(first, times, np.roll(times, 1)) * driven
        values = np.concatenate([r.values for r in records])
        steps = Steps(start, span, (level * few).astype(np.int32), values, origins(first, place))
        joins_all = model.scheme.graph.is_irreducible and not driven and span[~first].all()
        levels = records[0].mean, records[0].sd
        measurement = cls(
            dense_size(model), starts, spans if few else None, *levels, bool(joins_all)
        )
        return Arranged(measurement, steps, record, times)

    @property
    def mixes(self) -> bool:
        return self.joins_all

    def prepare(self, context: Context) -> Shared:
        matrix, log = context.distributions(self.times)
        fixed = (
            None if self.spans is None else context.free(0 * self.spans, jnp.asarray(self.spans))
        )
        return *levels(context.model, self.mean, self.sd), matrix[0] * jnp.exp(log), fixed

    def operators(self, context: Context, shared: Shared, steps: Steps) -> Scaled:
        mean, sd, starts, fixed = shared
        place = jnp.maximum(steps.level, ~steps.level)
        found = context.free(steps.start, steps.span) if fixed is None else fixed.take(place)
        z = (steps.mark - mean[:, None]) * (1 / sd)[:, None]
        log = -z * z / 2 - jnp.log(sd * math.sqrt(2 * math.pi))[:, None]
        log = jnp.where(steps.level < 0, _log_cdf(z), log) if self.checks else log
        return Scaled(opened(found.matrix, starts, steps.origin), found.log + log)

    def checking(self) -> "Signal":
        return dataclasses.replace(self, checks=True)

    def entries(self, steps: Steps) -> np.ndarray:
        return np.ones(len(steps.span), bool)

    def alternatives(self, steps: Steps) -> Steps:
        return steps._replace(level=~steps.level)

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        return Rescaled(other, np.zeros(len(other), int), ["readings"], serial=True)


def _log_cdf(z: Array) -> Array:
    """It serves only the check, which needs neither a far tail nor a derivative."""
    return jnp.log(lax.erfc(-lax.stop_gradient(z) / math.sqrt(2)) / 2 + 1e-300)


def levels(model: Model, mean: ByState, sd: ByState) -> tuple[Array, Array]:
    """The mean and the width of the reading in each state."""
    means, widths = _by_state(model, mean, "`mean`"), _by_state(model, sd, "`sd`")
    good, message = known((widths > 0) & jnp.isfinite(means + widths)), ""
    if not is_traced(good) and not good.all():
        i = int(good.argmin())
        message = (
            f"In the state {model.states[i]!r} the reading has the mean {known(means)[i]:g} and "
            f"the `sd` {known(widths)[i]:g}. Give a finite mean and a positive `sd`."
        )
    return vouch((means, widths), good.all(), message)


def _by_state(model: Model, given: ByState, what: str) -> Array:
    states, reader = model.scheme.states, model.reader()
    if isinstance(given, str) and states.species:
        return jnp.asarray(state_function(model, given), float)
    if isinstance(given, tuple) and isinstance(given[0], tuple):
        places = states.named([state for state, _ in given], what)
        for i in np.setdiff1d(np.arange(len(states)), places):
            raise ValueError(f"{what} has no entry for the state {states.names[i]!r}. Give it one.")
        given = tuple(given[i][1] for i in np.argsort(places))
    term = reader.read(list(given) if isinstance(given, tuple) else given, what)
    if term.timing:
        raise ValueError(f"{what} is {given!r:.80}, but it may not depend on t.")
    if term.shape != (len(states),) and (term.shape or what == "`mean`" and len(states) > 1):
        raise ValueError(
            f"{what} has {math.prod(term.shape)} entries, and the model has {len(states):,} "
            "states. Give one for each state."
        )
    return term(jnp.zeros(()), model.scope) + jnp.zeros(len(states))
