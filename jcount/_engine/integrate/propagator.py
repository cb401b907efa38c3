"""Propagators: the state that each starting state turns into, each with its own K.

A propagator is a `State` with an axis of starting states just before the lanes. Products of them
cover a long time in few operations, and never subtract large cumulants.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation import series
from ..equation.generator import Generator, Instant
from ..equation.state import State, normalise
from ..lanes import Lanes, select

DEGREE = 12


def apply(propagator: State, state: State, tilted: bool) -> State:
    """`state`, carried through the propagator's time."""
    K, weights = propagator.K, abs(lax.stop_gradient(state.psi[0]))
    excess = None
    if tilted:
        size = lax.stop_gradient(jnp.log(weights) + K[0].real)
        weights = jnp.exp(size - size.max(0))
        leading = (size == size.max(0)).astype(size.dtype)
        scale = (leading * K[0]).sum(0) / leading.sum(0)
    common = (weights * K).sum(1) / weights.sum(0)
    amounts = series.product(state.psi, series.exp(K - common[:, None]))
    if tilted:
        # The gap can only be huge for a state that is empty.
        gap, ceiling = K[0] - scale, 0.9 * float(np.log(jnp.finfo(size.dtype).max))
        gap = jnp.where(gap.real > ceiling, ceiling, gap)
        amounts, common = amounts * jnp.exp(gap), series.with_first(common, scale)
        gained = jnp.expm1(gap) + jnp.exp(gap) * _surplus(propagator.psi[0])
        excess = _surplus(state.psi[0]) + (state.psi[0] * gained).sum(0)
    psi = series.product(propagator.psi, amounts[:, None]).sum(2)
    return normalise(State(state.K + common, psi), tilted, excess)


def _surplus(psi: Array) -> Array:
    """Σψ − 1, without its rounding where ψ is normalised."""
    mass = psi.sum(0)
    return jnp.where(abs(mass) > 0.5, 0, mass - 1)


def apply_each(propagator: State, states: State, tilted: bool) -> State:
    """As `apply`, for states side by side; if they are a propagator, this is the product."""
    return jax.vmap(lambda state: apply(propagator, state, tilted), -2, -2)(states)


def exponential(generator: Generator, now: Instant, duration: Array) -> State:
    """exp(L × duration), by scaling and squaring."""
    lanes, tilted = generator.lanes, generator.tilted
    factor = jnp.asarray(generator.tilt(now).factor)
    gain = generator.mark_rates(now.rates) * (1 + abs(factor[0]))
    speed = generator.tables.escape.total(now.rates) + generator.tables.marks.leave.total(gain)
    reach = lax.stop_gradient(speed.max(0) * abs(duration))
    # High orders weigh paths of many jumps heavily, so they need a shorter first step.
    halvings = jnp.maximum(jnp.frexp(reach)[1] + 3 + generator.length // 2, 5)
    halvings = jnp.where(jnp.isfinite(reach), halvings, 0)
    h = duration * jnp.ldexp(jnp.ones_like(reach), -halvings)

    def column(start: Array) -> State:
        unit = State.of(start[:, None] + jnp.zeros(h.shape, factor.dtype), generator.length)

        def horner(y: State, m: Array) -> tuple[State, None]:
            total, flow = generator.apply(now, y.psi)
            return State(total * (h / m), unit.psi + flow * (h / m)), None

        gained, psi = lax.scan(horner, unit, jnp.arange(DEGREE, 0, -1, dtype=h.dtype))[0]
        return normalise(State(unit.K, psi), tilted, gained[0])

    def square(carry: tuple[State, Array]) -> tuple[State, Array]:
        step, left = carry
        return select(left > 0, apply_each(step, step, tilted), step), left - 1

    first = jax.vmap(column, 0, -2)(jnp.eye(generator.size, dtype=h.dtype))
    return lanes.loop(lambda carry: carry[1] > 0, square, (first, halvings))[0]


def powers(lanes: Lanes, propagator: State, states: State, turns: Array, tilted: bool) -> State:
    """Each of `states`, after its number of `turns` [state, lane] through the propagator."""
    n = propagator.K.shape[-2]

    def double(carry: tuple[State, Array]) -> tuple[State, Array]:
        both, turns = carry
        half = jnp.floor(turns / 2)
        moved = apply_each(jax.tree.map(lambda x: x[..., :n, :], both), both, tilted)
        taken = jnp.concatenate([jnp.tile(half.max(0) > 0, (n, 1)), turns > 2 * half])
        return select(taken, moved, both), half

    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -2), propagator, states)
    both, _ = lanes.loop(lambda carry: carry[1].max(0) > 0, double, (both, turns))
    return jax.tree.map(lambda x: x[..., n:, :], both)


def dominant(lanes: Lanes, propagator: State, state: State, tilted: bool) -> tuple[State, Array]:
    """What `state` settles to after endless turns, and whether every start settles to it."""
    eps = float(jnp.finfo(state.K.dtype).eps)

    def spread(layers: list[State]) -> Array:
        gaps = [
            abs(psi - psi[..., :1, :]) - 64 * eps * abs(psi).max((1, 2), keepdims=True)
            for _, psi in layers
        ]
        return jnp.stack(gaps).max((0, 1, 2, 3))

    def square(carry: tuple[State, Array]) -> tuple[State, Array]:
        step, left = carry
        K, psi = apply_each(step, step, tilted)
        common = jnp.concatenate([K[:1].max(1, keepdims=True), K[1:].mean(1, keepdims=True)])
        # Each squaring squares what is left of the start, so two more end it in every derivative.
        mixed = lanes.judge(spread, State(K, psi[:1])) <= 0
        step = select(left > 0, State(K - common, psi), step)
        return step, jnp.where(mixed, jnp.minimum(left - 1, 3), left - 1)

    turns = jnp.full(lanes.count, round(-2 * np.log2(eps)), jnp.int32)
    limit, _ = lanes.loop(lambda carry: carry[1] > 0, square, (propagator, turns))
    apart = abs(limit.psi[0] - limit.psi[0, :, :1]).max((0, 1))
    return apply(limit, state, tilted).afresh(), apart < eps**0.5
