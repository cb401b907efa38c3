"""Stays in levels: M = y(Δ) B, where y stays in the level and B leads into the next.

With no resolution y(Δ) = exp(Q_AA Δ) and B = Q_AF. With a resolution τ, a level is seen once a stay
in it has lasted τ. Each step then runs from one such moment to the next: B = Q_AF exp(Q_FF τ),
Δ is the dwell less τ, and y comes from `missed_events`. Operators act only on a level's own states.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._data.record import ROUNDING, Record
from ..._model.levels import Levels
from ..._model.model import Model
from ..._model.variants import marked
from ..._statistics.arguments import Counter
from .. import missed_events
from ..exponential import exponentials
from ..matrices import Scaled, product, take
from ..propagation import UNSEEN, Context
from ..recursion import opening
from ..steps import Steps
from .measurement import Arranged, Measurement, Rescaled, dense_size, joined, origins, require_start

ANY, NOTHING = -2, -1  # the marks of a record's last dwell, if it ended and if it did not
MAX_HIDDEN = 64  # states of a model with missed events, whose histories are DELAYS times as long
CROWDED = 10  # by chance, so many stays last 1 to 2 resolutions and none less once in 2¹⁰ times


class Dwells(Measurement):
    """A step's `level` is the one seen, and its `mark` the next. An origin is a first level."""

    resolution: Any  # None if it is 0
    opens: Any  # whether some record begins in each level
    level_of: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[Any, ...] = eqx.field(static=True)
    known: bool = eqx.field(static=True)  # every first level is one state
    given: bool = eqx.field(static=True)  # every first stay is known to have lasted the resolution
    grids: int = eqx.field(static=True)

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        dense_size(model)
        levels, tau = Levels.of(model, records[0].levels), records[0].resolution
        _check(model, levels, tau)
        support = levels.matrix(model) != 0
        record, first = joined(records)
        level = levels.index(np.concatenate([r.values for r in records]), "the record")
        lengths = np.concatenate([r.times for r in records])
        ends = np.concatenate([np.cumsum(r.times) for r in records])
        last = np.where([r.unfinished for r in records], NOTHING, ANY)[record]
        mark = np.where(np.roll(first, -1), last, np.roll(level, -1)).astype(np.int32)
        if led := {i: r.then for i, r in enumerate(records) if r.then is not None}:
            places = np.flatnonzero(np.roll(first, -1))[list(led)]
            mark[places] = levels.index(np.array(list(led.values())), "the record")
        # Any other record is known to be in its first level from t = 0, however short the stay.
        given = records[0].given_first or model.scheme.start == "stationary"
        wait, firsts = tau * (~first | given), lengths[first]
        if not given and firsts.min() >= tau * (1 - ROUNDING):
            if (firsts < 2 * tau).sum() >= CROWDED:
                raise ValueError(
                    f"None of the {firsts.size:,} first dwells is shorter than the resolution "
                    f"{tau:g}, though many are little longer. So records that began with a shorter "
                    "stay seem to be missing. Pass given_first=True to allow for that."
                )
        for i in np.flatnonzero(lengths < wait * (1 - ROUNDING)):
            raise ValueError(
                f"The first dwell of record {record[i]} lasts {lengths[i]:g}, less than the "
                f"resolution {tau:g}, so a steady flow would not show it. Pass merge=True to "
                "Record.from_dwells, or give the model an `initial` state and no `given_first`."
            )
        start = (ends - lengths + wait) * bool(model.scheme.network.rates.timing)
        span = np.maximum(lengths - wait, 0)
        steps = Steps(start, span, level, mark, origins(first, level[first]))
        sizes, opens = support.sum(1), np.isin(np.arange(len(support)), level[first])
        measurement = cls(
            int(sizes.max()),
            tau or None,
            opens,
            tuple(support.argmax(0).tolist()),
            levels.labels,
            bool((sizes[opens] == 1).all()),
            bool(given and tau),
            missed_events.grids_needed(span.max() / tau + 1) if tau else 0,
        )
        return Arranged(measurement, steps, record, ends)

    @property
    def floats(self) -> int:
        return len(self.level_of) * self.size

    @property
    def _members(self) -> np.ndarray:
        """[level, place, state]: 1 where the state has that place in that level."""
        found = np.zeros((len(self.labels), self.size, len(self.level_of)))
        for level, places in enumerate(found):
            states = np.flatnonzero(np.array(self.level_of) == level)
            places[np.arange(states.size), states] = 1
        return found

    @property
    def _together(self) -> np.ndarray:
        """Whether two states share a level."""
        return np.equal.outer(self.level_of, self.level_of)

    def _staying(self, rates: Array, level: Array, span: Array) -> Scaled:
        """exp(Q_AA span) for each A in `level`."""
        members = self._members
        inside = jnp.einsum("lai,ij,lbj->abl", members, rates, members)
        loss = (members @ (rates * ~self._together).sum(1)).T
        return exponentials(inside, loss, level, span, members.any(2).T)

    def _entering(self, rates: Array) -> Array:
        """B [level, state, place]: the rates into a stay in each level that is seen."""
        into = jnp.einsum("ij,laj->lia", rates * ~self._together, self._members)
        if self.resolution is None:
            return into
        levels = jnp.arange(len(self.labels))
        matrix, log = self._staying(rates, levels, jnp.full(len(levels), self.resolution))
        return jnp.einsum("lia,abl->lib", into, matrix * jnp.exp(log))

    def _endings(self, B: Array) -> Array:
        """[state, place, ending]: into each level, out of each level, and no change at all."""
        into = B.sum(2)
        totals = jnp.vstack([(1 - np.eye(len(B))) @ into, jnp.ones(into.shape[1])])
        return jnp.moveaxis(jnp.vstack([B, totals[..., None] * (np.arange(self.size) == 0)]), 0, 2)

    def _starts(self, context: Context, Q: Array, B: Array) -> Array:
        """[place, level]: the distribution with which a record begins in each level."""
        members = self._members
        if self.known:
            return jnp.zeros((self.size, len(members))).at[0].set(1)
        p = context.start()
        if context.model.scheme.start != "stationary":
            flow = members @ p
            if self.given:
                spans = jnp.full(len(members), self.resolution)
                lasted = self._staying(Q - jnp.diag(jnp.diag(Q)), jnp.arange(len(members)), spans)
                flow = jnp.einsum("la,abl->lb", flow, lasted.matrix * jnp.exp(lasted.log))
        else:
            flow = p @ B
            if self.resolution is not None:
                # Y[A] is the distribution while A is seen. It balances Y[A](ΣB − Q) = p B[A].
                lasting = jnp.einsum("lia,laj->ij", B, members) - Q
                Y = jnp.linalg.solve(lasting.T, jnp.einsum("la,laj->jl", flow, members)).T
                flow = jnp.einsum("kl,ki,lia->la", 1 - np.eye(len(members)), Y, B)
        message = (
            "The model's `initial` never leads into the first level of a record, so it does not "
            "say which state of that level the record begins in. Change `initial`."
        )
        total = flow.sum(1)
        require_start(((total != 0) | ~self.opens).all(), message)
        return flow.T / jnp.where(total > 0, total, 1)

    def prepare(self, context: Context) -> Any:
        rates = context.rates() * ~np.eye(len(self.level_of), dtype=bool)
        Q, B, members = rates - jnp.diag(rates.sum(1)), self._entering(rates), self._members
        tables = None
        if self.resolution is not None:
            others = 1 - np.eye(len(members))
            unseen = self._together & (members.sum(1) == 0)[:, None]
            leaving = jnp.einsum("kl,lia,laj->kij", others, B, members)
            each = functools.partial(missed_events.delayed, Q, self.resolution, self.grids)
            tables = jax.vmap(each)(unseen, leaving, members)
        return Q, B, self._starts(context, Q, B), tables

    def operators(self, context: Context, shared: Any, steps: Steps) -> Scaled:
        Q, B, starts, tables = shared
        members = take(jnp.moveaxis(self._members, 0, 2), steps.level)
        count = len(self.labels)
        how = jnp.select(
            [steps.mark == ANY, steps.mark == NOTHING], [count + steps.level, 2 * count], steps.mark
        )
        if context.driven:
            network = context.model.scheme.network
            changes = np.flatnonzero(~self._together[network.source, network.target])
            states = jnp.where(members.any(1), members.argmax(1), members[0].argmax(0))
            field = jnp.full(len(steps.span), UNSEEN)
            model = marked(context.model, changes)
            found = context.integrated(model, steps.start, steps.span, states, field)
            ending = jax.vmap(
                lambda t, i: self._endings(self._entering(context.rates(t)))[..., i], out_axes=2
            )(steps.start + steps.span, how)
            found = context.resolved(found._replace(matrix=found.matrix * ending.any(1)))
            return opening(found.times(ending), starts, steps.origin)
        ending = take(self._endings(B), how)
        if tables is None:
            found = self._staying(Q, steps.level, steps.span)
            ending = product(members, ending)
        else:
            found = missed_events.survivors(tables, Q, self.resolution, steps.level, steps.span)
        return opening(found.times(ending), starts, steps.origin)

    def alternatives(self, steps: Steps) -> Steps:
        # A dwell is longer than it was if the next level is still unseen a resolution later.
        longer = (self.resolution or 0) * (steps.mark != NOTHING)
        return steps._replace(span=steps.span + longer, mark=np.full_like(steps.mark, NOTHING))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        values = 1 - other * np.where(steps.mark == NOTHING, u, 1)
        return Rescaled(values, steps.level, [f"dwells in {label}" for label in self.labels])


def _check(model: Model, levels: Levels, resolution: float) -> None:
    if not levels.certain:
        raise ValueError(
            "A dwell has one level from start to end, so `levels` cannot hold probabilities here. "
            "Give {level: [states]}, or fit the samples themselves with Record.from_samples."
        )
    if resolution and model.scheme.network.rates.timing:
        raise ValueError(
            "The rates depend on time, and a `resolution` is treated only for constant ones. Model "
            "the missed stays with jc.with_detector(model, bandwidth=…) and leave `resolution` "
            "out, or fit the samples themselves with Record.from_samples."
        )
    if resolution and len(model.scheme.states) > MAX_HIDDEN:
        raise ValueError(
            f"The model has {len(model.scheme.states):,} states, past the limit of {MAX_HIDDEN} "
            "for dwells with a `resolution`. Use Record.from_samples."
        )
