"""When counts happen: first passage to the n-th, and the wait from one to the next."""

import dataclasses
import math
from numbers import Integral
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._arrays import Numbers, Real, Values
from ..._display import Table
from ..._engine import (
    RARE,
    Asked,
    Attempt,
    Evolve,
    Job,
    Limit,
    Outcome,
    Problem,
    Report,
    Settings,
    Start,
    Status,
    Want,
    read_effort,
    run,
    settle,
)
from ..._jax.context import is_traced
from ..._model.model import Model
from ..._model.variants import CountResolved, count_resolved, marked
from ..arguments import (
    Counter,
    Place,
    ascending,
    counts_dwells,
    jump_weights,
    read_model,
    read_times,
    statistic,
)
from ..result import Labelled, Result, over
from .jumps import DIGITS, Wait, arrival
from .over_phase import over_phase

MAX_PAIRS = 2_000_000  # pairs of count and state
LOST = 1e-8  # of the survival: the probability that may fall below the lowest count followed


class Passage(Result):
    """The `density` of a waiting time at `ts`, and the probability `survival` that it is longer."""

    ts: Float[Numbers, "*time"]
    density: Float[Array, "*time"]
    survival: Float[Array, "*time"]

    def _labelled(self) -> Labelled:
        variables = {
            name: (over("t", self.ts), getattr(self, name)) for name in ("density", "survival")
        }
        return Labelled(variables, {"t": self.ts})

    def _table(self) -> Table:
        rows = np.column_stack([np.ravel(x) for x in (self.ts, self.density, self.survival)])
        return Table(f"{len(rows)} times", ["t", "density", "survival"], list(rows))


@statistic
def first_passage(
    model: Model,
    ts: Values,
    n: int = 1,
    *,
    counter: Counter = None,
    depth: int = 32,
    **settings: Unpack[Settings],
) -> Passage:
    """The time at which an integer count first reaches or passes `n`, which may be negative.

    A count that can run the other way is followed `depth` steps there, and further when that is
    needed. Under `jit` or `vmap` the depth is fixed, and the result fails if it is too small.

    >>> light = jc.Model([jc.Jump("on", "on", 1.0, count=1)])
    >>> round(float(jc.first_passage(light, 1.0, n=2).survival), 6)  # 2 / e
    0.735759
    """
    effort, times = read_effort(settings), read_times(ts)
    depth = read_ladder(model, counter, n, depth)[1]
    stops, place = ascending(times)

    def to_the_goal(attempt: Attempt) -> Outcome[tuple[Array, Array]]:
        steps = read_ladder(model := attempt.model, counter, n, 1)[0]
        (p,) = attempt.launch(run, Start(0, 0, effort), Problem(model))
        resolved = ladder(model, steps, n, attempt.effort.depth)
        job, problem = Evolve(0, 0, attempt.effort), Problem(resolved, stops, initial=p)
        density, survival, lost = attempt.launch(_reach, job, problem, place)
        attempt.require((lost <= LOST * survival).all(), Status.TOO_DEEP, Want.DEPTH)
        return _outcome(attempt, times, density, survival, stops[-1])

    first = dataclasses.replace(effort.with_defaults(atol=RARE[effort.dtype]), depth=depth)
    values, _, ok, _ = settle(to_the_goal, model, first)
    return Passage(ok, times, *values)


