"""Propagators: the state that each starting state turns into, each with its own K.

A propagator is a `State` with an axis of starting states just before the lanes. Products of them
cover a long time in few operations, and never subtract large cumulants.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation import series
from ..equation.generator import NEAR_ONE, Generator, State
from ..lanes import select

MIXED = 64  # roundings by which the columns may differ once the start is forgotten
HEADROOM = 0.9  # of the largest exponent, so that sums and products of e^gap stay finite


def apply(generator: Generator, propagator: State, state: State) -> State:
    """`state`, carried through the propagator's time."""
    K, weights = propagator.K, abs(lax.stop_gradient(state.psi[0]))
    excess = None
    if generator.tilted:
        size = lax.stop_gradient(jnp.log(weights) + K[0].real)
        weights = jnp.exp(size - size.max(0))
        leading = (size == size.max(0)).astype(size.dtype)
        scale = (leading * K[0]).sum(0) / leading.sum(0)
    common = (weights * K).sum(1) / weights.sum(0)
    amounts = series.product(state.psi, series.exp(K - common[:, None]))
    if generator.tilted:
        # The gap can only be huge for a state that is empty.
        gap, ceiling = K[0] - scale, HEADROOM * float(np.log(jnp.finfo(size.dtype).max))
        gap = jnp.where(gap.real > ceiling, ceiling, gap)
        amounts, common = amounts * jnp.exp(gap), series.with_first(common, scale)
        gained = jnp.expm1(gap) + jnp.exp(gap) * _surplus(generator, propagator.psi[0])
        excess = _surplus(generator, state.psi[0]) + (state.psi[0] * gained).sum(0)
    psi = series.product(propagator.psi, amounts[:, None]).sum(2)
    return generator.normalise(State(state.K + common, psi), excess)


def _surplus(generator: Generator, psi: Array) -> Array:
    """tr ψ − 1, without its rounding where ψ is normalised."""
    mass = generator.trace(psi)
    return jnp.where(abs(mass) > NEAR_ONE, 0, mass - 1)


def apply_each(generator: Generator, propagator: State, states: State) -> State:
    """As `apply`, for states side by side; if they are a propagator, this is the product."""
    return jax.vmap(lambda state: apply(generator, propagator, state), -2, -2)(states)


def powers(generator: Generator, propagator: State, states: State, turns: Array) -> State:
    """Each of `states`, after its number of `turns` [state, lane] through the propagator."""
    n = generator.size

    def double(carry: tuple[State, Array]) -> tuple[State, Array]:
        both, turns = carry
        half = jnp.floor(turns / 2)
        moved = apply_each(generator, jax.tree.map(lambda x: x[..., :n, :], both), both)
        taken = jnp.concatenate([jnp.tile(half.max(0) > 0, (n, 1)), turns > 2 * half])
        return select(taken, moved, both), half

    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -2), propagator, states)
    both, _ = generator.lanes.loop(lambda carry: carry[1].max(0) > 0, double, (both, turns))
    return jax.tree.map(lambda x: x[..., n:, :], both)


def dominant(generator: Generator, propagator: State, state: State) -> tuple[State, Array]:
    """What `state` settles to after endless turns, and whether every start settles to it."""
    lanes, eps = generator.lanes, float(jnp.finfo(state.K.dtype).eps)

    def spread(steps: list[State]) -> Array:
        parts = [(psi, abs(psi).max((1, 2), keepdims=True)) for _, psi in steps]
        gaps = [abs(psi - psi[..., :1, :]) - MIXED * eps * size for psi, size in parts]
        return jnp.stack(gaps).max((0, 1, 2, 3))

    def square(carry: tuple[State, Array]) -> tuple[State, Array]:
        step, left = carry
        K, psi = apply_each(generator, step, step)
        common = jnp.concatenate([K[:1].max(1, keepdims=True), K[1:].mean(1, keepdims=True)])
        # Each squaring squares what is left of the start, so two more end it in every derivative.
        mixed = lanes.judge(spread, State(K, psi[:1])) <= 0
        step = select(left > 0, State(K - common, psi), step)
        return step, jnp.where(mixed, jnp.minimum(left - 1, 3), left - 1)

    # Enough squarings for a relaxation that is ε² times slower than one turn.
    turns = jnp.full(lanes.count, round(-2 * np.log2(eps)), jnp.int32)
    limit, _ = lanes.loop(lambda carry: carry[1] > 0, square, (propagator, turns))
    # Columns that have mixed agree to rounding, and those that cannot differ in the first digits.
    apart = abs(limit.psi[0] - limit.psi[0, :, :1]).max((0, 1))
    return apply(generator, limit, state).reset_count(), apart < eps**0.5
