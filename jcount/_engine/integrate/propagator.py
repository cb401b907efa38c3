"""Propagators: the state that each starting state turns into, each with its own K.

A propagator is a `State` with an axis of starting states just before the lanes. Products of them
cover a long time in few operations, and never subtract large cumulants.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real
from ..._model.structure.basis import HermitianBasis
from ..equation import series
from ..equation.generator import NEAR_ONE, Generator, Instant, State
from ..equation.tilt import weights as weights_at
from ..lanes import select
from ..linalg.paths import Paths
from ..linalg.perron import Perron

MIXED = 64  # roundings by which the columns may differ once the start is forgotten
HEADROOM = 0.9  # of the largest exponent, so that sums and products of e^gap stay finite
MILD = 100  # the growth of ln F in a segment, up to which its rounding needs no balance


def apply(generator: Generator, propagator: State, state: State) -> State:
    """`state`, carried through the propagator's time."""
    shares = generator.basis.shares(state.psi, 1)
    surplus = _surplus(generator, propagator.psi[0])
    moved, gained = _carried(generator, propagator, (1, surplus), shares, shares[0])
    excess = None if gained is None else _surplus(generator, state.psi[0]) + gained
    return generator.normalise(moved.recount(jnp.add, state), excess)


def _carried(
    generator: Generator, propagator: State, traces: tuple[Real, Array], shares: Array, guide: Array
) -> tuple[State, Array | None]:
    """The sum of the columns in these `shares`, and with a tilt what its trace has gained.

    Its counts are those of the columns which weigh most in `guide`. The trace of each column is
    given as that of its start and a surplus.
    """
    K, weights, gained = propagator.K, abs(lax.stop_gradient(guide)), None
    if generator.tilted:
        size = lax.stop_gradient(jnp.log(weights) + K[0].real)
        weights = jnp.exp(size - size.max(0))
        leading = (size == size.max(0)).astype(size.dtype)
        scale = (leading * K[0]).sum(0) / leading.sum(0)
    mean = propagator.recount(lambda x: (weights * x).sum(-2) / weights.sum(0))
    common = mean.K
    amounts = series.product(shares, series.exp(K - common[:, None]))
    if generator.tilted:
        # The gap can only be huge for a state that is empty.
        gap, ceiling = K[0] - scale, _ceiling(size)
        gap = jnp.where(gap.real > ceiling, ceiling, gap)
        amounts, common = amounts * jnp.exp(gap), series.with_first(common, scale)
        gained = (shares[0] * (jnp.expm1(gap) * traces[0] + jnp.exp(gap) * traces[1])).sum(0)
    return State(
        common, series.product(propagator.psi, amounts[:, None]).sum(2), mean.tally
    ), gained


def _ceiling(like: Array) -> float:
    return HEADROOM * float(np.log(jnp.finfo(like.dtype).max))


class ByElement(NamedTuple):
    """A quantum propagator whose columns begin in single elements of ρ. Those of superpositions
    would cancel for a weak drive, and each squaring would double their rounding.

    The column of a coherence has no trace to be normalised by. It takes the mean K of its two
    populations, and its trace is kept apart as its `surplus`.
    """

    columns: State
    surplus: Array

    @classmethod
    def normalised(cls, generator: Generator, columns: State, excess: Array) -> "ByElement":
        """`excess` is how far the trace of each column is from that of its start."""
        basis = cast(HermitianBasis, generator.basis)
        levels, diagonal = np.flatnonzero(basis.diagonal), basis.diagonal[:, None]
        own = jax.tree.map(lambda x: x[..., levels, :], (columns.reset_count(), excess))
        K = jax.vmap(generator.normalise, -2, -2)(*own).K[:, np.searchsorted(levels, basis.pair)]
        K = K.mean(1)
        # Without a tilt, order 0 holds no growth, but the rounding of the trace must go.
        mass = jnp.where(diagonal, generator.trace(columns.psi[0]), 1)
        scale = jnp.exp(-K[0]) if generator.tilted else 1 / mass
        psi = series.product(columns.psi, series.exp(-K)[:, None]) * scale
        surplus = jnp.where(diagonal, _surplus(generator, psi[0]), excess * scale)
        return cls(State(columns.K + K, psi, columns.tally), surplus)

    def _carry(self, generator: Generator, psi: Array, guide: Array) -> tuple[State, Array]:
        basis = cast(HermitianBasis, generator.basis)
        traces = basis.diagonal[:, None], self.surplus
        moved, gained = _carried(generator, self.columns, traces, psi, basis.populations(guide))
        return moved, jnp.zeros_like(psi[0, 0]) if gained is None else gained

    def squared(self, generator: Generator) -> "ByElement":
        basis = cast(HermitianBasis, generator.basis)
        psi = self.columns.psi
        guides = abs(psi[0])[:, basis.pair].sum(1)
        moved, gained = jax.vmap(functools.partial(self._carry, generator), -2, -2)(psi, guides)
        return self.normalised(
            generator, moved.recount(jnp.add, self.columns), self.surplus + gained
        )

    def apply(self, generator: Generator, state: State) -> State:
        moved, gained = self._carry(generator, state.psi, state.psi[0])
        excess = _surplus(generator, state.psi[0]) + gained
        return generator.normalise(moved.recount(jnp.add, state), excess)


