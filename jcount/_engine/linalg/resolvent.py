"""Linear systems in L₀, the generator at order 0: by elimination if banded, else by Krylov."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax, linear_transpose

from ..cpu.barrier import stored
from ..equation.generator import Generator, Instant
from ..report import Method
from . import bicgstab
from .banded_gth import eliminate

Solver = Callable[[Array], Array]


def method(generator: Generator) -> Method:
    return Method.KRYLOV if generator.tables.band is None else Method.ELIMINATION


def _factorise(generator: Generator, now: Instant, h: Any, leak: Array) -> Solver:
    assert generator.tables.band is not None
    marks = generator.mark_rates(now.rates) * generator.tilt(now).carry
    gains = h * jnp.concatenate([now.rates, marks], dtype=marks.dtype)
    return eliminate(generator.tables.band, generator.lanes.scheme.graph.band[1], gains, leak)


def moves(generator: Generator, now: Instant) -> tuple[Callable[[Array], Array], Array]:
    """The jumps between states as a matrix, and the escape rates."""
    tables, marks = generator.tables, generator.tables.marks
    entries = stored(tables.plain.weigh(now.rates))
    carried = stored(generator.mark_rates(now.rates) * generator.tilt(now).carry)

    def gains(x: Array) -> Array:
        return tables.plain.times(entries, x) + marks.arrive.total(
            stored(carried * stored(x)[marks.rate.column])
        )

    return gains, stored(tables.escape.total(now.rates))


def resolvent(
    generator: Generator, now: Instant, h: Array, rho: Any
) -> Callable[[Array, Array], Array]:
    """A solver for (1 + h(ρ − L₀)) x = b, which takes b and a guess."""
    leak = jnp.ones((generator.size, 1), h.dtype) + h * rho
    if generator.tilted:
        growth = generator.tilt(now).factor[0] * generator.mark_rates(now.rates)
        leak = leak - h * generator.tables.marks.leave.total(growth)
    if generator.tables.band is not None:
        solve = _factorise(generator, now, h, leak)
        return lambda b, guess: solve(b)
    gains, escape = moves(generator, now)
    diagonal = 1 + h * (rho + escape)
    scale = stored(1 / lax.stop_gradient(1 + h * (abs(rho) + escape)))
    # leakᵀx = Σb follows from the system. Adding it lifts the small eigenvalue of a long step.
    lift = lax.stop_gradient(h * escape / abs(leak).sum(0))

    def matvec(x: Array) -> Array:
        return scale * (diagonal * x - h * gains(x) + lift * (leak * x).sum(0))

    def correct(b: Array, guess: Array) -> Array:
        rest = scale * (b + lift * b.sum(0)) - matvec(guess)
        rtol = max(1e-12, 100 * generator.lanes.options.eps)
        return guess + bicgstab.iterate(matvec, rest, rtol, 2 * bicgstab.RESTART)

    return correct


class Balance:
    """The stationary state `p` of an untilted generator, NaN where it was not found, and solvers
    among the vectors that sum to zero."""

    def __init__(self, generator: Generator, now: Instant) -> None:
        self.generator, self.now = generator, now
        fastest = lax.stop_gradient(generator.fastest(now.rates))
        self.speed = jnp.where(fastest > 0, fastest, 1)
        ones = stored(jnp.ones((generator.size, len(fastest)), fastest.dtype))
        if generator.tables.band is None:
            self.solve = self.shifted(0.0)
            self.p = ones / generator.size + self.solve(self._flow(ones / generator.size))
            self.unique = ~self._stranded()
            return
        # Every solve is pinned at one state. A likely one keeps rounding from being magnified.
        slight = float(jnp.finfo(ones.dtype).eps) ** 2 * ones
        still = Instant(*lax.stop_gradient(tuple(now)))
        self.anchor = _first_largest(_factorise(generator, still, 1 / self.speed, slight)(slight))
        self.solve, self.p = self._anchored(0.0)
        self.unique = jnp.isfinite(self.p).all(0)  # a second closed class gives a zero pivot

    def shifted(self, z: Any) -> Solver:
        """A solver for (z − L₀) x = b, where Σb = Σx = 0."""
        if self.generator.tables.band is not None:
            return self._anchored(z)[0]
        gains, escape = moves(self.generator, self.now)
        scale = stored(1 / lax.stop_gradient(z + jnp.where(escape > 0, escape, self.speed)))

        def matvec(x: Array) -> Array:
            return scale * ((z + escape) * x - gains(x)) + x.mean(0)

        options = self.generator.lanes.options
        rtol = max(options.tolerance(self.generator.length - 1) * 1e-2, 10 * options.eps)
        limit = options.max_steps or bicgstab.MAX_ITERATIONS
        return lambda b: bicgstab.iterate(matvec, scale * b, rtol, limit)

    def _flow(self, x: Array) -> Array:
        gains, escape = moves(self.generator, self.now)
        return gains(x) - escape * x

    def _anchored(self, z: Any) -> tuple[Solver, Array]:
        solve = _factorise(self.generator, self.now, 1 / self.speed, self.anchor + z / self.speed)
        null = solve(self.anchor)
        null = null / null.sum(0)

        def balanced(b: Array) -> Array:
            x = solve(b / self.speed)
            return x - null * x.sum(0)

        return balanced, null

    def _stranded(self) -> Array:
        """Whether rates of zero cut some state off from the likeliest one."""
        still = Instant(*lax.stop_gradient(tuple(self.now)))
        gains, _ = moves(self.generator, still)
        anchor = _first_largest(jnp.nan_to_num(lax.stop_gradient(self.p)))
        reached = jnp.where((still.rates == 0).any(0), anchor, 1)

        def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (leads,) = linear_transpose(gains, anchor)(carry[0])
            new = jnp.where(leads > 0, 1, carry[0])
            return new, (new != carry[0]).any()

        reached, _ = lax.while_loop(lambda c: c[1], spread, (reached, ~reached.astype(bool).all()))
        return (reached == 0).any(0)


def _first_largest(x: Array) -> Array:
    """1 at the largest entry of each lane, and 0 elsewhere."""
    x = lax.stop_gradient(x)
    index = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    return (index == jnp.where(x == x.max(0), index, len(x)).min(0)).astype(x.dtype)
