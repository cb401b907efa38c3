"""The mean and variance of first-passage and waiting times.

Both are the time spent in the count-resolved model before it reaches its last state. For constant
rates they follow from two linear solves. Otherwise that time is counted as a dwell, until long
after everything has arrived.
"""

import dataclasses
import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Mask, Real, Values
from ..._display import Table
from ..._engine import (
    RARE,
    Absorption,
    Asked,
    Attempt,
    Effort,
    Evolve,
    Job,
    Limit,
    Method,
    Outcome,
    Plan,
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
from ..._jax.context import is_traced, known
from ..._model.form.periods import cycle_start
from ..._model.model import Model
from ..._model.variants import CountResolved, count_resolved, marked
from .. import quadrature
from ..arguments import Counter, pose, read_model, read_times, statistic
from ..result import Labelled, Result
from .jumps import after_jump
from .passage import fixed_weights, ladder, read_ladder

Moments = tuple[Array, Array, Array]  # the fields of a `PassageMoments`

RTOL = 1e-10  # a variance is the difference of two moments
LATE = 10  # standard deviations past the mean, by which nearly all has arrived
LOST = 1e-14  # the probability that may fall below the lowest count followed
HORIZON = 2.0**36  # periods, or shortest stays, for which a dwell is counted
SETTLED = 1e-9  # the part by which a result may change in the second half of that time
NO_DRIFT = 1e-12  # a current below this part of the noise is rounding


class PassageMoments(Result):
    """The `probability` that a passage ever happens, and the `mean` and `variance` of its time.
    They are inf unless it is certain, and also for a count that wanders without drift."""

    probability: Array
    mean: Array
    variance: Array

    def _labelled(self) -> Labelled:
        return Labelled(
            {k: ((), getattr(self, k)) for k in ("probability", "mean", "variance")}, {}
        )

    def _table(self) -> Table:
        title = "certain" if self.probability == 1 else "not certain"
        title += ", but with an infinite mean" * bool(self.probability == 1 and self.mean == np.inf)
        row = [self.probability, self.mean, self.variance]
        return Table(title, ["probability", "mean", "variance"], [row])


@statistic
def first_passage_moments(
    model: Model,
    n: int = 1,
    *,
    counter: Counter = None,
    depth: int = 32,
    **settings: Unpack[Settings],
) -> PassageMoments:
    """The mean and variance of the time of `first_passage`, for constant or periodic rates.

    Under `jit` or `vmap` the result fails if the count can fall further back than `depth`.

    >>> light = jc.Model([jc.Jump("on", "on", 2.0, count=1)])
    >>> found = jc.first_passage_moments(light, n=3)
    >>> round(float(found.mean), 9), round(float(found.variance), 9)
    (1.5, 0.75)
    """
    (_, depth), effort = read_ladder(model, counter, n, depth), _effort(model, settings)

    def to_the_goal(attempt: Attempt) -> Outcome[Moments]:
        steps = read_ladder(model := attempt.model, counter, n, 1)[0]
        (p,) = attempt.launch(run, Start(0, 0, effort), Problem(model))

        def follow(depth: int) -> tuple[Array, ...]:
            problem = Problem(ladder(model, steps, n, depth, timed=True), initial=p)
            return attempt.launch(_passage, Evolve(2, 0, attempt.effort), problem)

        # Only a count that has passed the first depth can wander for ever.
        deeper = attempt.effort.depth > depth
        driftless = deeper and _is_driftless(attempt, model, counter, read_effort(settings))
        if not is_traced(driftless) and driftless:
            return Outcome((jnp.ones(()), jnp.asarray(np.inf), jnp.asarray(np.inf)), 0.0)
        arrived, mean, variance, lost = follow(attempt.effort.depth)
        good = finite = lost <= LOST
        if deeper:  # what falls ever deeper, and does not return, never arrives
            earlier, *_, lost_earlier = follow(attempt.effort.depth // 4)
            good |= (abs(arrived - earlier) <= SETTLED * arrived) & (lost > lost_earlier / 2)
        attempt.require(good | driftless, Status.TOO_DEEP, Want.DEPTH)
        finite &= (mean < np.inf) & ~jnp.asarray(driftless)
        mean, variance = (jnp.where(finite, x, np.inf) for x in (mean, variance))
        found = jnp.where(finite | driftless, 1, arrived), mean, variance
        return _outcome(found, jnp.where(finite, mean + LATE * known(variance) ** 0.5, 0))

    values, _, ok, _ = settle(to_the_goal, model, dataclasses.replace(effort, depth=depth))
    return PassageMoments(ok, *values)


@statistic
def waiting_time_moments(
    model: Model,
    *,
    after: Values | None = None,
    counter: Counter = None,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> PassageMoments:
    """The mean and variance of the time of `waiting_times`, for constant or periodic rates.

    >>> found = jc.waiting_time_moments(jc.examples.single_level(k_in=1.0, k_out=2.0))
    >>> round(float(found.mean), 9), round(float(found.variance), 9)
    (1.5, 1.25)
    """
    effort = _effort(read_model(model), settings)
    start = np.zeros(1) if after is None else read_times(after, "`after`").reshape(1)

    def to_the_next(attempt: Attempt) -> Outcome[Moments]:
        counted = fixed_weights(model := attempt.model, counter) != 0
        counting = marked(model, np.flatnonzero(counted))
        if after is None:
            _, p = attempt.launch(run, Limit(0, 0, effort), Problem(counting))
        else:
            p = attempt.launch(run, Evolve(0, 0, effort), Problem(counting, start))[1][0, 0]
        problem = Problem(count_resolved(model, counted, 1, 0, timed=True), None, start[0], p)
        given = Evolve(2, 0, attempt.effort), problem, counting, counted
        if after is None and model.scheme.network.rates.timing:
            rate, arrived, mean, variance = attempt.launch(_averaged, *given, attempt.effort.panels)
        else:
            rate, arrived, mean, variance = attempt.launch(_wait, *given)
        attempt.require(rate > 0, Status.NO_WAIT)
        found = jnp.where(mean < np.inf, 1, arrived), mean, variance
        return _outcome(found, math.inf if after is None else start[0])

    first = dataclasses.replace(effort, panels=panels)
    values, _, ok, _ = settle(to_the_next, model, first, endless=after is None)
    return PassageMoments(ok, *values)


def _outcome(found: Moments, until: Real) -> Outcome[Moments]:
    """A passage may lead through states that are rare at any one time."""
    values = jnp.stack(found)
    return Outcome(found, until, asked=lambda: Asked(values, abs(values), rarest=0.0))


def _effort(model: Model, settings: Settings) -> Effort:
    effort = read_effort(settings)
    if effort.dtype != "float64":
        raise ValueError("The moments of a passage time need float64, for the range of its tail.")
    if model.scheme.timing and model.scheme.period is None:
        raise ValueError(
            "The model depends on time but has no period, so the tail of its passage time is not "
            "known. Give it a `period`, or integrate the survival of jc.first_passage."
        )
    return effort.with_defaults(RTOL, RARE[effort.dtype])


def _is_driftless(attempt: Attempt, model: Model, counter: Counter, effort: Effort) -> Mask:
    """Such a count reaches every value, but in an infinite mean time."""
    if model.scheme.basis.graph_proves_uniqueness and len(model.scheme.graph.closed_classes) > 1:
        return False
    index, problem = pose(model, counter)
    job = Limit(2, index, dataclasses.replace(effort, gauge=attempt.effort.gauge))
    _, current, noise = known(attempt.launch(run, job, problem)[0])
    return abs(current) < (SETTLED if model.scheme.timing else NO_DRIFT) * noise


def _passage(job: Job, problem: Problem) -> tuple[tuple[Array, ...], Report]:
    """The probability of arriving, the time's mean and variance, and the probability lost."""
    model, resolved = problem.model, problem.model.scheme
    assert isinstance(resolved, CountResolved)
    problem = problem._replace(initial=resolved.at_zero(problem.initial))
    if not resolved.timing and Plan(job.effort, resolved).linear == Method.ELIMINATION:
        ((arrived, mean, variance, lost, trapped),), report = run(
            Absorption(0, 0, job.effort), problem
        )
    else:
        unit: Any = (
            model.period
            if resolved.timing
            else jax.lax.stop_gradient(1 / abs(resolved.network.rates_at(0.0, model.scope)).max())
        )
        (K, psi), report = run(job, problem._replace(ts=unit * HORIZON * np.array([0.5, 1])))
        (_, mean, variance), (early, arrived), lost = K[1], psi[:, 0, -1], psi[1, 0, 0]
        trapped = (abs(K[1] - K[0])[1:] > SETTLED * jnp.array([mean, mean**2 + variance])).any()
        report = report.fail(trapped & (arrived > early * (1 + SETTLED)), Status.NOT_CONVERGED)
    mean, variance = (jnp.where(trapped > 0, np.inf, x) for x in (mean, variance))
    return (arrived, mean, variance, lost), report


def _wait(
    job: Job, problem: Problem, counting: Model, counted: Array
) -> tuple[tuple[Array, ...], Report]:
    """The rate of counts at the problem's start, and the passage from one to the next."""
    rate, after = after_jump(counting, counted, problem.start, problem.initial)
    found, report = _passage(job, problem._replace(initial=after))
    return (rate, *found[:3]), report


def _averaged(
    job: Job, problem: Problem, counting: Model, counted: Array, panels: int
) -> tuple[tuple[Array, ...], Report]:
    """As `_wait`, over all phases. In the long run every count has a next one, and the mean wait
    is the inverse of their rate."""
    start, period = cycle_start(counting), jnp.asarray(counting.period)
    before = problem._replace(model=counting, ts=period[None], start=start)
    (K, _), first = run(dataclasses.replace(job, order=1), before)
    wait = period / jnp.where(K[0, 1] > 0, K[0, 1], 1)

    def at(phase: Array) -> tuple[Array, Array, Report]:
        (K, psi), _ = run(dataclasses.replace(job, order=1), before._replace(ts=phase[None]))
        then = problem._replace(start=start + phase, initial=psi[0, 0])
        (rate, _, mean, variance), report = _wait(job, then, counting, counted)
        spread = jnp.where(rate > 0, variance + (mean - wait) ** 2, 0)
        return rate * jnp.array([1, spread]), K[0, 1], report

    (count, spread), report = quadrature.integrate(at, counting, panels, lambda _: 0)
    found = count / period, jnp.ones(()), wait, spread / count
    return found, first.merge(report)
