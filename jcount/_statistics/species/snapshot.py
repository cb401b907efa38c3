"""A function of the state at given times, such as the number of a species."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._arrays import Values
from ..._display import Table
from ..._engine import (
    Attempt,
    Cumulants,
    Evolve,
    Outcome,
    Problem,
    Report,
    Settings,
    read_effort,
    read_order,
    run,
    settle,
)
from ..._jax.context import is_traced, known
from ..._model.model import Model
from ..._model.state_function import observable, outcomes
from ..._model.variants import marked
from .. import conversions
from ..arguments import Place, ascending, read_model, read_times, statistic
from ..result import Labelled, order_name, over
from ..solve import InTime

SAME = 4  # roundings within which two values are one, as 0.1 + 0.2 and 0.3 are


class Snapshot(InTime):
    """`p[..., i]` is the probability of `values[i]`. On the order axis, index k is order k."""

    values: Float[Array, " value"]
    p: Float[Array, "*time value"]

    def _labelled(self) -> Labelled:
        time, size = over("t", self.ts), self.cumulants.shape[-1]
        variables = {name: (time, getattr(self, name)) for name in ("mean", "variance")[: size - 1]}
        variables |= {
            "cumulants": ((*time, "order"), self.cumulants),
            "p": ((*time, "value"), self.p),
        }
        return Labelled(variables, {"t": self.ts, "order": np.arange(size), "value": self.values})

    def _table(self) -> Table:
        shown = range(1, min(self.cumulants.shape[-1], 7))
        rows = np.column_stack([np.ravel(self.ts), np.atleast_2d(self.cumulants)[:, shown]])
        title = f"values from {self.values.min():g} to {self.values.max():g}"
        return Table(title, ["t", *map(order_name, shown)], list(rows))


@statistic
def snapshot(
    model: Model, ts: Values, of: Any, order: int = 2, **settings: Unpack[Settings]
) -> Snapshot:
    """The distribution and the cumulants of a function of the state, at the times `ts`.

    `of` is an expression in the species and the parameters, or one number for each state, or
    `{state: number}`. The model needs no counter. If `of` reads a parameter that JAX is tracing,
    equal values cannot be told, so `values` has an entry for each state. For a quantum model `of`
    is a Hermitian operator, and the values are those that a measurement of it gives.

    >>> reactions = [jc.Reaction("-> X", 3.0), jc.Reaction("X ->", "X")]
    >>> found = jc.snapshot(jc.Model.from_reactions(reactions, {"X": 25}), 0.0, "2*X")
    >>> found.cumulants.round(9).tolist(), found.values[:3].tolist()
    ([0.0, 6.0, 12.0], [0.0, 2.0, 4.0])
    """
    times, effort = read_times(ts), read_effort(settings)
    stops, place = ascending(times)
    order, (numbers, axes) = read_order(order, effort), observable(read_model(model), of)
    if is_traced(seen := known(numbers)):
        values, rank = numbers, np.arange(len(numbers))
    else:
        distinct, first, rank = np.unique(np.asarray(seen), return_index=True, return_inverse=True)
        fresh = np.append(True, np.diff(distinct) > SAME * np.spacing(abs(distinct[1:])))
        values, rank = 1.0 * numbers[first[fresh]], (fresh.cumsum() - 1)[rank]
    steady = model.scheme.start == "stationary" and not model.scheme.network.rates.timing
    extra = place, 1.0 * numbers, axes, rank, len(values), order

    def at_times(attempt: Attempt) -> Outcome[tuple[Array, Array]]:
        job, problem = Evolve(0, 0, attempt.effort), Problem(marked(attempt.model), stops)
        found, last = attempt.launch(_recipe, job, problem, *extra)
        outcome = Outcome(found, stops[-1], steady=last if steady and axes is None else None)
        return outcome._replace(asked=Cumulants.of(found[0]).asked, tallied=True)

    effort = dataclasses.replace(effort, rtol=effort.tolerance(order))
    (cumulants, p), _, ok, _ = settle(at_times, model, effort)
    return Snapshot(ok, times, cumulants, values, p)


def _recipe(
    job: Evolve,
    problem: Problem,
    place: Place,
    numbers: Array,
    axes: Array | None,
    rank: Array,
    size: int,
    order: int,
) -> tuple[tuple[tuple[Array, Array], Array], Report]:
    """The cumulants and the distribution. Then the probabilities at the end."""
    (_, psi), report = run(job, problem)
    p = outcomes(problem.model, psi[:, 0], axes)
    found = state_cumulants(p, numbers, order)[place], jax.ops.segment_sum(p.T, rank, size).T[place]
    return (found, p[-1]), report


def state_cumulants(p: Array, numbers: Array, order: int) -> Array:
    """[time, order] of the states' `numbers`, from their probabilities [time, state].

    The moments are taken about the mean, or the cumulants of a narrow peak far from 0 would cancel.
    """
    numbers = numbers.astype(p.dtype)
    centre = jax.lax.stop_gradient(p @ numbers / p.sum(1))
    moments = [(p * (numbers - centre[:, None]) ** k).sum(1) for k in range(order + 1)]
    found = conversions.logarithm(jnp.stack(moments, axis=1))
    return found.at[:, 0].add(-found[:, 0]).at[:, 1:2].add(centre[:, None])
