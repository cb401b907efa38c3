"""The scaled cumulant generating function, and its Legendre transform."""

from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Values
from ..._engine import (
    Asked,
    Attempt,
    Currents,
    Effort,
    Limit,
    Outcome,
    Plan,
    Problem,
    Report,
    Settings,
    Status,
    launch_at,
    read_effort,
    run,
    settle,
)
from ..._jax.context import take_apart
from ..._model.model import Model
from ..arguments import Counter, largest_weight, pose, read_reals, statistic

MAX_ITERATIONS = 400  # enough to find s among 30 decades, and then to bisect to its last digit
FLAT = 1e-9  # of θ″(0): a drive has let θ′ reach its limit if θ″ is below this, far from s = 0
FAR = 20  # the |sw| that is far


@statistic
def scgf(
    model: Model, s: Values, *, counter: Counter = None, **settings: Unpack[Settings]
) -> Array:
    """θ(s) = lim ln⟨e^{sN}⟩ / t, for real `s` of any shape, and constant or periodic rates.

    >>> light = jc.Model([jc.Jump("on", "on", 2.0, count=1)])
    >>> round(float(jc.scgf(light, np.log(3.0))), 9)
    4.0
    """
    (index, problem), fields = pose(model, counter), read_reals(s, "`s`")

    def at_fields(attempt: Attempt) -> Outcome[Array]:
        # Under a drive, θ′ and θ″ tell how much rounding θ can bear where it passes through 0.
        job = _job(attempt.model, 2 if model.scheme.timing else 0, index, attempt.effort)
        posed = problem._replace(model=attempt.model)
        return _tilted(attempt.add(*launch_at(_on_fields, job, posed, fields)))

    return settle(at_fields, model, read_effort(settings), endless=True).values


def _tilted(values: Array) -> Outcome[Array]:
    return Outcome(values, asked=lambda: Asked.of(values, rarest=0.0))


def _job(model: Model, order: int, index: int | None, effort: Effort) -> Limit:
    """Rates that are constant between switches are balanced, which may tilt any jump."""
    # A tilt may give any weight to a state, however rare.
    effort = effort.with_defaults(atol=float(np.finfo(effort.dtype).tiny) ** 0.9)
    all_jumps = not model.scheme.timing or Plan(effort, model.scheme).exponential
    return Limit(order, index, effort, all_jumps)


def _expand(job: Limit, problem: Problem, s: Array) -> tuple[Array, Report]:
    (derivatives, _), report = run(job, problem._replace(tilt=(s,)))
    return derivatives, report


def _on_fields(job: Limit, problem: Problem, s: Array) -> tuple[Array, Report]:
    values, report = jax.vmap(lambda s: _expand(job, problem, s))(s.ravel())
    return values[:, 0].reshape(s.shape), report


@statistic
def rate_function(
    model: Model, currents: Values, *, counter: Counter = None, **settings: Unpack[Settings]
) -> Array:
    """I(j) = max over s of sj − θ(s), so that P(N = jt) ≈ e^{−t I(j)}; inf if j cannot happen.

    >>> light = jc.Model([jc.Jump("on", "on", 2.0, count=1)])
    >>> jc.rate_function(light, [-1.0, 0.0, 2.0]).round(9).tolist()
    [inf, 2.0, 0.0]
    """
    (index, problem), points = pose(model, counter), read_reals(currents, "`currents`")
    weight = largest_weight(model, counter, 1.0 if model.period is None else model.period)

    def at_currents(attempt: Attempt) -> Outcome[Array]:
        job = _job(attempt.model, 2, index, attempt.effort)
        posed = problem._replace(model=attempt.model)
        return _tilted(attempt.add(*launch_at(_on_currents, job, posed, points, weight)))

    return settle(at_currents, model, read_effort(settings), endless=True).values


class _Search(NamedTuple):
    s: Array
    low: Array
    high: Array
    noise: Array  # θ″(0)
    done: Array
    beyond: Array
    steps: Array


def _saddle(
    job: Limit, problem: Problem, current: Array, weight: Array, ends: Array, unit: Array
) -> _Search:
    """The s with θ′(s) = `current`, by Newton's method inside a bracket."""
    precision, driven = 100 * job.effort.eps, bool(problem.model.scheme.timing)
    outside = jnp.maximum(ends[0] - current, current - ends[1]) > precision * abs(current)

    def step(search: _Search) -> _Search:
        s, (theta, slope, bend), report = search.s, *_expand(job, problem, search.s)
        gap, noise = current - slope, jnp.where(search.steps == 0, bend, search.noise)
        low, high = jnp.where(gap > 0, s, search.low), jnp.where(gap < 0, s, search.high)
        value = abs(s * current - theta)
        found = (gap**2 <= precision * value * bend) | (abs(gap) <= precision * abs(current))
        found |= (high - low) * abs(gap) <= precision * value  # at a kink of θ
        # A drive may allow what no instant does. Then θ′ must first come to the end of its range.
        flat = driven & outside & (bend <= FLAT * noise) & (abs(s) * unit >= FAR)
        found |= flat & (abs(gap) <= FLAT * abs(current))  # the end itself can happen
        flat &= abs(gap) > 1e7 * bend * abs(s)
        beyond = outside & (flat & ~found & jnp.isinf(high - low) | (not driven))
        # θ grows exponentially in s × weight, so a long step would overshoot by far.
        reach = jnp.where(
            weight > 0, 2 / weight + abs(s) / 4, jnp.where(s == 0, 1 / unit, 9 * abs(s))
        )
        new = s + jnp.clip(gap / jnp.maximum(bend, 0), -reach, reach)
        new = jnp.where((new > low) & (new < high), new, (low + high) / 2)
        done = found | beyond | ~report.ok
        return _Search(jnp.where(done, s, new), low, high, noise, done, beyond, search.steps + 1)

    zero, no = jnp.zeros_like(current), jnp.array(False)
    start = _Search(zero, zero - np.inf, zero + np.inf, zero, no, no, jnp.array(0))
    return lax.while_loop(lambda x: ~x.done & (x.steps < MAX_ITERATIONS), step, start)


def _on_currents(
    job: Limit, problem: Problem, currents: Array, weight: Array
) -> tuple[Array, Report]:
    leaves, layout = take_apart(problem)
    still = layout.rebuild(lax.stop_gradient(leaves))
    dtype = job.effort.dtype
    limits, _ = run(Currents(0, job.counter, job.effort, job.all_jumps), still._replace(gauge=None))

    def transform(current: Array) -> tuple[Array, Report]:
        search = _saddle(
            job, still, lax.stop_gradient(current), jnp.asarray(weight, dtype), *limits
        )
        (theta, slope, bend), report = _expand(job, problem, search.s)
        value, gap = search.s * current - theta, current - slope
        # The last Newton correction is negligible, but it carries the second derivatives.
        smooth = gap**2 < 1e-6 * bend * (
            abs(value) + job.effort.eps * bend / jnp.where(weight > 0, weight, 1) ** 2
        )
        value += jnp.where(smooth, gap**2 / (2 * jnp.where(smooth, bend, 1)), 0)
        report = report.fail(~search.done, Status.NOT_CONVERGED)
        value -= lax.stop_gradient(jnp.minimum(value, 0))
        return jnp.where(search.beyond, np.inf, value), report

    values, report = jax.vmap(transform)(currents.ravel().astype(dtype))
    return values.reshape(currents.shape), report
