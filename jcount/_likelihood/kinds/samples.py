"""The level at instants: M = P(t, t + Δ) diag(the probability of that level in each state)."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._data.record import Record
from ..._model.levels import Levels
from ..._model.model import Model
from ..._statistics.arguments import Counter
from ..._warn import warn
from ..matrices import Scaled, product, take
from ..propagation import Context
from ..recursion import opening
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
    padded,
    require_start,
)


class Samples(Measurement):
    """A step's `mark` is the level seen, and for driven rates its `level` is the one before. A
    record of origin k begins with the level `first[k]`, at the time `times[place[k]]`.
    A mark past the levels is an `exact` one, which is entered just then."""

    times: Any
    place: Any
    first: Any
    levels: Levels = eqx.field(static=True)
    given: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)
    vague: tuple[int, ...] = eqx.field(static=True)  # the levels that overlap a narrower one
    known: bool = eqx.field(static=True)  # every first level is given, and is one state

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        size, levels = dense_size(model), Levels.of(model, records[0].levels)
        record, first = joined(records)
        mark = levels.index(np.concatenate([r.values for r in records]), "the record")
        times, span = intervals(records)
        given = records[0].given_first
        if not given and model.scheme.start != "stationary":
            _check_entries(records, span.max())
        known = given and bool((levels.support(model).sum(1)[mark[first]] == 1).all())
        driven = bool(model.scheme.network.rates.timing)
        starts, place = distinct_times(model, times[first] * (driven or not known))
        pairs, origin = np.unique(np.stack([place, mark[first]]), return_inverse=True, axis=1)
        before = _previous(mark, first) * driven
        start = np.where(first, times, np.roll(times, 1)) * driven
        if exact := records[0].exact:
            entered = np.isin(mark, _absorbing(model, levels, exact))
            mark = mark + len(levels.labels) * (entered & (mark != _previous(mark, first)))
        support = levels.support(model)
        widths, meets = support.sum(1), (support[:, None] & support).any(2)
        vague = levels.sure & (meets & ((widths < widths[:, None]) | ~levels.sure)).any(1)
        vague &= bool(levels.overlap(model))
        steps = Steps(start, span, before, mark, origins(first, origin.ravel()))
        kinds = levels, given, bool(exact), tuple(np.flatnonzero(vague).tolist()), known
        measurement = cls(size, starts, padded(pairs[0]), padded(pairs[1]), *kinds)
        return Arranged(measurement, steps, record, times)

    def prepare(self, context: Context) -> Any:
        emission = jnp.asarray(self.levels.matrix(context.model, overlap=True)).T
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
            require_start(((total := starts.sum(0)) != 0).all(), message)
            starts /= jnp.where(total == 0, 1, total)
        return emission, starts

    def operators(self, context: Context, shared: Any, steps: Steps) -> Scaled:
        emission, starts = shared
        matrix, log = context.free(steps.start, steps.span)
        entered, mark = jnp.divmod(steps.mark, len(self.levels.labels))
        shown = take(emission, mark)
        if self.exact:
            ends = steps.start + steps.span if context.driven else jnp.zeros(1)
            into = jax.vmap(context.rates, out_axes=2)(ends) * (shown == 0)[:, None]
            matrix = jnp.where(entered, product(matrix, into), matrix)
        found = Scaled(matrix * jnp.where(steps.origin < 0, shown, 1), log)
        if context.driven:
            possible = (take(emission, steps.level) != 0)[:, None]
            found = context.resolved(found._replace(matrix=found.matrix * possible))
        return opening(found, starts, steps.origin)

    def entries(self, steps: Steps) -> np.ndarray:
        return np.ones(len(steps.span), bool)

    def alternatives(self, steps: Steps) -> Steps:
        mark = steps.mark % len(self.levels.labels)
        return steps._replace(mark=_previous(mark, steps.origin >= 0))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        # A run of equal samples has survived each step with the probability `other`.
        entered, mark = np.divmod(steps.mark, len(self.levels.labels))
        vague = np.isin(mark, self.vague)
        first = (steps.origin >= 0) | vague | np.roll(vague, 1)
        changed = mark != _previous(mark, first)
        begins = np.flatnonzero(first | changed)
        after = np.append(begins[1:], [0])  # the first step of a record ends no run
        lasted = np.exp(np.add.reduceat(np.log(np.where(first | changed, 1, other)), begins))
        least = np.where(changed[after], lasted * other[after], 0)
        values = 1 - least - u[begins] * (lasted - least) * ~(changed & (entered > 0))[after]
        kept = ~vague[begins] | vague.all()
        names = [f"stays in {label}" for label in self.levels.labels]
        return Rescaled(values[kept], mark[begins][kept], names)


def _absorbing(model: Model, levels: Levels, exact: tuple) -> np.ndarray:
    """The places of the `exact` levels."""
    chosen, network = levels.index(np.array(exact), "`exact`"), model.scheme.network
    for i, inside in zip(chosen, levels.support(model)[chosen], strict=True):
        leaving = inside[network.source] & ~inside[network.target] & (network.rate.scale != 0)
        for jump in np.flatnonzero(leaving).tolist():
            raise ValueError(
                f"`exact` holds the level {levels.labels[i]!r}, but {model.scheme.jump_name(jump)} "
                "leaves it. Only an absorbing level can be exact. For other exact times use "
                "Record.from_dwells."
            )
        if not levels.sure[i]:
            raise ValueError(f"The level {levels.labels[i]!r} is exact, so it must be certain.")
    return chosen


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
