"""Whole segments at once, for a small model whose rates are constant between its switches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..equation.breakpoints import inside
from ..equation.generator import Generator, Instant, State
from ..equation.rate_scales import RateScales
from ..lanes import select
from ..report import Method, Report, Status
from . import propagator
from .adaptive import Solution

DEGREE = 12  # of the Taylor polynomial, which is exact to rounding where ‖Lh‖ ≤ 2^−HALVINGS
HALVINGS, FEWEST_HALVINGS = 3, 5  # even a slow segment is cut, for its paths of many jumps
MAX_SEGMENTS = 1_000_000  # unless `max_steps` is given; it ends a hopeless solve


def exponential(generator: Generator, now: Instant, duration: Array) -> State:
    """The propagator exp(L × duration), by scaling and squaring."""
    factor = jnp.asarray(generator.tilt(now).factor)
    gain = generator.counted_rates(now.rates) * (1 + abs(factor[0]))
    speed = generator.escape(now.rates) + generator.tables.counted.leave.total(gain)
    if generator.basis.signed:
        speed = generator.magnitude(now, jnp.ones_like(speed)) + generator.arrivals(abs(gain))
    norm = lax.stop_gradient(speed.max(0) * abs(duration))
    # High orders weigh paths of many jumps heavily, so they need a shorter first step.
    halvings = jnp.maximum(jnp.frexp(norm)[1] + HALVINGS + generator.length // 2, FEWEST_HALVINGS)
    halvings = jnp.where(jnp.isfinite(norm), halvings, 0)
    h = duration * jnp.ldexp(jnp.ones_like(norm), -halvings)

    def column(start: Array) -> State:
        unit = State.of(start[:, None] + jnp.zeros(h.shape, factor.dtype), generator.length)

        def horner(y: State, m: Array) -> tuple[State, None]:
            total, flow = generator.apply(now, y.psi)
            return State(total * (h / m), unit.psi + flow * (h / m)), None

        gained, psi = lax.scan(horner, unit, jnp.arange(DEGREE, 0, -1, dtype=h.dtype))[0]
        traffic = h * generator.traffic(now, (unit.psi[0] + psi[0]) / 2)
        return generator.with_traffic(generator.normalise(State(unit.K, psi), gained[0]), traffic)

    def square(carry: tuple[State, Array]) -> tuple[State, Array]:
        step, left = carry
        return select(left > 0, propagator.apply_each(generator, step, step), step), left - 1

    first = jax.vmap(column, 0, -2)(generator.basis.starts.astype(h.dtype))
    return generator.lanes.loop(lambda carry: carry[1] > 0, square, (first, halvings))[0]


class ExponentialIntegrator(NamedTuple):
    """Takes the place of an `AdaptiveIntegrator`."""

    scales: RateScales

    def begin(self, state: State, report: Report) -> Solution:
        return Solution(state, report.using(Method.EXPONENTIAL))

    def advance(self, solution: Solution, start: Array, stop: Array, active: Array) -> Solution:
        scales, generator = self.scales, self.scales.generator
        limit = scales.lanes.options.max_steps or MAX_SEGMENTS

        def cross(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
            (state, report, *_), left, going = carry
            right = scales.breakpoints.end(left, stop)
            middle = inside((left + right) / 2, left, right)[None]
            now = generator.at(middle)
            report = scales.check(report, now, middle, going)
            report = scales.check_width(report, now.rates[0], left, right, going & (right < stop))
            report = report._replace(steps=report.steps + going)
            report = report.fail(report.steps > limit, Status.STEP_LIMIT, middle[0])
            going &= report.ok
            duration = jnp.where(going, right - left, 0)
            step = propagator.balanced(exponential, generator, middle, now, duration, state)
            state = select(going, propagator.apply(generator, step, state), state)
            return Solution(state, report), right, going & (right < stop)

        carry = solution, start, active & solution.report.ok
        if not scales.breakpoints.any:
            return cross(carry)[0]
        return scales.lanes.loop(lambda carry: carry[2], cross, carry)[0]
