"""g⁽²⁾(τ): how much likelier a counted jump is at a time τ after another."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Mask, Numbers, Real, Values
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
    Status,
    read_effort,
    run,
    settle,
)
from ..._jax.context import is_traced, known
from ..._model.model import Model
from ..._model.variants import marked
from ..arguments import Counter, ascending, read_model, read_reals, read_times, statistic
from .from_times import from_times
from .jumps import Coincidence
from .over_phase import over_phase
from .passage import fixed_weights

Pairs = tuple[tuple[Array, Array], Report]  # the rates of pairs, and the two mean rates

NOISE = 1e-4  # a smaller g⁽²⁾ is judged as if it had this size, since it may be 0


@statistic
def g2(
    model: Model,
    taus: Values,
    counters: Counter | Sequence[Counter] = None,
    *,
    after: Values | None = None,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> Array:
    """The rate of counted jumps a time τ after one, over their mean rate, in the long-time limit.

    `counters` is one counter, or `(a, b)` for b after a. A negative τ then gives a after b. Every
    jump whose weight is not 0 counts alike. Under a periodic drive it is the mean over the phase
    of the first jump, so it does not settle at 1. With `after`, the first jump is at that time in a
    run from the model's start, the mean rates are those at the two times, and a list adds an axis.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> round(float(jc.g2(level, 1.0)), 6)  # 1 − e^{−2τ}
    0.864665
    """
    pair: Any = counters if isinstance(counters, list | tuple) else [counters]
    if len(pair) not in (1, 2):
        raise ValueError(f"counters is {counters!r:.80}. Give one counter, or a pair (a, b).")
    effort, delays = read_effort(settings), read_reals(taus, "`taus`")
    effort = effort.with_defaults(atol=RARE[effort.dtype])  # the state that emits may be unlikely

    times = None if after is None else read_times(after, "`after`")
    if times is not None:
        read_times(delays.ravel(), "With `after`, `taus`")

    def pairs(attempt: Attempt) -> Outcome[Array]:
        jumps = np.stack([fixed_weights(attempt.model, x) != 0 for x in (pair[0], pair[-1])])
        counting = marked(attempt.model, np.flatnonzero(jumps.any(0)))
        if times is not None:
            (stops, place), job = ascending(delays.ravel()), Evolve(0, 0, attempt.effort)
            parts = attempt.launch(_in_a_run, job, Problem(counting, stops), jumps, times)
            later, *means = jnp.moveaxis(parts[..., place, :], -1, 0)
            attempt.require((parts[..., 1:] > 0).all(), Status.NO_PAIRS)
            return _outcome(
                (later / means[0]).reshape(times.shape + delays.shape), times.max() + stops[-1]
            )
        _, p = attempt.launch(run, Limit(0, 0, effort), Problem(counting))
        if model.scheme.network.rates.timing:
            found, rates = _periodic(attempt, counting, jumps, p, delays.ravel())
        else:
            problem = Problem(counting, jnp.abs(delays).ravel(), initial=p)
            job, backward = Evolve(0, 0, attempt.effort), delays.ravel() < 0
            found, rates = attempt.launch(_constant, job, problem, jumps, backward)
        attempt.require((rates > 0).all(), Status.NO_PAIRS)
        values = (found / rates[0] / rates[1]).reshape(delays.shape)
        return _outcome(values, math.inf)._replace(steady=None if counting.is_quantum else p)

    first = dataclasses.replace(effort, panels=panels)
    return settle(pairs, read_model(model), first, endless=times is None).values


def _outcome(values: Array, until: Real) -> Outcome[Array]:
    """A pair of counts weighs the state as a fourth cumulant does."""
    return Outcome(values, until, asked=lambda: Asked(values, values + NOISE, 4, values.min()))


def _in_a_run(job: Job, problem: Problem, jumps: Array, after: Array) -> tuple[Array, Report]:
    """The later rate after a jump, its mean, and the earlier mean rate, on a last axis."""
    pair = Coincidence(problem.model, jumps)

    def begin(t: Array, p: Array) -> tuple[Array, Array]:
        rates, jumped = pair.begin(t, p)
        return jnp.stack([jumped, p]), rates[0]

    def observe(t: Array, first: Array, states: Array) -> Array:
        return jnp.append(jax.vmap(pair.observe, (None, 0))(t, states), first)

    return from_times(job, problem, after, begin, observe)


def _constant(job: Job, problem: Problem, jumps: Array, backward: Array) -> Pairs:
    stops, place = ascending(problem.ts)

    def in_order(jumps: Array) -> Pairs:
        pair = Coincidence(problem.model, jumps)
        rates, after = pair.begin(0.0, problem.initial)
        (_, psi), report = run(job, problem._replace(ts=stops, initial=after))
        return (rates[0] * jax.vmap(pair.observe)(stops, psi[:, 0])[place, 0], rates[0]), report

    (found, rates), report = jax.vmap(in_order)(jnp.stack([jumps, jumps[::-1]]))
    return (jnp.where(backward, found[1], found[0]), rates), report


def _periodic(
    attempt: Attempt, model: Model, jumps: np.ndarray, p: Array, delays: Numbers
) -> tuple[Array, Array]:
    """The means over the phase."""

    def in_order(jumps: np.ndarray, wanted: Mask) -> tuple[Array, Array]:
        rates, found = over_phase(attempt, Coincidence(model, jumps), p, jnp.abs(delays), wanted)
        return found[:, 0], rates[:2]

    backward = known(delays) < 0
    if (jumps[0] == jumps[1]).all() or not (is_traced(backward) or backward.any()):
        return in_order(jumps, True)
    (found, rates), (other, same) = in_order(jumps, ~backward), in_order(jumps[::-1], backward)
    return jnp.where(backward, other, found), jnp.where(backward.all(), same[::-1], rates)
