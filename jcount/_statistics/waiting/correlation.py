"""g⁽²⁾(τ): how much likelier a counted jump is at a time τ after another."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real, Values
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
from ..._model.form.periods import cycle_start
from ..._model.model import Model
from ..._model.variants import marked
from .. import quadrature
from ..arguments import Counter, ascending, read_model, read_reals, statistic
from .passage import after_jump, fixed_weights

Pairs = tuple[tuple[Array, Array], Report]  # the rates of pairs, and the two mean rates

LEAST = 1e-8  # a smaller g⁽²⁾ has this times the quadrature's tolerance as its absolute error
NOISE = 1e-4  # a smaller g⁽²⁾ is judged as if it had this size, since it may be 0


@statistic
def g2(
    model: Model,
    taus: Values,
    counters: Counter | Sequence[Counter] = None,
    *,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> Array:
    """The rate of counted jumps a time τ after one, over their mean rate, in the long-time limit.

    `counters` is one counter, or `(a, b)` for b after a. A negative τ then gives a after b. Every
    jump whose weight is not 0 counts alike. Under a periodic drive it is the mean over the phase
    of the first jump, so it does not settle at 1.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> round(float(jc.g2(level, 1.0)), 6)  # 1 − e^{−2τ}
    0.864665
    """
    pair: Any = counters if isinstance(counters, list | tuple) else [counters]
    if len(pair) not in (1, 2):
        raise ValueError(f"counters is {counters!r:.80}. Give one counter, or a pair (a, b).")
    effort, delays = read_effort(settings), read_reals(taus, "`taus`")
    effort = effort.with_defaults(atol=RARE[effort.dtype])  # the state that emits may be unlikely
    backward = delays.ravel() < 0

    def pairs(attempt: Attempt) -> Outcome[Array]:
        jumps = np.stack([fixed_weights(attempt.model, x) != 0 for x in (pair[0], pair[-1])])
        counting = marked(attempt.model, np.flatnonzero(jumps.any(0)))
        _, p = attempt.launch(run, Limit(0, 0, effort), Problem(counting))
        given = Evolve(0, 0, attempt.effort), Problem(counting, jnp.abs(delays).ravel(), initial=p)
        if model.scheme.network.rates.timing:
            found, rates = attempt.launch(_periodic, *given, jumps, backward, attempt.effort.panels)
        else:
            found, rates = attempt.launch(_constant, *given, jumps, backward)
        attempt.require((rates > 0).all(), Status.NO_PAIRS)
        values = (found / rates[0] / rates[1]).reshape(delays.shape)
        steady = None if counting.is_quantum else p
        # A pair of counts weighs the state as a fourth cumulant does.
        return Outcome(
            values, steady=steady, asked=lambda: Asked(values, values + NOISE, 4, values.min())
        )

    first = dataclasses.replace(effort, panels=panels)
    return settle(pairs, read_model(model), first, endless=True).values


def _coincidences(job: Job, problem: Problem, jumps: Array, t: Real) -> tuple[Array, Report]:
    """The joint rate of one of `jumps[0]` at `t`, and one of `jumps[1]` after each duration."""
    model = problem.model
    rate, after = after_jump(model, jumps[0], t, problem.initial)
    (_, psi), report = run(job, problem._replace(start=t, initial=after))
    later = jax.vmap(lambda tau, p: after_jump(model, jumps[1], t + tau, p)[0])
    return rate * later(problem.ts, psi[:, 0]), report


def _constant(job: Job, problem: Problem, jumps: Array, backward: Array) -> Pairs:
    stops, place = ascending(problem.ts)
    both = jax.vmap(lambda jumps: _coincidences(job, problem._replace(ts=stops), jumps, 0.0))
    found, report = both(jnp.stack([jumps, jumps[::-1]]))
    rates = jax.vmap(lambda row: after_jump(problem.model, row, 0.0, problem.initial)[0])(jumps)
    return (jnp.where(backward, found[1, place], found[0, place]), rates), report


def _periodic(job: Job, problem: Problem, jumps: Array, backward: Array, panels: int) -> Pairs:
    """The means over the phase. The model counts the jumps of both kinds, and that count shows
    whether the quadrature has missed any."""
    model, start = problem.model, cycle_start(problem.model)
    period = jnp.asarray(model.period, job.effort.dtype)
    kinds = jnp.concatenate([jumps.any(0, keepdims=True), jumps])

    def mean(inputs: tuple[Array, Array]) -> tuple[Array, Report]:
        tau, ordered = inputs[0], jnp.where(inputs[1], jumps[::-1], jumps)

        def at(phase: Array) -> tuple[Array, Array, Report]:
            before = problem._replace(ts=phase[None], start=start)
            (K, psi), _ = run(dataclasses.replace(job, order=1), before)
            t, p = start + phase, psi[0, 0]
            rates = jax.vmap(lambda row: after_jump(model, row, t, p)[0])(kinds)
            joint, report = _coincidences(
                job, problem._replace(ts=tau[None], initial=p), ordered, t
            )
            return jnp.append(rates, joint), K[0, 1], report

        def floor(sizes: Array) -> Array:
            return jnp.array([0, 0, 0, LEAST]) * sizes[1] * sizes[2] / period

        return quadrature.integrate(at, model, panels, floor, tau)

    found, report = lax.map(mean, (problem.ts, backward))
    found /= period
    return (found[:, 3], found[0, 1:3]), report
