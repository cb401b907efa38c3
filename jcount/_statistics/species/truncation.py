"""How much runs into the limits of the species, or into the top levels of a quantum model."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from ..._arrays import Values
from ..._engine import (
    Attempt,
    Outcome,
    Settings,
    blocked_reactions,
    highest_population,
    population,
    read_effort,
    record_truncation,
    settle,
)
from ..._model.model import Model
from ..._model.names import unknown
from ..arguments import ascending, read_model, read_times, statistic


@statistic
def truncation(
    model: Model,
    ts: Values | None = None,
    *,
    species: str | None = None,
    **settings: Unpack[Settings],
) -> Array:
    """The expected number of reactions that were blocked up to the times `ts`, because they would
    have passed the limit of a species, or of the one named. Without `ts`, it is their number per
    unit time in the long-time limit. For a quantum model it is the population of the levels that
    are marked as `truncated`.

    >>> full = jc.Model.from_reactions([jc.Reaction("-> X", 2.0)], {"X": 3}, initial={"X": 3})
    >>> round(float(jc.truncation(full, 5.0)), 9)
    10.0
    """
    scheme, effort = read_model(model).scheme, read_effort(settings)
    if species is not None and species not in scheme.limits:
        raise unknown("species", species, scheme.limits)
    times = None if ts is None else read_times(ts)
    if not scheme.truncated.size:
        model.require_classical("truncation without `truncated=`", "mark its top levels")
    if not model.is_quantum and not any(species in (None, name) for name in scheme.blocked):
        return jnp.zeros(() if times is None else times.shape, effort.dtype)
    stops, place = (None, ...) if times is None else ascending(times)

    def at_the_cut(attempt: Attempt) -> Outcome[Array]:
        if not model.is_quantum:
            blocked = attempt.add(*blocked_reactions(model, stops, attempt.effort, species))
            return Outcome(blocked[place])
        if stops is None:
            return Outcome(attempt.add(*highest_population(model, None, attempt.effort)).marked)
        return Outcome(attempt.add(*population(model, stops, attempt.effort)).marked[place])

    found = settle(at_the_cut, model, effort.unguarded()).values
    record_truncation(found)
    return found
