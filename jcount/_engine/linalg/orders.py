"""The equations of all orders, solved one after another.

They are triangular: order k sees itself only through L₀. One factorisation therefore serves every
order, in an implicit step and in the long-time limit alike, and nothing needs Newton's method.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..equation import series
from ..equation.generator import Generator, Instant
from .resolvent import Balance


def cascade(
    generator: Generator,
    now: Instant,
    rho: Array,
    psi: Array,
    solve: Callable[[Array, Array, Array], Array],
    first: int,
) -> tuple[Array, Array]:
    """Fill in ρ and ψ from the order `first` up.

    `solve(k, source, ψ₀)` gives ψₖ from what the lower orders add to (Lψ − ρψ)ₖ.
    """
    factor = jnp.asarray(generator.tilt(now).factor)

    def next_order(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rho, psi = carry
        flux = generator.flux(now.rates, psi)
        counted = series.coefficient(factor, flux, k)
        if not generator.complex:
            own = factor[0] * flux[k] if generator.tilted else 0
            rho = lax.dynamic_update_index_in_dim(rho, (counted + own).sum(0), k, 0)
        source = generator.tables.marks.arrive.total(counted)
        new = solve(k, source - series.coefficient(rho[:, None], psi, k), psi[0])
        return rho, lax.dynamic_update_index_in_dim(psi, new, k, 0)

    return lax.fori_loop(first, generator.length, next_order, (rho, psi))


def steady(balance: Balance, push: Any = None, whole: bool = True) -> tuple[Array, Array]:
    """The ρ and ψ with Lψ − ρψ + `push` = 0. Unless `whole`, ψ's highest order is left out."""
    generator = balance.generator
    p = balance.p if push is None else balance.p + balance.solve(push[0])

    def solve(k: Array, source: Array, p: Array) -> Array:
        source = source if push is None else source + push[k]
        needed = whole | (k < generator.length - 1)
        return lax.cond(needed, balance.solve, jnp.zeros_like, source - p * source.sum(0))

    psi = series.constant(p, generator.length)
    return cascade(generator, balance.now, jnp.zeros_like(psi[:, 0]), psi, solve, 1)
