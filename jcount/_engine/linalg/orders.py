"""The equations of all orders, solved one after another.

They are triangular: order k sees itself only through L₀. One factorisation therefore serves every
order, in an implicit step and in the long-time limit alike, and nothing needs Newton's method.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..cpu.unrolled import MOST_ORDERS
from ..equation import series
from ..equation.generator import Generator, Instant
from .solvers import Stationary, inverts


def solve_orders(
    generator: Generator, now: Instant, rho: Array, psi: Array, solve: Callable, first: int
) -> tuple[Array, Array]:
    """Fill in ρ and ψ from the order `first` up.

    `solve(k, source, ψ₀)` gives ψₖ from what the lower orders add to (Lψ − ρψ)ₖ.
    """

    def next_order(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rho, psi = carry
        total, extra = generator.counting(now, psi, k)
        if not generator.complex:
            rho = lax.dynamic_update_index_in_dim(rho, total, k, 0)
        source = generator.arrivals(extra) - series.coefficient(rho[:, None], psi, k)
        return rho, lax.dynamic_update_index_in_dim(psi, solve(k, source, psi[0]), k, 0)

    unroll = inverts(generator) and generator.length <= MOST_ORDERS
    return lax.fori_loop(first, generator.length, next_order, (rho, psi), unroll=unroll)


def steady(
    found: Stationary, force: Array | None = None, whole: bool = True
) -> tuple[Array, Array]:
    """The ρ and ψ with Lψ − ρψ + `force` = 0. Unless `whole`, ψ's highest order is left out."""
    generator = found.generator
    p = found.p if force is None else found.p + found.solve(force[0])

    def solve(k: Array, source: Array, p: Array) -> Array:
        source = source if force is None else source + force[k]
        needed = whole | (k < generator.length - 1)
        return lax.cond(needed, found.solve, jnp.zeros_like, source - p * generator.trace(source))

    psi = series.constant(p, generator.length)
    return solve_orders(generator, found.now, jnp.zeros_like(psi[:, 0]), psi, solve, 1)
