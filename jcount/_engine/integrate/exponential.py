"""Whole segments at once, for a small model whose rates are constant between its switches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..equation import series
from ..equation.breakpoints import inside
from ..equation.generator import Generator, Instant, State
from ..equation.rate_scales import RateScales
from ..lanes import at_index, select
from ..linalg.solvers import ROUNDING_ERROR
from ..report import Method, Report, Status
from . import propagator
from .adaptive import Solution

DEGREE = 12  # of the Taylor polynomial, which is exact to rounding where ‖Lh‖ ≤ 2^−HALVINGS
HALVINGS, FEWEST_HALVINGS = 3, 5  # even a slow segment is cut, for its paths of many jumps
MAGNIFICATION = 8  # typical roundings that the squarings add for each radian or stay
STRONG = 100  # times the untilted rates: a tilt whose rounding no longer cancels in ln F
APART = 10  # counts by which two starts must differ for one of them to be dark
MAX_SEGMENTS = 1_000_000  # unless `max_steps` is given; it ends a hopeless solve


def _speed(generator: Generator, now: Instant) -> Array:
    """A bound on the rate at which the powers of L grow."""
    now = lax.stop_gradient(now._replace(tilt=generator.tilt(now)))
    factor, counted = abs(jnp.asarray(generator.tilt(now).factor)), generator.tables.counted
    if not generator.basis.signed:
        gain = generator.counted_rates(now.rates) * (1 + factor[0])
        return (generator.escape(now.rates) + counted.leave.total(gain)).max(0)
    # A homodyne current has no rate. Its factor takes that place, in any unit of time.
    boost = jnp.where(counted.dwells, factor[:2].sum(0), 1 + factor[0])

    # One strongly tilted entry overstates it, and needless squarings cost digits (Al-Mohy, Higham).
    def power(x: Array, _: None) -> tuple[Array, Array]:
        tilted = generator.arrivals(abs(generator.flux(now.rates, x)) * boost)
        x = generator.magnitude(now, x) + tilted
        return x / jnp.where(x.max(0) > 0, x.max(0), 1), x.max(0)

    ones = jnp.ones((generator.size, generator.lanes.count), now.rates.dtype)
    sizes = lax.scan(power, ones, length=DEGREE if generator.tilted else 1)[1]
    return jnp.maximum(jnp.exp(jnp.log(sizes).mean(0)), generator.tables.fastest(now.rates))


def exponential(generator: Generator, now: Instant, duration: Array) -> Any:
    """The propagator exp(L × duration), by scaling and squaring. A quantum one is `ByElement`."""
    factor, signed = jnp.asarray(generator.tilt(now).factor), generator.basis.signed
    norm = lax.stop_gradient(_speed(generator, now) * abs(duration))
    # High orders weigh paths of many jumps heavily, so they need a shorter first step.
    halvings = jnp.maximum(jnp.frexp(norm)[1] + HALVINGS + generator.length // 2, FEWEST_HALVINGS)
    halvings = jnp.where(jnp.isfinite(norm), halvings, 0)
    h = duration * jnp.ldexp(jnp.ones_like(norm), -halvings)

    def column(start: Array) -> tuple[State, Array]:
        unit = State.of(start[:, None] + jnp.zeros(h.shape, factor.dtype), generator.length)

        def horner(y: State, m: Array) -> tuple[State, None]:
            total, flow = generator.apply(now, y.psi)
            return State(total * (h / m), unit.psi + flow * (h / m)), None

        gained, psi = lax.scan(horner, unit, jnp.arange(DEGREE, 0, -1, dtype=h.dtype))[0]
        traffic = h * generator.traffic(now, (unit.psi[0] + psi[0]) / 2)
        return generator.with_traffic(State(unit.K, psi), traffic), gained[0]

    def square(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        step, left = carry
        twice = step.squared(generator) if signed else propagator.apply_each(generator, step, step)
        return select(left > 0, twice, step), left - 1

    columns = jax.vmap(column, 0, -2)(jnp.eye(generator.size, dtype=h.dtype))
    if signed:
        first: Any = propagator.ByElement.normalised(generator, *columns)
    else:
        first = jax.vmap(generator.normalise, -2, -2)(*columns)
    return generator.lanes.loop(lambda carry: carry[1] > 0, square, (first, halvings))[0]


class ExponentialIntegrator(NamedTuple):
    """Takes the place of an `AdaptiveIntegrator`."""

    scales: RateScales

    def begin(self, state: State, report: Report) -> Solution:
        return Solution(state, report.using(Method.EXPONENTIAL))

    def _coherent(self, now: Instant, duration: Array, state: State) -> tuple[State, Array]:
        """The state of a quantum model after a segment, and whether rounding has spoilt it."""
        generator, options = self.scales.generator, self.scales.lanes.options
        step = exponential(generator, now, duration)
        moved = step.apply(generator, state)
        (K, psi), columns, duration = lax.stop_gradient((moved, step.columns.K, duration))
        radians, speed = self.scales.radians(now.rates, duration), _speed(generator, now)
        rounding = MAGNIFICATION * options.eps * speed * duration
        parts = [MAGNIFICATION * options.eps * radians]
        if generator.tilted:
            strong = speed > STRONG * generator.tables.fastest(lax.stop_gradient(now.rates))
            parts.append(jnp.where(strong, rounding / (1 + abs(K[0].real)), 0))
        elif generator.length > 2:
            # Rounding may fill a dark state, whose count is far from that of the rest.
            gaps = columns - generator.trace(columns * psi[0], 1)[:, None]
            moments = generator.trace(abs(psi[0] * series.exp(gaps)), 1)[2:]
            sizes = jnp.maximum(lax.cummax(abs(K[1:]), 0)[1:], jnp.finfo(K.dtype).tiny)
            parts.append(
                jnp.where(abs(gaps[1]).max(0) > APART, rounding * (moments / sizes).max(0), 0)
            )
        return moved, (jnp.stack(parts) > ROUNDING_ERROR[options.dtype]).any(0)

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
            if generator.basis.signed:
                moved, lost = self._coherent(at_index(now, 0), duration, state)
                report = report.fail(going & lost, Status.CANCELLED)
            else:
                step = propagator.balanced(exponential, generator, middle, now, duration, state)
                moved = propagator.apply(generator, step, state)
            state = select(going, moved, state)
            return Solution(state, report), right, going & (right < stop)

        carry = solution, start, active & solution.report.ok
        if not scales.breakpoints.any:
            return cross(carry)[0]
        return scales.lanes.loop(lambda carry: carry[2], cross, carry)[0]