def balanced(
    exponential: Callable[[Generator, Instant, Array], State],
    generator: Generator,
    ts: Array,
    now: Instant,
    duration: Array,
    state: State,
) -> State:
    """The propagator that `state` needs, for the generator `now` at the one time in `ts`.

    Squaring magnifies rounding by the largest tilted rate times the duration. Balancing makes that
    rate no larger than the growth of F, where the job is `all_jumps` and so can tilt every jump.
    """
    lanes, listed = generator.lanes, generator.tables.counted.dwells.size
    if not generator.tilted or listed < lanes.scheme.network.source.size:
        return exponential(generator, now, duration)
    reached = Paths(generator, now.rates).reached(abs(state.psi).sum(0))
    perron = Perron(generator, now.rates, weights_at(lanes, ts)[0], reached)
    found = perron.balance(MILD / lax.stop_gradient(abs(duration)))
    step, u = exponential(generator, perron.balanced(found.u), duration), found.u
    shift, ceiling = u[None] - u[:, None], _ceiling(u)
    scale = lax.stop_gradient(jnp.log(abs(step.psi[0])) + shift).max(0)
    psi = step.psi * jnp.exp(jnp.minimum(shift - scale, ceiling))
    plain = State(series.with_first(step.K, step.K[0] + scale), psi)
    plain = select((u == 0).all(0), step, jax.vmap(generator.normalise, -2, -2)(plain))
    # A state that has evolved may have lost to underflow what the next segment would magnify.
    evolved = (state.K[0] != 0) | (lanes.scheme.period is not None)
    lost = ~found.done | (evolved & (-u.min(0) > ceiling))
    return plain._replace(K=jnp.where(lost, np.nan, plain.K))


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


def dominant(generator: Generator, propagator: State, state: State) -> tuple[Array, Array]:
    """The ψ that `state` settles to after endless turns, and whether every start settles to it."""
    lanes, eps = generator.lanes, float(jnp.finfo(state.K.dtype).eps)
    axes = (2,) if generator.tilted else (1, 2)  # a tilt may give a rare state a great weight

    def spread(steps: list[State]) -> Array:
        parts = [(psi, abs(psi).max(axes, keepdims=True)) for _, psi, _ in steps]
        gaps = [abs(psi - psi[..., :1, :]) - MIXED * eps * size for psi, size in parts]
        return jnp.stack(gaps).max((0, 1, 2, 3))

    def square(carry: tuple[State, Array]) -> tuple[State, Array]:
        step, left = carry
        K, psi, _ = apply_each(generator, step, step)
        leading = jnp.where(state.psi[0] > 0, K[:1], -np.inf) if generator.tilted else K[:1]
        common = jnp.concatenate([leading.max(1, keepdims=True), K[1:].mean(1, keepdims=True)])
        # Each squaring squares what is left of the start, so two more end it in every derivative.
        mixed = lanes.judge(spread, State(K, psi[:1])) <= 0
        step = select(left > 0, State(K - common, psi), step)
        return step, jnp.where(mixed, jnp.minimum(left - 1, 3), left - 1)

    turns = jnp.full(lanes.count, round(-np.log2(eps) * generator.basis.mixing), jnp.int32)
    limit, _ = lanes.loop(lambda carry: carry[1] > 0, square, (propagator.untallied(), turns))
    # Columns that have mixed agree to rounding, and those that cannot differ in the first digits.
    apart = abs(limit.psi[0] - limit.psi[0, :, :1]).max((0, 1))
    return apply(generator, limit, state.untallied()).psi, apart < eps**0.5
