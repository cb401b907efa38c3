"""Whole segments at once, for a small model whose rates are constant between its switches."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Mask
from ..equation import series
from ..equation.breakpoints import inside
from ..equation.generator import Generator, Instant, State
from ..equation.rate_scales import RateScales
from ..lanes import at_index, select
from ..linalg.solvers import DARK, ROUNDING_ERROR
from ..report import Method, Report, Status
from . import propagator
from .adaptive import Solution

T = TypeVar("T")

DEGREE = 12  # of the Taylor polynomial, which is exact to rounding where ‖Lh‖ ≤ 2^−HALVINGS
HALVINGS, FEWEST_HALVINGS = 3, 5  # even a slow segment is cut, for its paths of many jumps
MAGNIFICATION = 8  # typical roundings that the squarings add for each radian or stay
STRONG = 100  # times the untilted rates: a tilt whose rounding no longer cancels in ln F
APART = 10  # counts by which two starts must differ for one of them to be dark
MAX_SEGMENTS = 1_000_000  # unless `max_steps` is given; it ends a hopeless solve


def _short(
    generator: Generator, now: Instant, duration: Array, speed: Array
) -> tuple[tuple[State, Array], Array]:
    """The columns of exp(Lh), with the excess of their traces; and the halvings from `duration` to
    h. `speed` bounds the rate at which the powers of L grow."""
    dtype, norm = generator.tilt(now).factor.dtype, lax.stop_gradient(speed * abs(duration))
    # High orders weigh paths of many jumps heavily, so they need a shorter first step.
    halvings = jnp.maximum(jnp.frexp(norm)[1] + HALVINGS + generator.length // 2, FEWEST_HALVINGS)
    halvings = jnp.where(jnp.isfinite(norm), halvings, 0)
    h = duration * jnp.ldexp(jnp.ones_like(norm), -halvings)

    def column(start: Array) -> tuple[State, Array]:
        unit = generator.initial(start[:, None] + jnp.zeros(h.shape, dtype))

        def horner(y: State, m: Array) -> tuple[State, None]:
            total, flow, _ = generator.apply(now, y.psi)
            return State(total * (h / m), unit.psi + flow * (h / m)), None

        terms = jnp.arange(DEGREE, 0, -1, dtype=h.dtype)
        gained, psi, _ = lax.scan(horner, unit.untallied(), terms)[0]
        stays = lax.stop_gradient(h * (unit.psi[0] + psi[0]) / 2)
        traffic = lax.stop_gradient(generator.traffic(now, stays))
        jumps = generator.tallied(at_index(now, None), traffic, stays)
        return unit._replace(psi=psi).add_jumps(jumps), gained[0]

    return jax.vmap(column, 0, -2)(jnp.eye(generator.size, dtype=h.dtype)), halvings


def _squared(generator: Generator, square: Callable[[T], T], first: T, times: Array) -> T:
    def again(carry: tuple[T, Array]) -> tuple[T, Array]:
        step, left = carry
        return select(left > 0, square(step), step), left - 1

    return generator.lanes.loop(lambda carry: carry[1] > 0, again, (first, times))[0]


def exponential(generator: Generator, now: Instant, duration: Array) -> State:
    """The propagator exp(L × duration) for positive rates, by scaling and squaring."""
    fixed = generator.detached(now)
    gain = generator.counted_rates(fixed.rates) * (1 + abs(generator.tilt(fixed).factor[0]))
    speed = (generator.escape(fixed.rates) + generator.tables.counted.leave.total(gain)).max(0)
    columns, halvings = _short(generator, now, duration, speed)
    first = jax.vmap(generator.normalise, -2, -2)(*columns)
    return _squared(generator, lambda x: propagator.apply_each(generator, x, x), first, halvings)


def _by_state(
    scales: RateScales, ts: Array, now: Instant, duration: Array, state: State
) -> tuple[State, Mask]:
    """The state after a segment, and whether rounding has spoilt it, which here it cannot."""
    step = propagator.balanced(exponential, scales.generator, ts, now, duration, state)
    return propagator.apply(scales.generator, step, state), False


def _coherent_speed(generator: Generator, now: Instant) -> Array:
    now = generator.detached(now)
    factor, counted = abs(jnp.asarray(generator.tilt(now).factor)), generator.tables.counted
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


def _leak(generator: Generator, now: Instant, state: State, columns: Array) -> Array:
    """The relative error of a count, if all of a superposition in the `state` were to leak out of
    it. Where its terms cancel it may be dark, and then rounding does that."""
    now, (K, psi, _), order = generator.detached(now), state, int(not generator.tilted)
    terms, net = generator.magnitude(now, psi[0]), abs(generator.apply(now, psi).psi[0])
    cancels = (terms - net).sum(0) > terms.sum(0) / 2
    coherence = abs(psi[0] - generator.basis.populations(psi[0])).max(0)
    spread = jnp.ptp(columns[order].real, 0)
    size = 1 + abs(K[0].real) if generator.tilted else abs(K[1:3]).max(0)
    size = jnp.maximum(size, coherence)  # a state that is dark from the start counts nothing
    return lax.stop_gradient(jnp.where(cancels & (size > 0), coherence * spread / size, 0))


def _is_dark(generator: Generator, now: Instant, psi: Array) -> Array:
    """Whether the terms of Lψ cancel in every element and order, so that nothing ever happens."""
    now, psi = generator.detached(now), lax.stop_gradient(psi)
    counted = generator.arrivals(abs(generator.flux(now.rates, psi[0])))
    rounding = DARK * generator.lanes.effort.eps * (generator.magnitude(now, psi) + counted)
    return (abs(generator.apply(now, psi).psi) <= rounding).all((0, 1))


def _by_element(
    scales: RateScales, ts: Array, now: Instant, duration: Array, state: State
) -> tuple[State, Mask]:
    """The same for a quantum model."""
    generator, effort = scales.generator, scales.lanes.effort
    speed = _coherent_speed(generator, now)
    short, halvings = _short(generator, now, duration, speed)
    first = propagator.ByElement.normalised(generator, *short)
    step = _squared(generator, lambda x: x.squared(generator), first, halvings)
    moved = step.apply(generator, state)
    (K, psi, _), columns, duration = lax.stop_gradient((moved, step.columns.K, duration))
    rounding = MAGNIFICATION * effort.eps * speed * duration
    parts = [MAGNIFICATION * effort.eps * scales.radians(now.rates, duration)]
    if generator.tilted or generator.length > 2:
        parts.append(rounding * _leak(generator, now, State(K, psi), columns))
    if generator.tilted:
        strong = speed > STRONG * generator.tables.fastest(lax.stop_gradient(now.rates))
        parts.append(jnp.where(strong, rounding / (1 + abs(K[0].real)), 0))
    elif generator.length > 2:
        # Rounding may fill a dark state, whose count is far from that of the rest.
        gaps = columns - generator.trace(columns * psi[0], 1)[:, None]
        moments = generator.trace(abs(psi[0] * series.exp(gaps)), 1)[2:]
        sizes = jnp.maximum(lax.cummax(abs(K[1:]), 0)[1:], jnp.finfo(K.dtype).tiny)
        parts.append(jnp.where(abs(gaps[1]).max(0) > APART, rounding * (moments / sizes).max(0), 0))
    lost = (jnp.stack(parts) > ROUNDING_ERROR[effort.dtype]).any(0)
    # Over a longer time, a slow process could hide in that rounding.
    brief = DARK * effort.eps * speed * duration < ROUNDING_ERROR["float64"]
    dark = brief & _is_dark(generator, now, state.psi)
    kept = jax.tree.map(lambda x, old: x + lax.stop_gradient(old - x), moved, state)
    return select(dark, kept, moved), lost & ~dark


EXPONENTIALS = {"by state": _by_state, "by element": _by_element}


class ExponentialIntegrator(NamedTuple):
    """Takes the place of an `AdaptiveIntegrator`."""

    scales: RateScales

    def begin(self, state: State, report: Report) -> Solution:
        return Solution(state, report.using(Method.EXPONENTIAL))

    def advance(self, solution: Solution, start: Array, stop: Array, active: Array) -> Solution:
        scales, generator = self.scales, self.scales.generator
        limit = scales.lanes.effort.max_steps or MAX_SEGMENTS
        move = EXPONENTIALS[scales.lanes.plan.algorithms.exponential]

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
            moved, lost = move(scales, middle, at_index(now, 0), duration, state)
            report = report.fail(going & lost, Status.CANCELLED)
            state = generator.after_segment(select(going, moved, state), left, right, going)
            return Solution(state, report), right, going & (right < stop)

        carry = solution, start, active & solution.report.ok
        if not scales.breakpoints.any:
            return cross(carry)[0]
        return scales.lanes.loop(lambda carry: carry[2], cross, carry)[0]