@statistic
def waiting_times(
    model: Model,
    taus: Values,
    *,
    after: Values | None = None,
    counter: Counter = None,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> Passage:
    """The time from one counted jump to the next, whatever their weights, in the long-time limit.

    Under a periodic drive it is the mean over the phase at which the first one happens. With
    `after`, the first happens at that time, in a run from the model's start.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> round(float(jc.waiting_times(level, 1.0).density), 6)  # τ e^{−τ}
    0.367879
    """
    effort, times = read_effort(settings), read_times(taus, "`taus`")
    stops, place = ascending(times)
    start = np.zeros(1) if after is None else read_times(after, "`after`").reshape(1)
    first = dataclasses.replace(effort.with_defaults(atol=RARE[effort.dtype]), panels=panels)

    def to_the_next(attempt: Attempt) -> Outcome[tuple[Array, Array]]:
        counted = fixed_weights(model := attempt.model, counter) != 0
        if after is None:
            _, p = attempt.launch(run, Limit(0, 0, effort), Problem(model))
        else:
            p = attempt.launch(run, Evolve(0, 0, first), Problem(model, start))[1][0, 0]
        counting = marked(model, np.flatnonzero(counted))
        pair = Wait(count_resolved(model, counted, 1, 0), counting, attempt.effort.atol or 0.0)
        if after is None and model.scheme.network.rates.timing:
            rates, found = over_phase(attempt, pair, p, jnp.asarray(stops))
        else:
            problem = Problem(pair.model, stops, start[0], p)
            rates, found = attempt.launch(_wait, Evolve(0, 0, attempt.effort), problem, pair)
        attempt.require(rates[0] > 0, Status.NO_WAIT)
        density, survival = (found[place] / rates[0]).T
        until = math.inf if after is None else start[0] + stops[-1]
        return _outcome(attempt, times, density, survival, until)

    values, _, ok, _ = settle(to_the_next, read_model(model), first, endless=after is None)
    return Passage(ok, times, *values)


def _outcome(
    attempt: Attempt, ts: Numbers, density: Array, survival: Array, until: Real
) -> Outcome[tuple[Array, Array]]:
    """An early, tiny density needs a lower `atol`. One below the lowest underflows to 0."""
    effort, scaled = attempt.effort, density * ts
    if Want.FLOOR not in effort.pinned:
        poor = (scaled > 0) & (scaled < DIGITS * (effort.atol or 0) * survival)
        if effort.more(Want.FLOOR):
            attempt.require(~poor.any(), Status.TOO_SMALL, Want.FLOOR)
        density = jnp.where(poor, 0, density)

    def asked() -> Asked:
        sizes = jnp.stack([Asked.of(density).sizes, survival])
        rarest = jnp.minimum(survival.min(), scaled.max())
        return Asked(jnp.stack([density, survival]), sizes, rarest=rarest)

    return Outcome((density, survival), until, asked=asked)


def ladder(model: Model, steps: np.ndarray, n: int, depth: int, timed: bool = False) -> Model:
    """The count-resolved model for a passage to `n`."""
    if (abs(n) + depth) * (size := len(model.scheme.states)) > MAX_PAIRS:
        raise ValueError(
            f"Following {abs(n) + depth:,} counts in {size:,} states is past the limit of "
            f"{MAX_PAIRS:,} pairs. Use a smaller n or shorter times; or the count has too little "
            "drift to tell."
        )
    return count_resolved(model, steps, abs(int(n)), depth, timed)


def read_ladder(model: Model, counter: Counter, n: int, depth: int) -> tuple[np.ndarray, int]:
    """What each jump adds towards the goal `n`, and how far the count is followed the other way."""
    if not isinstance(n, Integral) or not n or not isinstance(depth, Integral) or depth < 1:
        raise ValueError(f"n is {n!r} and depth {depth!r}. Give a nonzero and a positive integer.")
    steps = fixed_weights(model, counter) * np.sign(int(n))
    if not np.allclose(steps, np.rint(steps), 0, 1e-12):
        raise ValueError(
            "First passage needs integer weights. Rescale with counter={name: factor}."
        )
    return np.rint(steps), int(depth) * bool((steps < 0).any())


def fixed_weights(model: Model, counter: Counter) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        weights = jump_weights(read_model(model), counter)
    if is_traced(weights) or model.scheme.network.weights.timing or counts_dwells(model, counter):
        raise ValueError(
            "This needs a counter of jumps whose weights are fixed numbers, and the model's depend "
            "on time or on a traced parameter, or include a Dwell or a Homodyne. Give the jumps "
            "count=1."
        )
    return np.asarray(weights)


def _reach(job: Job, problem: Problem, place: Place) -> tuple[tuple[Array, ...], Report]:
    """The flux to the goal, the mass short of it, and the mass that fell below the lowest count."""
    resolved = problem.model.scheme
    assert isinstance(resolved, CountResolved)
    (_, psi), report = run(job, problem._replace(initial=resolved.at_zero(problem.initial)))
    flux, survival = jax.vmap(arrival, (None, 0, 0))(problem.model, problem.ts, psi[:, 0]).T
    return (flux[place], survival[place], psi[place, 0, 0]), report


def _wait(job: Job, problem: Problem, pair: Wait) -> tuple[tuple[Array, Array], Report]:
    """As `over_phase`, for a count at the problem's start."""
    rates, after = pair.begin(problem.start, problem.initial)
    (_, psi), report = run(job, problem._replace(initial=after))
    return (rates, rates[0] * jax.vmap(pair.observe)(problem.start + problem.ts, psi[:, 0])), report
