"""P(N = n) from the count-resolved master equation, which holds a copy of the states for each n.

This one real solve is far cheaper than the hundreds of complex ones of an inversion, unless those
can take matrix exponentials or powers of a period. It keeps the tails too, since the error of each
probability is relative.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Numbers
from ..._engine import (
    FLOORS,
    PROBES,
    PROPAGATOR,
    Attempt,
    Counts,
    Effort,
    Evolve,
    Job,
    Plan,
    Problem,
    Report,
    Start,
    Status,
    Unjudged,
    Want,
    compiled,
    launch,
    run,
)
from ..._jax.context import in_sweep, is_traced, known
from ..._model.model import Model
from ..._model.variants import CountResolved, count_resolved
from ..arguments import Counter, ascending, jump_weights, pose

MAX_COPIED = 20_000  # pairs of count and state that are a model of their own, with its tables
MAX_PAIRS = 4_000_000  # the same, with the counts in the place of lanes
MAX_STIFFNESS = 3e4  # the fastest escape rate × the time, which sets the number of explicit steps
MAX_PERIODS = 100  # that are stepped through in the time that an inversion takes for one
RTOL = 1e-8
STRAY = 1e3  # times `atol`: the error of a count, to which many states and steps add
DIGITS = 1e-6  # the relative error up to which a tail is kept
LOST = 1e-12  # the probability that may leave the range
DEVIATIONS = 12  # standard deviations on each side of the mean, in the first range that is tried


class Resolved(NamedTuple):
    """The probabilities `p` [time, count] of consecutive `counts`, and that of all others."""

    counts: np.ndarray
    p: Numbers
    error: Numbers
    beyond: Numbers
    tallied: bool  # its report has all the reactions that were blocked


def resolved(
    attempt: Attempt, model: Model, times: Numbers, n: np.ndarray | None, counter: Counter
) -> Resolved | None:
    """For counts that cover `n`, or else all the mass. None if this method does not suit, or
    cannot give the tails."""
    effort, weights = attempt.effort, jump_weights(model, counter)
    free = effort.solver is None and effort.dtype == "float64" and Want.FLOOR not in effort.pinned
    if not free or is_traced(weights) or model.scheme.network.weights.timing:
        return None
    (stops, place), steps = ascending(times.ravel()), np.rint(weights).astype(int)
    plan, size = Plan(effort, model.scheme), len(model.scheme.states)
    down, up = steps.min(initial=0) < 0, steps.max(initial=0) > 0
    still, last = known((model, stops[-1]))
    hidden = is_traced((still, last))
    low, high = (0, 0) if n is None else (min(n.min(), 0), max(n.max(), 0))
    # A count that runs one way never returns from beyond `n`.
    if whole := n is None or (down and up):
        if hidden or plan.exponential or (plan.propagator and not _is_stiff(still, last)):
            return None
        if (reach := _reach(still, known(stops), counter, effort, abs(steps).max())) is None:
            return None
        low, high = effort.counts * min(low, reach[0]), effort.counts * max(high, reach[1])
    # Few sizes, so that calls share programs.
    unit = 4 if high - low < 4 else 8
    low, high = int(low // unit * unit * down), int((high // unit * unit + unit - 1) * up)
    pairs = (high - low + 1) * size
    if pairs > MAX_PAIRS or not (up or down) or _loses_shortcut(plan, pairs, still, last):
        return None
    lanes = not (plan.propagator or model.is_quantum or is_traced((model, times)))
    lanes = lanes and effort.method in ("auto", "explicit") and not _is_stiff(model, last)
    if not lanes and pairs > MAX_COPIED:
        return None
    # Under the user's own `jit` no attempt can follow.
    floor = effort.atol or FLOORS["float64"][-1 if hidden and in_sweep.value is None else 0]
    effort = dataclasses.replace(effort, rtol=effort.rtol or RTOL, atol=floor)
    index, problem = pose(model, counter, ts=stops)
    start = Start(0, 0, dataclasses.replace(attempt.effort, atol=None))
    problem = problem._replace(initial=attempt.launch(run, start, Problem(model))[0])
    p: Numbers
    beyond: Numbers
    if lanes:
        kinds = tuple(np.unique(steps if index is None else steps[steps != 0]).tolist())
        explicit = dataclasses.replace(effort, method="explicit")
        job = Counts(0, index, explicit, low=low, high=high, steps=kinds)
        p = np.asarray(attempt.launch(run, job, problem)[0])
        beyond = np.maximum(1 - p.sum(1), 0)
    else:
        copied = Problem(count_resolved(model, steps, high + 1, -low), stops, None, problem.initial)
        p, beyond = attempt.launch(_copies, Evolve(0, 0, effort), copied)
        p, beyond = (x if is_traced(x) else np.asarray(x) for x in (p, beyond))
    p, beyond, counts = p[place], beyond[place], np.arange(low, high + 1)
    if whole:
        attempt.require(known(beyond).max() <= LOST, Status.TOO_WIDE, Want.COUNTS)
    # What has left the range of a count that runs both ways might have come back.
    strayed = (LOST if lanes else known(beyond).max()) if down and up else 0.0
    asked = known(p)[:, np.isin(counts, [] if n is None else n)]
    least = DIGITS * asked.min(initial=1, where=asked > 0)
    if down and up and strayed > least:
        return None
    if floor > FLOORS["float64"][-1]:
        attempt.require(STRAY * floor <= least, Status.TOO_SMALL, Want.FLOOR)
    error = effort.tolerance(0) * known(p) + STRAY * floor + strayed
    return Resolved(counts, p, error, beyond, not lanes)


def _is_stiff(model: Model, t: Numbers) -> bool:
    rates = compiled(_largest_rates, model, t)
    return not np.bincount(model.scheme.network.source, rates).max() * t <= MAX_STIFFNESS


def _largest_rates(model: Model, t: Array) -> Array:
    rates = jax.vmap(model.scheme.network.rates_at, (0, None))(t * PROBES[:, 0], model.scope)
    return abs(rates).max(0)


def _reach(
    model: Model, stops: Numbers, counter: Counter, effort: Effort, longest: int
) -> tuple[float, float] | None:
    """Counts between which nearly all the mass lies, unless it has a long tail."""
    index, problem = pose(model, counter, ts=stops)
    job = Evolve(2, index, dataclasses.replace(effort, atol=None), keep=0)
    (K, _), report = launch(_unjudged, job, problem)
    _, mean, variance = np.asarray(K).T
    reach = DEVIATIONS * (np.sqrt(abs(variance)) + longest)
    return ((mean - reach).min(), (mean + reach).max()) if report.ok else None


def _unjudged(job: Job, problem: Problem) -> tuple[list[Array], Report]:
    """A variance that is lost in rounding is small enough for any range."""
    return run(Unjudged.of(job), problem)


def _loses_shortcut(plan: Plan, pairs: int, model: Model, t: Numbers) -> bool:
    """Whether the copies are too many for a way through a long time that the model itself has."""
    if plan.exponential:
        return True
    if model.scheme.period is None or not model.scheme.timing or not plan.propagator:
        return False
    periods = t / jnp.asarray(model.period)
    return pairs + 2 > PROPAGATOR and bool(is_traced(periods) or periods > MAX_PERIODS)


def _copies(job: Job, problem: Problem) -> tuple[tuple[Array, Array], Report]:
    """The probability of each copy of the states [time, count], and that of both ends."""
    scheme, size = problem.model.scheme, len(problem.initial)
    assert isinstance(scheme, CountResolved)
    (_, psi), report = run(job, problem._replace(initial=scheme.at_zero(problem.initial)))
    copies = psi[:, 0, 1:-1].reshape(len(psi), -1, size)
    return (scheme.base.basis.trace(copies, 2), psi[:, 0, 0] + psi[:, 0, -1]), report
